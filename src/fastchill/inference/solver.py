"""From a problem to the posterior around its MAP."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fastchill.inference.choice import Request
from fastchill.inference.fitting import Report, begun, coarse_to_fine, finished
from fastchill.inference.joint_fit import full_map
from fastchill.inference.knot_fit import KnotFit, Start
from fastchill.inference.laplace import limit_draw
from fastchill.inference.layers.search import LayerSearch
from fastchill.inference.layers.starts import dissent, is_widespread
from fastchill.inference.maps import maps_of
from fastchill.inference.modes import KnotCanvas, Mode, ReducedMode
from fastchill.inference.peaks import peaks_of
from fastchill.inference.reduction import honest_sums, image_of, search_of
from fastchill.inference.rivals import rival_doubts
from fastchill.inference.texture import Texture
from fastchill.model.reduced.doubt import doubts
from fastchill.model.reduced.hessian import MOTION_PAIRS, KnotHessian, Sums
from fastchill.model.terms import Problem, Slip
from fastchill.model.timeline import Timeline
from fastchill.settings import Settings
from fastchill.support.limits import check_fits, release_memory
from fastchill.support.types import Array, Window

DOUBT_DRAWS = 4
# Factors that the full posterior may leave out: on the errors, and on the motion's roughness.
MOST_WIDENING, MOST_UNEVENNESS = 1.3, 1.5
MOST_VALUES, MOST_EVALUATIONS = 2**18, 2000  # that it gets, unless it was asked for
LEFT_OUT = (
    "the full solver's error bars leave out what matters here: a change of brightness, noise along "
    "bands, or a sequence's changing flow or background; use the default solver and sampler"
)


class SeveralLayers(Exception):
    """A scene is to be fitted region by region."""


def solved(
    problem: Problem,
    settings: Settings,
    hint: Array | None,
    report: Report,
    kelvin: Array | None = None,
    cores: Sequence[Window] = (),
    start: Start | None = None,
) -> Mode:
    """The MAP of the posterior that the `Request` calls for, or else that suits the scene.

    The reduced fit comes first, as it is cheap and finds what changes without moving. The base
    model needs only its coarse levels. ``kelvin`` puts layers in order; see `layered_mode`. For
    ``start``, see `begun`.

    Raises:
        SeveralLayers: They show in many of the ``cores`` of a large scene, which gets only one.
    """
    scene, model = problem.scene, problem.model
    request = Request(model, settings, scene.timeline.count > 1)
    wanted = request.layers()
    if request.needs_full:
        check_fits(scene.channels, *scene.window, solver="full")
        if not request.has_knot_terms:
            climbs = settings.coarse_to_fine == "pyramid"
            start = coarse_to_fine(problem, hint, report) if climbs else None
            return full_map(problem, settings, start, report)
    layers = LayerSearch(1 if cores else wanted, kelvin, settings.map_evaluations)
    found = [begun(problem, hint, start, report)]  # handed on below, so that it can be freed
    if split := layers.early(found[0], report):
        return split
    linear = finished(found.pop(), settings.map_evaluations)
    fit, sums, weights = linear.fit, honest_sums(linear), linear.weights
    del linear  # here and below, what follows needs the memory
    maps, weight = maps_of(fit, weights), weights.weight
    del weights
    is_full = request.needs_full or (settings.solver == "auto" and _is_plain(fit))
    left_out = is_full and request.has_knot_terms and _widening(fit, weight, sums) > MOST_WIDENING
    is_full = request.needs_full or (is_full and not left_out)
    used = (weight > 0) & fit.problem.scene.textured
    del weight
    image, start, search = image_of(fit), fit.start, search_of(fit)
    on_pixels, slips = is_full and _for_pixels(fit), fit.terms[Slip].slipping.all()
    if model.robust:
        report("looking for other motions")
        texture, motions = Texture(fit.problem.scene), fit.match.motions
        lone = fit if layers.goes_on else None
        del fit
        release_memory(6 * scene.first.size)
        peaks = peaks_of(texture, image.motion, [motions])
        if cores and is_widespread(dissent(peaks, scene, motions), cores):
            raise SeveralLayers
        if lone and (split := layers.late(lone, texture, peaks)):
            return split
        del lone, layers, motions, texture.interior
        maps = maps.with_rival(rival_doubts(texture, peaks, image, [image.motion])[0])
        del texture
    canvas = KnotCanvas(start.state.knots, image, maps)
    reduced = ReducedMode(canvas, scene.timeline, sums, search.told(request.notes))
    if not on_pixels:
        return reduced
    is_bounded = not request.needs_full and settings.map_evaluations is None
    settings = replace(settings, map_evaluations=MOST_EVALUATIONS) if is_bounded else settings
    mode, scene = full_map(on_pixels, settings, start, report), on_pixels.scene
    if is_bounded and not mode.search.map_converged:
        return reduced
    if model.robust and not slips:
        warped, motion = scene.splines.warp(mode.state[2:], mode.state)[0], mode.canvas.motion
        maps = maps._replace(doubts=doubts(scene, mode.parameters, motion, warped, used))
    return replace(mode, maps=maps, search=mode.search.told((), [LEFT_OUT] * left_out))


def _is_plain(fit: KnotFit) -> bool:
    """Whether the scene is small, and as the base energy has it: no slip, and an even motion."""
    scene, roughness = fit.problem.scene, fit.parameters.motion.roughness
    is_even = not roughness or roughness.spread <= MOST_UNEVENNESS
    is_conserved = not fit.terms[Slip].slipping[scene.own].all()
    return bool(scene.first.size < MOST_VALUES and is_conserved and is_even)


def _widening(fit: KnotFit, weight: Array, sums: Sums) -> float:
    """The mean error with what only the reduced posterior allows for, over that without."""
    knots = fit.state.knots

    def error(timeline: Timeline, sums: Sums) -> float:
        # Under no floor, both draw the same noise, which then cancels in the ratio.
        hessian = KnotHessian(
            knots, fit.parameters.layers, timeline, sums.with_light(), floor=-np.inf
        )
        preconditioner, draws = hessian.preconditioner(), np.empty((DOUBT_DRAWS, *hessian.shape))
        for seed, draw in enumerate(draws):
            limit_draw(hessian, preconditioner, np.random.default_rng(seed), draw)
        return float(np.mean([np.hypot(*knots.on_cells(timeline.motions(d[0])[0])) for d in draws]))

    plain = knots.sums(weight, fit.match.gradient, MOTION_PAIRS, 1)
    without = error(Timeline(), Sums(plain, np.zeros(0), 0 * sums.spread))
    return error(fit.problem.scene.timeline, sums) / without


def _for_pixels(fit: KnotFit) -> Problem:
    """The full posterior's problem: one motion, and nothing that changes without moving."""
    (scene, model, given, *_), (motions, _, _, warped, first, _) = fit.problem, fit.match
    if scene.timeline.count > 1:  # each further pair loses how its motion differs
        first = first + scene.seen_first * (fit.misfit.warped(motions[0]) - warped)
    # Where tracers slip, what the reduced fit has found of an even prior stands.
    if fit.terms[Slip].slipping.all() and not fit.parameters.motion.roughness:
        given = given._replace(layers=fit.parameters.layers)
    return Problem(scene.relit(first, scene.second), model, given)
