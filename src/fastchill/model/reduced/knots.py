"""A cubic B-spline basis for the motion, and the fBm prior projected onto it."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.integrate import trapezoid

from fastchill.kernels import cells, prefilter
from fastchill.kernels.normals import standard_normal
from fastchill.model.energy import mean_motion_spread
from fastchill.model.fbm import FbmFields
from fastchill.model.fourier import Multiplier, Plans, fast_size
from fastchill.model.parameters import Parameters
from fastchill.model.transfer import Table, as_matrix, spline_table, transposed
from fastchill.support.types import Array

SUMMED_WAVES = 256  # along each axis; the widest knots leave most of them out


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


def between(values: Array, nodes: Sequence[Array], window: Sequence[int], order: int) -> Array:
    """Interpolate planes of ``values`` at those rows and columns to all of a ``window``."""
    rows, columns = map(partial(_lagrange_table, order=order), nodes, window)
    out = np.empty((len(values), *window))
    cells.enlarge(np.ascontiguousarray(values, float), (*rows, *columns), out)
    return out


def _response(q: Array) -> tuple[Array, Array]:
    """The B-spline's spectrum at ``q`` radians per knot, and its square summed over aliases."""
    aliased = (2416 + 2382 * np.cos(q) + 240 * np.cos(2 * q) + 2 * np.cos(3 * q)) / 5040
    return np.sinc(q / (2 * np.pi)) ** 4, aliased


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
        out = np.empty((len(values), *self.window)) if out is None else out
        cells.enlarge(values, self._to_pixels, out)
        return out

    def on_cells(self, values: Array) -> Array:
        """The same at the cells' centres."""
        out = np.empty((len(values), *self.cells))
        cells.enlarge(values, self._to_cells, out)
        return out

    def at(self, values: Array, positions: Sequence[Array]) -> Array:
        """The same at any rows and columns of the grid."""
        out = np.empty((len(values), *map(len, positions)))
        cells.enlarge(values, self._tables(positions), out)
        return out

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

    def carried(self, values: Array, source: "Knots") -> Array:
        """The coefficients here of a motion on ``source``, which may have other pixels."""
        positions = [
            # The margins need not be in proportion, so they are mapped onto each other too.
            np.interp(np.arange(count) * whole / count, [0, n, whole], [0, old_n, old_whole])
            for count, n, whole, old_n, old_whole in zip(
                self.counts, self.window, self.grid, source.window, source.grid, strict=True
            )
        ]
        ratios = np.tile(np.divide(self.window, source.window)[::-1], len(values) // 2)
        return self.through(ratios[:, None, None] * source.at(values, positions))

    def unresolved(self, rows: Array, columns: Array) -> Array:
        """The share of each wave, in radians per pixel, that no spline on these knots holds."""
        (a, b), (c, d) = (
            _response(q * s) for q, s in zip((rows, columns), self.spacing, strict=True)
        )
        return np.maximum(1 - np.outer(a * a / b, c * c / d), 0.0)


class KnotPrior(FbmFields):
    """The coefficients' prior: that of the fBm's least-squares projection onto the splines."""

    def __init__(self, knots: Knots, parameters: Parameters, mode: int = 0) -> None:
        scale, hurst, ratio = parameters.motion
        size, spread = (
            parameters.change[mode - 1] if mode else (1, mean_motion_spread(knots.window))
        )
        scale *= size
        both, self.knots, self.spacing = np.ones(2), knots, knots.spacing.tolist()
        super().__init__(Plans(knots.shape), scale * both, hurst * both, spread * both, ratio)

    def precision_at(self, rows: Array, columns: Array) -> Array:
        spacing = self.knots.spacing
        symbol = super().precision_at(rows / spacing[0], columns / spacing[1])
        (a, b), (c, d) = _response(rows), _response(columns)
        symbol *= spacing.prod() * np.outer(b / a, d / c) ** 2
        symbol[:, 0, 0] = self.mean_precision
        return symbol

    def _short_spectrum(self, grid: Sequence[int]) -> Array:
        """The prior variance that the knots leave out, on a quadrant of a ``grid``'s spectrum."""
        rows, columns = (2 * np.pi * np.fft.rfftfreq(n) for n in grid)
        spectrum = self.knots.unresolved(rows, columns) / super().precision_at(rows, columns)[0]
        spectrum[0, 0] = 0.0
        return spectrum * (1 + 1 / self.ratio) / 2

    def short_variance(self) -> float:
        """What the waves that are too short for the knots add to each component's variance."""
        spectrum = self._short_spectrum((SUMMED_WAVES, SUMMED_WAVES))
        return float(trapezoid(trapezoid(spectrum))) / (SUMMED_WAVES // 2) ** 2

    def short_draw(self, generator: np.random.Generator) -> Array:
        """A draw of those waves on the window."""
        (height, width), shape = self.knots.window, (2, *self.knots.grid)
        root = np.sqrt(self._short_spectrum(self.knots.grid))
        out = standard_normal(generator, np.empty(shape))
        Multiplier(Plans(shape), np.array([root, root])).apply(out, out)
        return out[:, :height, :width]
