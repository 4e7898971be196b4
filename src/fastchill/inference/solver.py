"""From a problem to the posterior around its MAP."""

from dataclasses import replace
from functools import partial

import numpy as np

from fastchill.inference.choice import Evidence, Request, choose
from fastchill.inference.fitting import Report, coarse_to_fine, reduced_map
from fastchill.inference.joint_fit import full_map
from fastchill.inference.knot_fit import KnotFit
from fastchill.inference.laplace import limit_draw
from fastchill.inference.layers.choice import candidates, fitted
from fastchill.inference.layers.fitting import Stage
from fastchill.inference.layers.mode import layered_mode
from fastchill.inference.maps import maps_of
from fastchill.inference.modes import KnotCanvas, Mode, ReducedMode
from fastchill.inference.reduction import honest_sums, image_of, search_of
from fastchill.inference.rivals import rival_doubts
from fastchill.model.reduced.doubt import doubts
from fastchill.model.reduced.hessian import PAIRS, KnotHessian, Sums
from fastchill.model.terms import Problem
from fastchill.model.timeline import Timeline
from fastchill.settings import Settings
from fastchill.support.limits import check_fits, fits_in_memory, release_memory
from fastchill.support.types import Array

DOUBT_DRAWS = 4
CRAMPED = "the images show several layers, and the memory holds only one; work with --tile 512"


def solved(
    problem: Problem,
    settings: Settings,
    hint: Array | None,
    report: Report,
    kelvin: Array | None = None,
) -> Mode:
    """The MAP of the posterior that ``settings.solver`` names, or that suits the scene.

    The reduced fit comes first. It is cheap, it tells which posterior suits, and it finds what
    changes without moving. The base model needs only its coarse levels. ``kelvin`` puts
    layers in order; see `layered_mode`.
    """
    scene, model = problem.scene, problem.model
    request = Request(model, settings, scene.timeline.count > 1)
    wanted, layered = request.layers(), "veiled" if request.is_sequence else "layers"
    if wanted not in ("auto", 1):
        check_fits(scene.channels, *scene.window, solver=layered)
    if request.needs_full:
        check_fits(scene.channels, *scene.window, solver="full")
        if not request.has_knot_terms:
            climbs = settings.coarse_to_fine == "pyramid"
            start = coarse_to_fine(problem, hint, report) if climbs else None
            return full_map(problem, settings, start, report)
    linear = reduced_map(problem, hint, settings.map_evaluations, report)
    fit, sums, weights = linear.fit, honest_sums(linear), linear.weights
    del linear  # here and below, what follows needs the memory
    whole, motions = (scene, []) if wanted == 1 else candidates(fit, scene, wanted)
    maps, weight = maps_of(fit, weights), weights.weight
    del weights
    is_cramped = bool(motions) and not fits_in_memory(scene.channels, *scene.window, layered)
    if motions and not is_cramped:
        report("separating layers")
        if layers := fitted(Stage(fit, whole), motions, wanted == "auto"):
            del weight, sums
            return layered_mode(layers, maps, kelvin, settings.map_evaluations)
    del whole, motions
    evidence = _evidence(fit, weight, sums)
    (solver, notes, problems), is_suited = choose(request, evidence), not evidence.objection
    problems += (CRAMPED,) * is_cramped
    used, image = (weight > 0) & fit.problem.scene.textured, image_of(fit)
    grain, start, search = fit.problem.scene.own_grain, fit.start, search_of(fit)
    on_pixels = _for_pixels(fit, is_suited) if solver == "full" else None
    del weight, fit, evidence
    release_memory(6 * scene.first.size)
    rival = rival_doubts(image, grain, [image.motion])[0] if model.robust else None
    if on_pixels is None:
        canvas = KnotCanvas(start.state.knots, image, maps.with_rival(rival))
        return ReducedMode(canvas, scene.timeline, sums, search.told(notes, problems))
    problem, scene = on_pixels, on_pixels.scene
    del sums, image
    mode = full_map(problem, settings, start, report)
    if model.robust and not is_suited:
        warped, motion = scene.splines.warp(mode.state[2:], mode.state)[0], mode.canvas.motion
        maps = maps._replace(doubts=doubts(scene, mode.parameters, motion, warped, used))
    return replace(mode, maps=maps.with_rival(rival), search=mode.search.told(notes, problems))


def _evidence(fit: KnotFit, weight: Array, sums: Sums) -> Evidence:
    scene, roughness = fit.problem.scene, fit.parameters.motion.roughness
    return Evidence(
        (fit.slip / fit.parameters.noise)[scene.own].min(),
        fit.wanted_spacing,
        partial(_widening, fit, weight, sums),
        fits_in_memory(scene.channels, *scene.window, "full"),
        roughness.spread if roughness else 1.0,
    )


def _widening(fit: KnotFit, weight: Array, sums: Sums) -> float:
    """The mean error with what only the reduced posterior allows for, over that without."""
    knots = fit.state.knots

    def error(timeline: Timeline, sums: Sums) -> float:
        # Under no floor, both draw the same noise, which then cancels in the ratio.
        hessian = KnotHessian(knots, fit.parameters.layers, timeline, sums, floor=-np.inf)
        preconditioner, draws = hessian.preconditioner(), np.empty((DOUBT_DRAWS, *hessian.shape))
        for seed, draw in enumerate(draws):
            limit_draw(hessian, preconditioner, np.random.default_rng(seed), draw)
        return float(np.mean([np.hypot(*knots.on_cells(timeline.motions(d[0])[0])) for d in draws]))

    plain = knots.sums(weight, fit.match.slopes, PAIRS)
    without = error(Timeline(), Sums(plain, np.zeros(0), 0 * sums.spread))
    return error(fit.problem.scene.timeline, sums) / without


def _for_pixels(fit: KnotFit, is_suited: bool) -> Problem:
    """The full posterior's problem: one motion, and nothing that changes without moving."""
    (scene, model, given, *_), (motions, *_, warped, first) = fit.problem, fit.match
    if scene.timeline.count > 1:  # each further pair loses how its motion differs
        first = first + scene.seen_first * (fit.misfit.warped(motions[0]) - warped)
    # What the reduced fit has found of an even prior stands.
    if is_suited and not fit.parameters.motion.roughness:
        given = given._replace(layers=fit.parameters.layers)
    return Problem(scene.relit(first, scene.second), model, given)
