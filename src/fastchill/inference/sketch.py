"""The reduced posterior's MAP, found from coarse to fine."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fastchill.inference import pyramid
from fastchill.inference.knot_fit import KnotFit
from fastchill.inference.search import (
    COARSE_ROUNDS,
    FINE_ROUNDS,
    STARTING_MOTION_SCALE,
    Search,
    has_settled,
)
from fastchill.model.parameters import NOISE_FLOOR, USUAL_HURST, Model, MotionPrior, Parameters
from fastchill.model.reduced.image import fitted_prior
from fastchill.model.reduced.knots import Knots
from fastchill.model.scene import Scene, grid_for
from fastchill.model.terms.brightness import Brightness
from fastchill.model.terms.stripes import Stripes
from fastchill.support.limits import release_memory
from fastchill.support.types import Array

STARTING_SPACING = 4.0
STRIPE_ROUNDS = 3
MAP_TOLERANCE, ENOUGH, MOST_STEPS = 1e-3, 0.02, 30  # energies per determined mode


def sketch(
    scene: Scene,
    model: Model,
    given: Parameters,
    hint: Array | None,
    search: Search,
    report: Callable[[str], None],
) -> KnotFit:
    """The fit of ``scene`` at its start, which ever finer copies of the pair have prepared."""
    stripes = Stripes(scene) if model.robust else None
    scenes, brightness = pyramid.pyramid(scene, model.boundary), Brightness(scene.channels)
    brightness.spread *= model.robust
    knots = Knots.spaced(scenes[0].window, scenes[0].grid, STARTING_SPACING)
    departure = np.zeros(knots.shape)
    if hint is None:
        departure += pyramid.best_shift(scenes[0], model.robust)[:, None, None]
    else:
        places = [
            np.arange(count) * whole // count
            for count, whole in zip(knots.counts, knots.grid, strict=True)
        ]
        departure = knots.through(
            pyramid.departure_of(hint, scenes[0])[:, places[0]][..., places[1]]
        )
    # Coarse images are too small to tell the motion's spectrum, and the user's parameters do not
    # describe them.
    fixed, scale = Parameters.unset(scene.channels), STARTING_MOTION_SCALE
    fixed.hurst[0] = USUAL_HURST
    while len(scenes) > 1:
        level = scenes.pop(0)
        report(f"learning at {level.window[0]} x {level.window[1]}")
        start = replace(
            fixed,
            scale=np.append(scale, level.contrast),
            hurst=np.full(scene.channels + 1, USUAL_HURST),
            noise=NOISE_FLOOR * level.contrast,
        )
        fit = KnotFit(level, model, fixed, start, knots, departure, brightness, False)
        for _ in range(COARSE_ROUNDS + 1):
            fit.learn()
        fit.respace()
        search.operator_count += fit.operator_count
        scale, finer = fit.parameters.scale[0], scenes[0]
        if finer is scene:
            speed = 2 * np.sqrt(2 * np.mean(level.crop(fit.misfit.motion) ** 2))
            scene.lay_out(grid_for(scene.window, model.boundary, speed))
        knots = Knots.spaced(
            finer.window, finer.grid, max(1.5 * fit.wanted_spacing, STARTING_SPACING)
        )
        departure = knots.carried(fit.departure, fit.knots)
    fit = _finest(scene, model, given, MotionPrior(scale), knots, departure, brightness)
    for _ in range(STRIPE_ROUNDS):
        if not (stripes and stripes.found):
            break
        for _ in range(COARSE_ROUNDS):
            fit.learn()
        if not stripes.refine(scene.crop(fit.misfit.motion), fit.misfit.planes[4], fit.weight):
            break
        search.operator_count += fit.operator_count
        fit = _finest(scene, model, given, fit.parameters.motion, knots, fit.departure, brightness)
    return fit


def _finest(
    scene: Scene,
    model: Model,
    given: Parameters,
    prior: MotionPrior,
    knots: Knots,
    departure: Array,
    brightness: Brightness,
) -> KnotFit:
    own = np.array([given.scale[1:], given.hurst[1:], given.noise]).T
    images = map(fitted_prior, scene.with_gaps()[1], own, scene.contrast)
    scales, hursts, noise = np.array([*images]).T
    start = Parameters(np.append(0.0, scales), np.append(0.0, hursts), noise, given.slip_law)
    start = given.filled_from(start.with_motion(prior))
    return KnotFit(scene, model, given, start, knots, departure, brightness, True)


def settle(fit: KnotFit, search: Search) -> None:
    """Learn until nothing changes much."""
    done, settled = 0, False
    while done < FINE_ROUNDS and not settled:
        change = fit.learn()
        release_memory(fit.misfit.planes.size)
        done += 1
        settled = not fit.respace() and has_settled(change, done) and fit.excess < 0.05
    search.learning_rounds, search.learning_settled = done * fit.learns, settled


def converge(fit: KnotFit, search: Search, limit: int | None) -> None:
    """Descend to the MAP under settled weights, in at most ``limit`` steps."""
    fit.weigh()
    for _ in range(MOST_STEPS if limit is None else limit):
        fit.linearise()
        excess = fit.descend()
        # Cells blur the gradient, so the last steps can circle: a fifth of an error bar will do.
        search.map_converged = excess < ENOUGH
        if excess < MAP_TOLERANCE:
            break
    fit.linearise()
    search.operator_count += fit.operator_count
    search.slip = fit.terms.slip_in_pixels()
