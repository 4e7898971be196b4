"""The reduced posterior's MAP, found from coarse to fine."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fastchill.inference import pyramid
from fastchill.inference.background import Background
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
from fastchill.model.terms.persistence import Persistence
from fastchill.model.terms.stripes import Stripes
from fastchill.support.limits import release_memory
from fastchill.support.types import Array

STARTING_SPACING = 4.0
STILL_ROUNDS = 3
MAP_TOLERANCE, ENOUGH, MOST_STEPS = 1e-3, 0.02, 30  # energies per determined mode


def sketch(
    scene: Scene,
    model: Model,
    given: Parameters,
    hint: Array | None,
    search: Search,
    report: Callable[[str], None],
    background: Background,
) -> KnotFit:
    """The fit of ``scene`` at its start, which ever finer copies of the pair have prepared."""
    stripes = Stripes(scene) if model.robust and scene.timeline.count == 1 else None
    scenes, brightness = pyramid.pyramid(scene, model.boundary), Brightness(scene.channels)
    brightness.spread *= model.robust
    shared = brightness, Persistence(scene.timeline, scene.channels)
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
    departure = np.concatenate([departure, np.zeros((2 * scene.timeline.count - 2, *knots.counts))])
    change = scene.timeline.starting_change()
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
            change=change,
        )
        fit = KnotFit(level, model, fixed, start, knots, departure, shared, False)
        for _ in range(COARSE_ROUNDS + 1):
            fit.learn()
        fit.respace()
        search.operator_count += fit.operator_count
        scale, finer = fit.parameters.scale[0], scenes[0]
        if finer is scene:
            speed = 2 * np.sqrt(2 * np.mean(level.crop(fit.misfit.motion) ** 2))
            scene.lay_out(grid_for(scene.window, model.boundary, speed))
        change = np.maximum(fit.parameters.change * (1, 2), scene.timeline.starting_change() / 2)
        knots = Knots.spaced(
            finer.window, finer.grid, max(1.5 * fit.wanted_spacing, STARTING_SPACING)
        )
        departure = knots.carried(fit.departure, fit.knots)

    def finest(prior: MotionPrior, change: Array, departure: Array) -> KnotFit:
        own = np.array([given.scale[1:], given.hurst[1:], given.noise]).T
        images = map(fitted_prior, scene.with_gaps()[1], own, scene.contrast)
        scales, hursts, noise = np.array([*images]).T
        start = Parameters(
            np.append(0, scales), np.append(0, hursts), noise, given.slip_law, change=change
        )
        start = given.filled_from(start.with_motion(prior))
        return KnotFit(scene, model, given, start, knots, departure, shared, True)

    fit, is_sequence = finest(MotionPrior(scale), change, departure), scene.timeline.count > 1
    # What stands still is told from what moves by the motion, which improves once it is gone.
    for _ in range(STILL_ROUNDS if is_sequence or (stripes and stripes.found) else 0):
        for _ in range(COARSE_ROUNDS + is_sequence):
            fit.learn()
        misfit = fit.misfit
        if not (
            background.refine(fit)
            if is_sequence
            else stripes and stripes.refine(scene.crop(misfit.motion), misfit.planes[4], fit.weight)
        ):
            break
        search.operator_count += fit.operator_count
        fit = finest(fit.parameters.motion, fit.parameters.change, fit.departure)
    return fit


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
