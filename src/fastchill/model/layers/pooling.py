"""Wide local means, taken on cells of a few pixels."""

from functools import cached_property

import numpy as np

from fastchill.kernels.formulas import pointwise, product
from fastchill.model.separable import box_sums, interpolation
from fastchill.model.statistics import blurred
from fastchill.support.types import Array

SIDE = 4  # pixels


class Pooling:
    """For stacks ``(..., h, w)`` on a ``window``. All is in single precision."""

    def __init__(self, window: tuple[int, int], side: int = SIDE) -> None:
        nodes = [np.arange(0, size, side) + (side - 1) / 2 for size in window]
        self._between, self._side = interpolation(nodes, window, order=2), side
        self._sums, self.cells = box_sums(window, side), [*map(len, nodes)]

    def sums(self, values: Array) -> Array:
        """Of ``values`` in each cell."""
        return self._sums(values, dtype=np.float32)

    def means(self, values: Array) -> Array:
        """Of ``values`` in each cell."""
        return product(self.sums(values), self._inverse_counts)

    @cached_property
    def _inverse_counts(self) -> Array:
        return 1 / self.sums(np.ones(self._sums.source, np.float32))

    def pooled(self, values: Array, width: float) -> Array:
        """On the cells: ``values`` under a Gaussian of that ``width``, with zeros outside."""
        return blurred(self.sums(values), width / self._side) / self._side**2

    def spread(self, values: Array) -> Array:
        """From the cells to the pixels."""
        return self._between(values, dtype=np.float32)

    def ratio(self, values: Array, weight: Array, width: float) -> Array:
        """On the pixels: the pooled ``values`` over the pooled ``weight``."""
        return self.spread(self.pooled(values, width) / (self.pooled(weight, width) + 1e-4))


class Guided:
    """Local regression on a ``guide`` ``(k, h, w)``: a mean that stops at the guide's edges.

    It is the guided filter of He, Sun and Tang (2010). Steps below ``least`` ``(k,)`` are no edges.
    """

    def __init__(
        self, pooling: Pooling, guide: Array, seen: Array, width: float, least: Array
    ) -> None:
        self._pooling, self._guide, self._seen, self._width = pooling, guide, seen, width
        self._count = pooling.pooled(seen, width) + 1e-3
        self._middle = self._mean(guide)
        variance = np.maximum(self._mean(guide * guide) - self._middle**2, 0)
        self._variance = variance + least[:, None, None] ** 2

    def _mean(self, values: Array) -> Array:
        return self._pooling.pooled(product(values, self._seen), self._width) / self._count

    def __call__(self, values: Array) -> Array:
        """The fit to ``values`` ``(k, h, w)``."""
        mean, spread = self._mean(values), self._pooling.spread
        slope = (self._mean(product(values, self._guide)) - mean * self._middle) / self._variance
        return pointwise(
            lambda a, x, b: a * x + b,
            spread(slope),
            self._guide,
            spread(mean - slope * self._middle),
        )
