"""The reduced posterior of one layer among several: its misfit, its weights and its prior."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fastchill.model.knots import Knots
from fastchill.model.layers.explanations import AROUND, Explanations
from fastchill.model.layers.ownership import Ownership
from fastchill.model.layers.veil import Veil
from fastchill.model.priors.motion import MotionPrior
from fastchill.model.reduced.misfit import Misfit
from fastchill.model.scene import Scene
from fastchill.model.statistics import SMOOTH_AREA, blurred
from fastchill.model.terms.base import Fit, Match, Trust, Weighing
from fastchill.model.terms.slip import Slip
from fastchill.support.types import Array

PULLS, HIDDEN_PULL = 3.0, 2.0  # see `LayerSlip._level`
LEAST_SHARE = 0.1  # below which a value tells the terms nothing of a layer


@dataclass(frozen=True)
class LayerPrior(MotionPrior):
    """A layer that is seen in patches has few determined modes, and its size collapses easily."""

    spared: ClassVar[tuple[float, float]] = (15, 0.5)

    def better_roughness(
        self, knots: Knots, steady: Array, information: Array
    ) -> tuple[None, float]:
        """Patches cannot tell it."""
        return None, 0.0


@dataclass(frozen=True)
class LayerSlip(Slip):
    """What a layer leaves is sharp, and lies along the edges of the others."""

    neighbourhoods: ClassVar = (3.0, 1.0)
    smooth: ClassVar = 0.0  # even white residuals are far larger there than the noise

    def _level(self, fit: Fit, c: int, scale: Array, freedom: float) -> float:
        """From the residuals' pulls on the motion, summed over `PULLS` pixels: a sandwich estimate.

        The fit, and the choice of the values that it owns, hide part of them.
        """
        assert fit.probe
        slopes = (fit.match.gradient[:, c] * scale).astype(np.float32)
        planes = fit.errors[0][c] * scale, fit.probe[0][0, c], fit.probe[1][0, c]
        pulls, signs, left = (blurred(slopes * plane, PULLS) for plane in planes)
        white = np.max([np.vdot(signs, left), 0.05 * np.vdot(signs, signs), 1e-30])
        return float(HIDDEN_PULL * np.vdot(pulls, pulls) / white)


@dataclass(frozen=True)
class Owned(Weighing):
    """Weighs each value by the ``share`` of it that bears on the layer."""

    share: Array

    def weighed(self, trust: Trust, scene: Scene, motion: Array) -> Trust:
        return trust._replace(inliers=trust.inliers * self.share)


class LayerMisfit(Misfit):
    """The ``whole`` misfit at the ``used`` values, less the ``veils`` times their strengths."""

    def __init__(self, whole: Misfit, veils: Sequence[tuple[Array, Veil]], used: Array) -> None:
        vars(self).update(vars(whole))
        self._veils, self._used = veils, used

    def match(self, knots: Knots, departure: Array, light: Array) -> Match:
        match = super().match(knots, departure, light)
        for strength, veil in self._veils:
            left, slopes, _ = veil.left_by(match.motions)
            match.residual[...] -= strength * left
            match.gradient[...] -= strength * slopes
            match.first[...] -= strength * veil.first
        if self._veils:
            np.add(match.first, match.residual, out=match.warped)
        return match

    def landings(self, motions: Array) -> tuple[Array, Array]:
        both, hole = super().landings(motions)
        return both & self._used, hole


def view_of(
    layer: int, whole: Misfit, found: Explanations, owners: Ownership
) -> tuple[LayerMisfit, Owned]:
    """What one ``layer`` is fitted to, and with what weights."""
    sure, through = owners.sure, {b: p for (a, b), p in owners.through.items() if a == layer}
    mixed = {
        b: (sure[layer] * p + sure[b] * owners.through[b, layer]) * (found.strength[layer, b] > 0)
        for b, p in through.items()
    }
    alone = sure[layer] * (1 - sum(through.values())) * owners.open[layer]
    total = alone + sum(mixed.values()) + 1e-6
    veils = [
        (found.strength[layer, b] * share / total, veil)
        for b, share in mixed.items()
        if (veil := found.tracks[b].veil)
    ]
    # A value of another layer pulls hard, so doubt counts twice. Mixed values share their frames.
    share = np.minimum(1.1 * total**2, 1)
    share *= 1 - sum(mixed.values()) / total / found.looks.scene.timeline.count
    share *= np.sum(share > 0.5, axis=(1, 2), keepdims=True) > 4 * SMOOTH_AREA
    inside = blurred(total, AROUND) / blurred(np.ones(total.shape[1:]), AROUND)
    return LayerMisfit(whole, veils, share > LEAST_SHARE), Owned(share * inside, is_on=True)
