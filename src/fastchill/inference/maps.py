"""What a fit tells of each pixel, besides the motion and its posterior."""

import numpy as np

from fastchill.inference.background import Background, moving_share
from fastchill.inference.knot_fit import KnotFit
from fastchill.inference.modes import Maps
from fastchill.model.parameters import Model
from fastchill.model.reduced.doubt import doubts
from fastchill.support.types import Array


def counted(fit: KnotFit) -> Array:
    """The values of the estimated pair that bear on the motion."""
    return ((fit.weight > 0) & fit.terms.trust.textured)[fit.scene.own]


def findings_of(fit: KnotFit, model: Model, background: Background) -> Maps:
    """The ``doubts`` and the ``moving_share``; for a sequence, also the ``background``."""
    scene, own = fit.scene, fit.scene.own
    maps = {"moving_share": moving_share(fit, background.taken)[0]}
    if model.robust:
        warped = scene.first[own] + fit.persistence.pulling(fit.misfit.planes)[4, own]
        motion = scene.crop(fit.misfit.motion)
        maps["doubts"] = doubts(scene, fit.parameters, motion, warped, counted(fit))
    if background.pattern.size:
        maps["background"] = scene.crop(background.pattern).astype(np.float32)
    if background.taken is not None:
        maps["taken"] = scene.crop(background.taken).copy()
    return maps
