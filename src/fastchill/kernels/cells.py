"""Passes between pixels, square cells of pixels, and spline knots.

A resampling is a pair of tables ``(index, weight)``, each ``(outputs, taps)``, along rows and then
along columns. A *plane* of a channel is ``planes[n, channel]``.
"""

import numpy as np
from numba import njit, prange

from fastchill.kernels.policy import OPTIONS, helper
from fastchill.support.types import Array

Tables = tuple[Array, Array, Array, Array]


@helper
def _gather(line: Array, index: Array, weight: Array, add: bool, out: Array) -> None:
    for j in range(len(index)):
        total = out[j] if add else 0.0
        for tap in range(0, index.shape[1], 4):
            a = weight[j, tap] * line[index[j, tap]] + weight[j, tap + 1] * line[index[j, tap + 1]]
            b = weight[j, tap + 2] * line[index[j, tap + 2]]
            total += a + (b + weight[j, tap + 3] * line[index[j, tap + 3]])
        out[j] = total


@helper
def _combine(plane: Array, index: Array, weight: Array, out: Array) -> None:
    for tap in range(0, len(index), 4):
        a, b = plane[index[tap]], plane[index[tap + 1]]
        c, d = plane[index[tap + 2]], plane[index[tap + 3]]
        wa, wb, wc, wd = weight[tap], weight[tap + 1], weight[tap + 2], weight[tap + 3]
        if tap:
            for j in range(len(a)):
                out[j] += wa * a[j] + wb * b[j] + wc * c[j] + wd * d[j]
        else:
            for j in range(len(a)):
                out[j] = wa * a[j] + wb * b[j] + wc * c[j] + wd * d[j]


@njit(parallel=True, **OPTIONS)
def enlarge(source: Array, tables: Tables, out: Array) -> None:
    """Resample ``source`` ``(n, H, W)`` into the top-left corner of the larger ``out``.

    Tables have a multiple of four taps.
    """
    row_index, row_weight, index, weight = tables
    fields, height, _ = source.shape
    wide = np.empty((fields, height, len(index)))
    for i in prange(height):
        for f in range(fields):
            _gather(source[f, i], index, weight, False, wide[f, i])
    for i in prange(len(row_index)):
        for f in range(fields):
            _combine(wide[f], row_index[i], row_weight[i], out[f, i])


@njit(parallel=True, **OPTIONS)
def add_shrunk(source: Array, tables: Tables, out: Array) -> None:
    """Resample ``source`` onto the smaller ``out``. With transposed tables, `enlarge`'s adjoint."""
    row_index, row_weight, index, weight = tables
    for i in prange(len(row_index)):
        line = np.empty(source.shape[2])
        for f in range(len(source)):
            _combine(source[f], row_index[i], row_weight[i], line)
            _gather(line, index, weight, True, out[f, i])


