"""A cubic B-spline basis for the motion."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from fastchill.kernels import cells, prefilter
from fastchill.model.fourier import fast_size
from fastchill.model.transfer import Table, as_matrix, spline_table, transposed
from fastchill.support.types import Array


def _lagrange_table(nodes: Array, size: int, order: int) -> Table:
    """Interpolate from ``nodes`` to ``size`` pixels, through the nearest ``order`` of them."""
    at, order = np.arange(size, dtype=float), min(order, len(nodes))
    if order <= 2:  # a line must not leave the range of its values
        at = np.clip(at, nodes[0], nodes[-1])
    first = np.clip(np.searchsorted(nodes, at) - order // 2, 0, len(nodes) - order)
    index, weight = np.zeros((size, 4), np.uint32), np.zeros((size, 4))
    for tap in range(order):
        others = [nodes[first + other] for other in range(order) if other != tap]
        index[:, tap] = first + tap
        weight[:, tap] = np.prod([(at - x) / (nodes[first + tap] - x) for x in others], axis=0)
    return index, weight


def _enlarged(values: Array, tables: cells.Tables, out: Array | None = None) -> Array:
    out = np.empty((len(values), len(tables[0]), len(tables[2]))) if out is None else out
    cells.enlarge(values, tables, out)
    return out


def interpolation(
    nodes: Sequence[Array], window: Sequence[int], order: int
) -> Callable[[Array], Array]:
    """A function that takes planes of values at those rows and columns to all of a ``window``."""
    rows, columns = map(partial(_lagrange_table, order=order), nodes, window)
    return lambda values: _enlarged(np.ascontiguousarray(values, float), (*rows, *columns))


def between(values: Array, nodes: Sequence[Array], window: Sequence[int], order: int) -> Array:
    """The `interpolation` of ``values``."""
    return interpolation(nodes, window, order)(values)


class Knots:
    """``counts`` knots around a periodic ``grid``, whose top-left ``window`` holds the images.

    The data are summed over square *cells* of ``side`` pixels, about half the knots' ``spacing``.
    """

    def __init__(self, window: Sequence[int], grid: Sequence[int], counts: Sequence[int]) -> None:
        self.window, self.grid, self.counts = ((a, b) for a, b in (window, grid, counts))
        self.shape, self.spacing = (2, *counts), np.divide(grid, counts)
        self.side = max(int(self.spacing.min() / 2 + 0.25), 1)
        starts = [np.arange(0, size, self.side) for size in window]
        self.centres = [
            (s + np.minimum(s + self.side, n) - 1) / 2 for s, n in zip(starts, window, strict=True)
        ]
        self.cells = (len(starts[0]), len(starts[1]))
        self._to_cells = self._tables(self.centres)
        self._to_pixels = self._tables([np.arange(size) for size in window])
        rows, columns = self._to_cells[:2], self._to_cells[2:]
        self.views = [as_matrix(*rows, counts[0]), as_matrix(*columns, counts[1])]  # `on_cells`
        self._back = (*transposed(rows, counts[0]), *transposed(columns, counts[1]))

    @classmethod
    def spaced(cls, window: Sequence[int], grid: Sequence[int], spacing: float) -> "Knots":
        """Knots at most ``spacing`` pixels apart, in numbers that suit the FFT."""
        counts = [min(2 * fast_size(max(math.ceil(n / spacing / 2), 4)), n) for n in grid]
        return cls(window, grid, counts)

    def _tables(self, positions: Sequence[Array]) -> cells.Tables:
        rows, columns = map(spline_table, map(np.divide, positions, self.spacing), self.counts)
        return (*rows, *columns)

    def on_pixels(self, values: Array, out: Array | None = None) -> Array:
        """The spline with those coefficients, on the window. ``out`` may be larger."""
        return _enlarged(values, self._to_pixels, out)

    def on_cells(self, values: Array) -> Array:
        """The same at the cells' centres."""
        return _enlarged(values, self._to_cells)

    def at(self, values: Array, positions: Sequence[Array]) -> Array:
        """The same at any rows and columns of the grid."""
        return _enlarged(values, self._tables(positions))

    def add_from_cells(self, values: Array, out: Array) -> Array:
        """Add the transpose of `on_cells`, applied to ``values``, to ``out``."""
        cells.add_shrunk(values, self._back, out)
        return out

    def between_cells(self, values: Array, order: int = 4) -> Array:
        """Interpolate ``values`` at the cells' centres to the window: cubic, or of lower order."""
        return between(values, self.centres, self.window, order)

    def sums(self, weight: Array, planes: Array, pairs: Sequence[tuple[int, int]]) -> Array:
        """``weight`` ``(k, h, w)`` times each of the ``pairs`` of ``planes``, summed by cell."""
        out = np.empty((len(pairs), len(weight), *self.cells))
        cells.cell_sums(weight, planes, np.array(pairs), self.side, out)
        return out

    def through(self, values: Array) -> Array:
        """The coefficients of the spline that takes ``values`` at the knots."""
        haloed = np.empty((len(values), self.counts[0] + 3, self.counts[1] + 3))
        prefilter.prefilter(np.ascontiguousarray(values), haloed)
        return haloed[:, 1:-2, 1:-2].copy()

    def near(self, motion: Array) -> Array:
        """Those of a spline whose knots take nearby values of ``motion`` ``(2, H, W)``."""
        rows, columns = (
            np.arange(n) * size // n for n, size in zip(self.counts, self.grid, strict=True)
        )
        return self.through(motion[:, rows][..., columns])

    def is_like(self, other: "Knots") -> bool:
        """Whether both stand on the same pixels."""
        return (self.window, self.grid, self.counts) == (other.window, other.grid, other.counts)

    def positions_in(self, other: "Knots") -> list[Array]:
        """The knots' rows and columns on the grid of ``other``, whose pixels may differ."""
        # The margins need not be in proportion, so they are mapped onto each other too.
        new, old = (np.transpose([(0, 0), each.window, each.grid]) for each in (self, other))
        own = [np.arange(self.counts[n]) * self.spacing[n] for n in (0, 1)]
        return [np.interp(own[n], new[n], old[n]) for n in (0, 1)]

    def carried(self, values: Array, source: "Knots") -> Array:
        """Motions ``(..., 2, rows, columns)`` from ``source``, which may have other pixels."""
        moved = source.at(values.reshape(-1, *source.counts), self.positions_in(source))
        moved = self.through(moved).reshape(*values.shape[:-2], *self.counts)
        return moved * np.divide(self.window, source.window)[::-1, None, None]
