"""Means over wide regions, taken on cells of a few pixels."""

import numpy as np

from fastchill.model.knots import interpolation
from fastchill.model.statistics import blurred
from fastchill.support.types import Array

SIDE = 4  # pixels


class Regions:
    """For stacks ``(..., h, w)`` on a ``window``. All is in single precision."""

    def __init__(self, window: tuple[int, int]) -> None:
        nodes = [np.arange(0, size, SIDE) + (SIDE - 1) / 2 for size in window]
        self._window, self._between = window, interpolation(nodes, window, order=2)

    def pooled(self, values: Array, width: float) -> Array:
        """On the cells: ``values`` under a Gaussian of that ``width``, with zeros outside."""
        for _ in range(2):
            total = values[..., ::SIDE, :].astype(np.float32)
            for offset in range(1, SIDE):
                part = values[..., offset::SIDE, :]
                total[..., : part.shape[-2], :] += part
            values = total.swapaxes(-1, -2)
        return blurred(values, width / SIDE) / SIDE**2

    def spread(self, values: Array) -> Array:
        """From the cells to the pixels."""
        out = np.empty((*values.shape[:-2], *self._window), np.float32)
        for plane in np.ndindex(values.shape[:-2]):
            out[plane] = self._between(values[plane][None])[0]
        return out

    def ratio(self, values: Array, weight: Array, width: float) -> Array:
        """On the pixels: the pooled ``values`` over the pooled ``weight``."""
        return self.spread(self.pooled(values, width) / (self.pooled(weight, width) + 1e-4))


class Guided:
    """Local regression on a ``guide`` ``(k, h, w)``: a mean that stops at the guide's edges.

    It is the guided filter of He, Sun and Tang (2010). Steps below ``least`` ``(k,)`` are no edges.
    """

    def __init__(
        self, regions: Regions, guide: Array, seen: Array, width: float, least: Array
    ) -> None:
        self._regions, self._guide, self._seen, self._width = regions, guide, seen, width
        self._count = regions.pooled(seen, width) + 1e-3
        self._middle = self._mean(guide)
        variance = np.maximum(self._mean(guide * guide) - self._middle**2, 0)
        self._variance = variance + least[:, None, None] ** 2

    def _mean(self, values: Array) -> Array:
        return self._regions.pooled(values * self._seen, self._width) / self._count

    def __call__(self, values: Array) -> Array:
        """The fit to ``values`` ``(k, h, w)``."""
        mean, spread = self._mean(values), self._regions.spread
        slope = (self._mean(values * self._guide) - mean * self._middle) / self._variance
        return spread(slope) * self._guide + spread(mean - slope * self._middle)
