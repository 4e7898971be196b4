"""What a fit tells of each pixel, besides the motion and its posterior."""

import numpy as np

from fastchill.inference.background import Background, detail, moving_share
from fastchill.inference.knot_fit import KnotFit
from fastchill.inference.modes import Maps
from fastchill.model.parameters import Model
from fastchill.model.reduced.doubt import doubts
from fastchill.model.terms.base import blurred
from fastchill.support.types import Array

NEAR, TARGET = 4.0, 6.0  # pixels: Gaussians over which the match and a lone vector are judged
CHANCE = 1.5  # times the variance of the noise, which a good fit may leave locally


def counted(fit: KnotFit) -> Array:
    """The values of the estimated pair that bear on the motion."""
    return ((fit.weight > 0) & fit.terms.trust.textured)[fit.scene.own]


def findings_of(fit: KnotFit, model: Model, background: Background) -> Maps:
    """The ``doubts``, ``moving_share``, ``mismatch`` and ``information``; in a sequence also the
    ``background`` and the ``adjacent`` pair's motion."""
    scene, own = fit.scene, fit.scene.own
    maps = {"moving_share": moving_share(fit, background.taken)[0]}
    residual = fit.persistence.pulling(fit.misfit.planes)[4]
    maps["mismatch"] = _mismatch(fit, residual[own])
    slopes = fit.misfit.planes[:2, own]
    maps["information"] = np.einsum("cij,acij,acij->ij", fit.weight[own], slopes, slopes).astype(
        np.float32
    )
    if scene.timeline.count > 1:
        maps["adjacent"] = _adjacent(fit, residual)
    if model.robust:
        warped = scene.first[own] + residual[own]
        motion = scene.crop(fit.misfit.motion)
        maps["doubts"] = doubts(scene, fit.parameters, motion, warped, counted(fit))
    if background.pattern.size:
        maps["background"] = scene.crop(background.pattern).astype(np.float32)
    if background.taken is not None:
        maps["taken"] = scene.crop(background.taken).copy()
    return maps


def _mismatch(fit: KnotFit, residual: Array) -> Array:
    """``(h, w)``: one less the local correlation of the matched images, beyond their noise."""
    scene = fit.scene
    left, whole = np.zeros((2, *scene.window), np.float32)
    for c, used in enumerate(fit.both[scene.own]):
        first, miss = (detail(v, used) / scene.contrast[c] for v in (scene.first[c], residual[c]))
        left += miss**2 - used * 2 * CHANCE * (fit.parameters.noise[c] / scene.contrast[c]) ** 2
        whole += first**2 + (first + miss) ** 2 + 1e-2
    return np.clip(blurred(left, NEAR) / blurred(whole, NEAR), 0, 1)


def _adjacent(fit: KnotFit, residual: Array) -> Array:
    """The motion ``(2, h, w)`` per interval of the pair before, or else of the one after.

    The model draws all pairs' motions together, so a local least-squares step frees this one.
    """
    scene, timeline = fit.scene, fit.scene.timeline
    pair = int(np.argmin(abs(timeline.starts[1:] - timeline.starts[0] + 0.25))) + 1
    c = timeline.channels(scene.channels)[pair]
    x, y, miss = *fit.misfit.planes[:2, c], residual[c]
    xx, yy, xy, bx, by = (
        blurred(np.sum(fit.weight[c] * a * b, axis=0), TARGET).astype(float)
        for a, b in ((x, x), (y, y), (x, y), (x, miss), (y, miss))
    )
    stiffness = 0.05 * (xx + yy) + 1 / (
        2 * np.pi * TARGET**2
    )  # where contours are straight or faint
    xx, yy = xx + stiffness, yy + stiffness
    step = np.array([yy * bx - xy * by, xx * by - xy * bx]) / (xx * yy - xy * xy)
    return (scene.crop(fit.misfit.motions[pair]) / timeline.lengths[pair] - step).astype(np.float32)
