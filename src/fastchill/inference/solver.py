"""Choosing between the reduced and the full posterior, and finding its MAP."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fastchill.inference import pyramid
from fastchill.inference.background import Background
from fastchill.inference.image import ImageGivenMotion
from fastchill.inference.joint_fit import find_mode
from fastchill.inference.knot_fit import KnotFit
from fastchill.inference.laplace import limit_draw
from fastchill.inference.maps import counted, findings_of
from fastchill.inference.modes import NONE, KnotCanvas, Maps, Mode, ReducedMode
from fastchill.inference.search import Search
from fastchill.inference.sketch import converge, settle, sketch
from fastchill.model.parameters import Model, Parameters
from fastchill.model.reduced.doubt import doubts
from fastchill.model.reduced.hessian import PAIRS, KnotHessian, Sums
from fastchill.model.reduced.texture import only_texture, shared_part
from fastchill.model.scene import Scene
from fastchill.model.terms.gaps import Gaps
from fastchill.model.timeline import Timeline
from fastchill.settings import Settings
from fastchill.support.limits import check_fits, fits_in_memory
from fastchill.support.types import Array

CLOSEST_KNOTS = 2.5  # pixels; motion that needs closer ones is better left on the pixels
LEAST_SLIP = 2.0  # times the noise
MOST_DOUBT, DOUBT_DRAWS = 1.3, 4  # the factor on the errors that the full posterior may leave out
WARMEST = 0.01  # temperature up to which the linearised energy stands for the true one


def solved(
    scene: Scene,
    model: Model,
    given: Parameters,
    settings: Settings,
    hint: Array | None,
    report: Callable[[str], None],
) -> Mode:
    """The MAP of the posterior that ``settings.solver`` names, or that suits the scene.

    The reduced fit comes first. It is cheap, it tells which posterior suits, and it takes out of
    the scene what changes without moving. The base model needs none of that.
    """
    is_forced = settings.solver == "reduced"
    is_free = settings.solver == "auto" and not _needs_pixels(model, settings)
    is_sequence = scene.timeline.count > 1
    is_free &= model.slip or is_sequence
    if not (is_forced or is_free):
        check_fits(scene.channels, *scene.window, solver="full")
    if not (is_forced or is_free or model.robust or is_sequence):
        return find_mode(scene, model, given, settings, hint, report)
    fit = sketch(
        scene, model, given, hint, search := Search(), report, background := Background(scene)
    )
    report(f"learning at {scene.window[0]} x {scene.window[1]}")
    settle(fit, search)
    converge(fit, search, settings.map_evaluations)
    sums, unsuited = _honest_sums(fit, model), _unsuited(fit)
    objection = _needs_pixels(model, settings) or unsuited
    maps = findings_of(fit, model, background)
    may_go_full = (model.robust or is_sequence) and not is_forced and (objection or not is_free)
    if may_go_full and _holds_doubt(fit, sums):
        if is_free:
            objection = ""
        else:
            search.problems.append(
                "the full solver's error bars leave out what matters here: a change of brightness, "
                "noise along bands, or a sequence's changing flow or background; use the default "
                "solver and sampler"
            )
    if is_free and objection and not fits_in_memory(scene.channels, *scene.window, "full"):
        objection, is_forced = f"{objection}, and the memory allows no other", True
    if is_forced and objection:
        search.notes.append(
            f"The reduced solver does not suit this run: {objection}. The full one would be more "
            "accurate; use solver='auto', with tiles if memory is short."
        )
    if is_forced or (is_free and not objection):
        return _reduced_mode(fit, sums, maps, model, search)
    # Where the reduced fit suits the scene, what it has found of the motion's prior stands.
    given = given if unsuited else given.with_motion(fit.parameters.motion)
    if is_sequence:
        _as_one_motion(fit)
    departure, used = scene.timeline.motions(fit.departure)[0], counted(fit)
    start = fit.knots.at(departure, [*map(np.arange, scene.grid)]), fit.parameters.motion
    del fit
    mode = find_mode(scene, model, given, settings, hint, report, start=start, search=search)
    if unsuited and model.robust:
        warped = scene.splines.warp(mode.state[2:], mode.state)[0]
        maps["doubts"] = doubts(scene, mode.parameters, scene.crop(mode.state[:2]), warped, used)
    return replace(mode, maps=maps)


def _needs_pixels(model: Model, settings: Settings) -> str:
    """What was asked for that only the full posterior has, if anything."""
    asked = {
        "local-laplace looks at single pixels": settings.method == "local-laplace",
        "warm chains leave the range of its linearised energy": (
            settings.is_markov and settings.temperature > WARMEST
        ),
        "it has no finite-difference Jacobian": model.jacobian != "spline",
        "it has no Coiflet expansion": settings.coarse_to_fine != "pyramid",
    }
    return next((text for text, found in asked.items() if found), "")


def _unsuited(fit: KnotFit) -> str:
    """Why the scene needs the full posterior, if it does."""
    slip = np.sqrt(fit.terms.trust.slip.mean(axis=(1, 2)))
    if np.any((slip < LEAST_SLIP * fit.parameters.noise)[fit.scene.own]):
        return "tracers are conserved to within the noise, so both images tell of the pattern"
    if fit.wanted_spacing < CLOSEST_KNOTS:
        return "the images show motion that is finer than its knots"
    return ""


def _honest_sums(fit: KnotFit, model: Model) -> Sums:
    sums = fit.hessian.sums
    if not model.robust:
        return sums
    kept = shared_part(fit.knots, fit.scene.first, fit.misfit.planes[:2], fit.weight)
    held = only_texture(sums.held, kept) if sums.held.size else sums.held
    return Sums(only_texture(sums.pairs, kept), held, sums.spread)


def _error_size(fit: KnotFit, timeline: Timeline, sums: Sums) -> float:
    """The mean error of the estimated pair's motion, from a few draws."""
    hessian = KnotHessian(fit.knots, fit.parameters, timeline, sums)
    preconditioner, draws = hessian.preconditioner(), np.empty((DOUBT_DRAWS, *hessian.shape))
    for seed, draw in enumerate(draws):
        limit_draw(hessian, preconditioner, np.random.default_rng(seed), draw)
    return float(np.mean([np.hypot(*fit.knots.on_cells(timeline.motions(d)[0])) for d in draws]))


