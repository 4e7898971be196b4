"""Choosing between the reduced and the full posterior, and finding its MAP."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fastchill.inference import pyramid
from fastchill.inference.image import ImageGivenMotion
from fastchill.inference.joint_fit import find_mode
from fastchill.inference.knot_fit import KnotFit
from fastchill.inference.laplace import limit_draw
from fastchill.inference.modes import KnotCanvas, Mode, ReducedMode
from fastchill.inference.search import Search
from fastchill.inference.sketch import converge, settle, sketch
from fastchill.model.parameters import Model, Parameters
from fastchill.model.preconditioner import Multilevel
from fastchill.model.reduced.doubt import doubts
from fastchill.model.reduced.hessian import KnotHessian
from fastchill.model.reduced.texture import only_texture, shared_part
from fastchill.model.scene import Scene
from fastchill.model.terms.gaps import Gaps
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
    if not (is_forced or (is_free and model.slip)):
        check_fits(scene.channels, *scene.window, solver="full")
    if not (is_forced or (is_free and model.slip) or model.robust):
        return find_mode(scene, model, given, settings, hint, report)
    fit = sketch(scene, model, given, hint, search := Search(), report)
    report(f"learning at {scene.window[0]} x {scene.window[1]}")
    settle(fit, search)
    converge(fit, search, settings.map_evaluations)
    sums, unsuited = _honest_sums(fit, model), _unsuited(fit)
    objection = _needs_pixels(model, settings) or unsuited
    if model.robust and not is_forced and (objection or not is_free) and _holds_doubt(fit, sums):
        if is_free:
            objection = ""
        else:
            search.problems.append(
                "a change of brightness, or noise along bands, can pass for motion here, and the "
                "full solver's error bars leave that out; use the default solver and sampler"
            )
    if is_free and objection and not fits_in_memory(scene.channels, *scene.window, "full"):
        objection, is_forced = f"{objection}, and the memory allows no other", True
    if is_forced and objection:
        search.notes.append(
            f"The reduced solver does not suit this run: {objection}. The full one would be more "
            "accurate; use solver='auto', with tiles if memory is short."
        )
    if is_forced or (is_free and not objection):
        return _reduced_mode(fit, sums, model, search)
    # Where the reduced fit suits the scene, what it has found of the motion's prior stands.
    given = given if unsuited else given.with_motion(fit.parameters.motion)
    start = fit.knots.at(fit.departure, [*map(np.arange, scene.grid)]), fit.parameters.motion
    used, doubted = _used(fit), _doubts(fit, model)
    del fit
    mode = find_mode(scene, model, given, settings, hint, report, start=start, search=search)
    if unsuited and model.robust:
        warped = scene.splines.warp(mode.state[2:], mode.state)[0]
        doubted = doubts(scene, mode.parameters, scene.crop(mode.state[:2]), warped, used)
    return replace(mode, doubts=doubted)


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
    if np.any(slip < LEAST_SLIP * fit.parameters.noise):
        return "tracers are conserved to within the noise, so both images tell of the pattern"
    if fit.wanted_spacing < CLOSEST_KNOTS:
        return "the images show motion that is finer than its knots"
    return ""


def _honest_sums(fit: KnotFit, model: Model) -> Array:
    if not model.robust:
        return fit.hessian.sums
    kept = shared_part(fit.knots, fit.scene.first, fit.misfit.planes[:2], fit.weight)
    return only_texture(fit.hessian.sums, kept)


def _holds_doubt(fit: KnotFit, sums: Array) -> bool:
    """Whether what only the reduced posterior allows for makes the errors much larger."""
    sizes, spread = [], fit.hessian.spread
    for hessian in (
        KnotHessian(fit.prior, sums, spread),
        KnotHessian(fit.prior, fit.hessian.sums, 0 * spread),
    ):
        preconditioner, draws = Multilevel(hessian), np.empty((DOUBT_DRAWS, *fit.knots.shape))
        for seed, draw in enumerate(draws):
            limit_draw(hessian, preconditioner, np.random.default_rng(seed), draw)
        sizes.append(np.mean([np.hypot(*fit.knots.on_cells(draw)) for draw in draws]))
    return bool(sizes[0] > MOST_DOUBT * sizes[1])


def _used(fit: KnotFit) -> Array:
    return (fit.weight > 0) & fit.terms.trust.textured


def _doubts(fit: KnotFit, model: Model) -> Array:
    if not model.robust:
        return np.zeros(0)
    motion, warped = fit.scene.crop(fit.misfit.motion), fit.misfit.planes[5]
    return doubts(fit.scene, fit.parameters, motion, warped, _used(fit))


def _reduced_mode(fit: KnotFit, sums: Array, model: Model, search: Search) -> ReducedMode:
    scene, motion, noise = fit.scene, fit.misfit.motion, fit.parameters.noise
    search.likeness = pyramid.likeness(scene, motion)
    search.knot_spacing = float(fit.knots.spacing.max())
    variance = fit.terms.variance(noise, motion)
    if model.discount_gaps:
        variance = Gaps(scene, fit.terms.trust).variance(variance, motion)
    weight = scene.seen_first * fit.terms.trust.inliers[0] * noise[:, None, None] ** 2 / variance
    image = ImageGivenMotion(
        np.array(scene.with_gaps(), np.float32),
        weight.astype(np.float32),
        scene.crop(motion).copy(),
        fit.parameters,
        scene.grid,
    )
    return ReducedMode(
        KnotCanvas(fit.knots, image, _doubts(fit, model)), sums, fit.hessian.spread, search
    )