@njit(parallel=True, **OPTIONS)
def cell_sums(weight: Array, planes: Array, pairs: Array, side: int, out: Array) -> None:
    """Sum ``weight`` ``(k, h, w)`` times each of the ``pairs`` of planes over cells of ``side``.

    A second plane of -1 stands for ones.
    """
    channels, height, width = weight.shape
    for cell in prange(out.shape[2]):
        top, line = np.int64(cell) * side, np.empty(width)
        for c in range(channels):
            for n in range(len(pairs)):
                line[:] = 0.0
                for i in range(top, min(top + side, height)):
                    w, a, b = weight[c, i], planes[pairs[n, 0], c, i], planes[pairs[n, 1], c, i]
                    if pairs[n, 1] < 0:
                        for j in range(width):
                            line[j] += w[j] * a[j]
                    else:
                        for j in range(width):
                            line[j] += w[j] * a[j] * b[j]
                target = out[n, c, cell]
                for j in range(len(target)):
                    target[j] = line[j * side]
                for offset in range(1, side):
                    for j in range((width - offset + side - 1) // side):
                        target[j] += line[j * side + offset]


@njit(parallel=True, **OPTIONS)
def weigh_cells(tensor: Array, motion: Array, out: Array) -> None:
    """Multiply ``motion`` ``(2, h, w)`` by a symmetric ``tensor``, with planes xx, yy and xy."""
    for i in prange(motion.shape[1]):
        xx, yy, xy, u, v = tensor[0, i], tensor[1, i], tensor[2, i], motion[0, i], motion[1, i]
        along, across = out[0, i], out[1, i]
        for j in range(len(u)):
            along[j] = xx[j] * u[j] + xy[j] * v[j]
        for j in range(len(u)):
            across[j] = xy[j] * u[j] + yy[j] * v[j]


@njit(parallel=True, **OPTIONS)
def light_pull(coupling: Array, motion: Array, columns: Array, out: Array) -> None:
    """``coupling`` ``(n, 2, h, w)`` times ``motion``, summed along rows against ``columns``.

    ``columns`` is ``(degrees, w)``, and ``out`` is ``(n, h, degrees)``.
    """
    for i in prange(motion.shape[1]):
        u, v, line = motion[0, i], motion[1, i], np.empty(motion.shape[2])
        for n in range(len(coupling)):
            a, b = coupling[n, 0, i], coupling[n, 1, i]
            for j in range(len(u)):
                line[j] = a[j] * u[j] + b[j] * v[j]
            for degree in range(len(columns)):
                total, basis = 0.0, columns[degree]
                for j in range(len(u)):
                    total += line[j] * basis[j]
                out[n, i, degree] = total


@helper
def _polynomial(factors: Array, columns: Array, line: Array) -> None:
    line[:] = 0.0
    for degree in range(len(columns)):
        factor, basis = factors[degree], columns[degree]
        for j in range(len(line)):
            line[j] += factor * basis[j]


@njit(parallel=True, **OPTIONS)
def take_light(coupling: Array, light: Array, columns: Array, out: Array) -> None:
    """Subtract from ``out`` the transpose of `light_pull`, applied to ``light``."""
    for i in prange(out.shape[1]):
        line = np.empty(out.shape[2])
        for n in range(len(coupling)):
            _polynomial(light[n, i], columns, line)
            for axis in range(2):
                a, target = coupling[n, axis, i], out[axis, i]
                for j in range(len(line)):
                    target[j] -= a[j] * line[j]


@njit(parallel=True, **OPTIONS)
def relight(
    unlit: Array,
    seen: Array,
    limits: Array,
    warped: Array,
    light: Array,
    columns: Array,
    lit: Array,
    out: Array,
) -> None:
    """Write ``lit = ((1 - g/2) unlit - o) / (1 + g/2)`` where ``seen``, within the ``limits``.

    ``light`` ``(k, 2, h, degrees)`` gives the offset ``o`` and the gain ``g``. A value at one of
    its channel's two limits stands for any beyond, and takes that which is nearest to ``warped``.
    The planes of ``out`` are the slopes of ``warped - lit`` in ``o`` and ``g``, and then itself.
    """
    channels, height, width = unlit.shape
    for i in prange(height):
        offset, gain = np.empty(width), np.empty(width)
        for c in range(channels):
            _polynomial(light[c, 0, i], columns, offset)
            _polynomial(light[c, 1, i], columns, gain)
            x, y, mask, new = unlit[c, i], warped[c, i], seen[c, i], lit[c, i]
            one, level, residual = out[0, c, i], out[1, c, i], out[2, c, i]
            low, high = limits[c, 0], limits[c, 1]
            for j in range(width):
                gain[j] = 0.5 * min(max(gain[j], -1.8), 1.8)
                one[j] = mask[j] / (1.0 + gain[j])
            for j in range(width):
                new[j] = x[j] - (2.0 * gain[j] * x[j] + offset[j]) * one[j]
            for j in range(width if low > -np.inf or high < np.inf else 0):
                value = min(new[j], y[j]) if x[j] <= low else new[j]
                value = min(max(max(value, y[j]) if x[j] >= high else value, low), high)
                if mask[j] and value != new[j]:
                    new[j], one[j] = value, 0.0
            for j in range(width):
                level[j] = 0.5 * (x[j] + y[j]) * one[j]
                residual[j] = y[j] - new[j]


@njit(parallel=True, **OPTIONS)
def at_landings(values: Array, motion: Array, out: Array) -> None:
    """Interpolate the periodic ``values`` ``(k, H, W)`` linearly at ``p + motion(p)``."""
    channels, rows, columns = values.shape
    for i in prange(out.shape[1]):
        for j in range(out.shape[2]):
            x, y = j + motion[0, i, j], i + motion[1, i, j]
            if not (0 <= x < columns - 1 and 0 <= y < rows - 1):
                x, y = (x % columns, y % rows) if abs(x) + abs(y) < 1e9 else (0.0, 0.0)
            a, b = min(np.int64(y), rows - 1), min(np.int64(x), columns - 1)
            below, right = a + 1 if a + 1 < rows else 0, b + 1 if b + 1 < columns else 0
            for c in range(channels):
                top = values[c, a, b] + (x - b) * (values[c, a, right] - values[c, a, b])
                low = values[c, below, b] + (x - b) * (
                    values[c, below, right] - values[c, below, b]
                )
                out[c, i, j] = top + (y - a) * (low - top)


@njit(parallel=True, **OPTIONS)
def leftover(
    signs: Array,
    weight: Array,
    planes: Array,
    motion: Array,
    light: Array,
    columns: Array,
    out: Array,
) -> None:
    """What the changes of ``motion`` and ``light`` leave of noise with those ``signs``.

    The first four ``planes`` are the residual's slopes in each of them.
    """
    channels, height, width = signs.shape
    for i in prange(height):
        offset, gain, u, v = np.empty(width), np.empty(width), motion[0, i], motion[1, i]
        for c in range(channels):
            _polynomial(light[c, 0, i], columns, offset)
            _polynomial(light[c, 1, i], columns, gain)
            a, b, one, level = planes[0, c, i], planes[1, c, i], planes[2, c, i], planes[3, c, i]
            own, w, target = signs[c, i], weight[c, i], out[c, i]
            for j in range(width):
                change = a[j] * u[j] + b[j] * v[j] + one[j] * offset[j] + level[j] * gain[j]
                target[j] = own[j] - np.sqrt(w[j]) * change