def _holds_doubt(fit: KnotFit, sums: Sums) -> bool:
    """Whether what only the reduced posterior allows for makes the errors much larger."""
    plain = Sums(fit.knots.sums(fit.weight, fit.misfit.planes, PAIRS), NONE, 0 * sums.spread)
    own = _error_size(fit, fit.scene.timeline, sums)
    return own > MOST_DOUBT * _error_size(fit, Timeline(), plain)


def _as_one_motion(fit: KnotFit) -> None:
    """Take out of each further pair's ``first`` how its motion differs from the estimated one."""
    scene, misfit = fit.scene, fit.misfit
    scene.first += scene.seen_first * (misfit.warped(misfit.motion) - misfit.planes[5])


def _reduced_mode(
    fit: KnotFit, sums: Sums, maps: Maps, model: Model, search: Search
) -> ReducedMode:
    scene, motion, noise, own = fit.scene, fit.misfit.motion, fit.parameters.noise, fit.scene.own
    search.likeness = pyramid.likeness(scene, motion)
    search.knot_spacing = float(fit.knots.spacing.max())
    variance = fit.terms.variance(noise, motion)
    if model.discount_gaps:
        variance = Gaps(scene, fit.terms.trust).variance(variance, motion)
    weight = scene.seen_first * fit.terms.trust.inliers[0] * noise[:, None, None] ** 2 / variance
    image = ImageGivenMotion(
        np.array([stack[own] for stack in scene.with_gaps()], np.float32),
        weight[own].astype(np.float32),
        scene.crop(motion).copy(),
        fit.parameters.of_channels(np.arange(own.stop)),
        scene.grid,
    )
    return ReducedMode(KnotCanvas(fit.knots, image, maps), scene.timeline, sums, search)
