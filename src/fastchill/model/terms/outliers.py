"""Outliers lose their weight."""

import numpy as np

from fastchill.model.terms.base import Fit, Term, blurred
from fastchill.support.types import Array

OUTLIER = 4.0  # standard deviations
MOST_COUNTED = 20_000  # values are enough for a median
COMPANY = 2.0  # pixels: an outlier must stand out from the residuals this near, too


class Outliers(Term):
    """Weighs down, as the inverse square, values far beyond the others of their image."""

    def update(self, fit: Fit, c: int, used: Array) -> float:
        trust, errors = self.trust, fit.errors[:, c].astype(np.float32)
        before = trust.inliers[:, c].mean()
        seen = (fit.both[c], self.scene.seen_second[c])
        for stack, (error, mask) in enumerate(zip(errors, seen, strict=False)):
            if stack and trust.slipping[c]:  # the image follows it too closely to tell
                trust.inliers[1, c] = 1.0
                continue
            squares = error**2 / np.maximum(trust.slip[c], fit.noise[c] ** 2)
            # The median and the mean fourth root of a chi-square both ignore a few wild values.
            counted = squares[mask & trust.textured[c]]
            typical = np.median(counted[:: counted.size // MOST_COUNTED | 1]) / 0.455
            nearby = np.square(blurred(mask * np.sqrt(np.sqrt(squares)), COMPANY) / 0.822) ** 2
            usual = np.maximum(nearby, max(typical, 1e-3))
            excess = squares * mask / (OUTLIER**2 * usual)
            trust.inliers[stack, c] = np.where(
                excess > 1, 1 / (OUTLIER**2 * np.maximum(excess, 1)), 1
            )
        return float(10 * abs(trust.inliers[:, c].mean() - before))
