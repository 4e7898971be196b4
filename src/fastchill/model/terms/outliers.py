"""Outliers lose their weight."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fastchill.model.scene import Scene
from fastchill.model.statistics import blurred
from fastchill.model.terms.base import Fit, Problem, Terms, Trust, Weighing
from fastchill.model.terms.slip import Slip
from fastchill.support.types import Array

OUTLIER = 4.0  # standard deviations
MOST_COUNTED = 20_000  # values are enough for a median
COMPANY = 2.0  # pixels: an outlier must stand out from the residuals this near, too


@dataclass(frozen=True)
class Outliers(Weighing):
    """Weighs down, as the inverse square, values far beyond the others of their image."""

    inliers: Array  # as in `Trust`

    @classmethod
    def start(cls, problem: Problem) -> Self:
        ones = np.broadcast_to(np.float32(1), (2, *problem.scene.first.shape))
        return cls(ones, is_on=problem.model.robust)

    def weighed(self, trust: Trust, scene: Scene, motion: Array) -> Trust:
        return trust._replace(inliers=trust.inliers * self.inliers)

    def learned(self, fit: Fit, terms: Terms) -> tuple[Self, float]:
        scene, slip, inliers = fit.problem.scene, terms[Slip], self.inliers.copy()
        for c in fit.used:
            inliers[1, c] = 1.0
            variance = np.maximum(slip.variance[c], fit.parameters.noise[c] ** 2)
            # Where tracers slip, the image follows ``second`` too closely to tell.
            seen = [fit.both[c]] if slip.slipping[c] else [fit.both[c], scene.seen_second[c]]
            for out, error, mask in zip(inliers, fit.errors, seen, strict=False):
                squares = error[c].astype(np.float32) ** 2 / variance
                out[c] = _shares(squares, mask, scene.textured[c])
        change = np.abs((inliers - self.inliers).mean(axis=(0, 2, 3))).max()
        return replace(self, inliers=inliers), 10 * float(change)


def _shares(squares: Array, seen: Array, textured: Array) -> Array:
    # The median and the mean fourth root of a chi-square both ignore a few wild values.
    counted = squares[seen & textured]
    typical = np.median(counted[:: counted.size // MOST_COUNTED | 1]) / 0.455
    nearby = np.square(blurred(seen * np.sqrt(np.sqrt(squares)), COMPANY) / 0.822) ** 2
    excess = squares * seen / (OUTLIER**2 * np.maximum(nearby, max(typical, 1e-3)))
    return np.where(excess > 1, 1 / (OUTLIER**2 * np.maximum(excess, 1)), 1)
