"""What persists: a residual that all pairs of a sequence share at a pixel.

A still pattern leaves one, and so does a source that is tied to the ground. It is a random effect,
integrated out pixel by pixel. Its variance is `ratio` times that of the rest, and is learned. The
larger it is, the more the motion rests on what changes from pair to pair.
"""

import numpy as np

from fastchill.model.terms.base import LONG_WAVES, blurred
from fastchill.model.timeline import Timeline
from fastchill.support.types import Array

# From a start at zero motion the ground leaves no residual, so it must be presumed at first.
STARTING_RATIO, LARGEST_RATIO = 3.0, 100.0
SLIPPING_RATIO = 1.0  # the least where tracers slip, as the motion hides part of what persists


class Persistence:
    """For a scene with ``channels`` in all. A lone pair has nothing that persists."""

    def __init__(self, timeline: Timeline, channels: int) -> None:
        self._timeline, self.is_active = timeline, timeline.count > 1
        self.ratio, self.learns = np.full(channels // timeline.count, STARTING_RATIO), True

    def weigh(self, weight: Array) -> None:
        """Take the values' weights ``(channels, h, w)``."""
        if self.is_active:
            self._weight = self._timeline.by_pair(weight)
            self.total, self._count = (
                self._weight.sum(axis=0),
                np.count_nonzero(self._weight, axis=0),
            )
            self.share = 1 - 1 / (1 + self.ratio[:, None, None] * self._count)

    def mean(self, plane: Array) -> Array:
        """The weighted mean over the pairs."""
        total = np.einsum("n...,n...->...", self._weight, self._timeline.by_pair(plane))
        return total / np.maximum(self.total, 1e-30)

    def _less(self, planes: Array, which: tuple[int, ...], share: Array) -> Array:
        out = planes[:5].copy()
        for index in which:
            self._timeline.by_pair(out[index])[...] -= share * self.mean(planes[index])
        return out

    def whitened(self, planes: Array) -> Array:
        """A `Misfit`'s ``planes``, such that the pairs' residuals are independent."""
        return (
            self._less(planes, (0, 1, 4), 1 - np.sqrt(1 - self.share)) if self.is_active else planes
        )

    def pulling(self, planes: Array) -> Array:
        """The same ``planes``, with the residual less its part that persists."""
        return self._less(planes, (4,), self.share) if self.is_active else planes

    def learn(self, residual: Array, slipping: Array) -> float:
        """Compare the ``residual``'s mean with the rest, at long waves. Returns the change."""
        if not (self.is_active and self.learns):
            return 0.0
        mean, old, several = self.mean(residual), self.ratio.copy(), self._count > 1
        rest = np.sqrt(self._weight) * (self._timeline.by_pair(residual) - mean) * several
        shared = np.sqrt(self.total) * mean * several
        for c, slips in enumerate(self._timeline.by_pair(slipping).mean(axis=0) > 0.5):
            if not several[c].any():
                continue
            count = self._count[c][several[c]].mean()
            between, *within = (
                np.sum(blurred(a, LONG_WAVES) ** 2) for a in (shared[c], *rest[:, c])
            )
            excess = between * (count - 1) / max(sum(within), 1e-30) - 1
            self.ratio[c] = np.clip(excess / count, SLIPPING_RATIO * slips, LARGEST_RATIO)
        return float(np.abs(np.log((1 + self.ratio) / (1 + old))).max()) / 2
