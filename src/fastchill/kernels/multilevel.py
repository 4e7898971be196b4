"""Transfers between periodic grids, for the multilevel preconditioner.

A 1-D transfer is a pair of tables ``(index, weight)``, each ``(outputs, taps)``. A ``gain`` array
``(fields + 1, H, W)`` is a symmetric matrix per pixel: its diagonal, then the entry that couples
the first two fields.
"""

import numpy as np
from numba import njit, prange

from fastchill.arrays import Array
from fastchill.kernels.policy import OPTIONS, SERIAL


@njit(**SERIAL)
def _combine_rows(plane: Array, index: Array, weight: Array, out: Array) -> None:
    """Combine rows three at a time; tables have a multiple of three taps."""
    for j in range(out.size):
        out[j] = 0.0
    for tap in range(0, index.size, 3):
        a, b, c = plane[index[tap]], plane[index[tap + 1]], plane[index[tap + 2]]
        wa, wb, wc = weight[tap], weight[tap + 1], weight[tap + 2]
        for j in range(out.size):
            out[j] += wa * a[j] + wb * b[j] + wc * c[j]


@njit(**SERIAL)
def _gather(line: Array, index: Array, weight: Array, start: int, stop: int, out: Array) -> None:
    for j in range(start, stop):
        for tap in range(index.shape[1]):
            out[j] += weight[j, tap] * line[index[j, tap]]


@njit(**SERIAL)
def _add_resampled(line: Array, index: Array, weight: Array, out: Array) -> None:
    """Apply a table along a row. Exact halving and doubling repeat one stencil, and vectorise."""
    n = out.size
    if line.size == 2 * n and n > 2:
        inner = out[1 : n - 1]
        for j in range(n - 2):
            ends, sides = line[2 * j] + line[2 * j + 4], line[2 * j + 1] + line[2 * j + 3]
            inner[j] += 0.125 * ends + 0.5 * sides + 0.75 * line[2 * j + 2]
        rim = 1
    elif n == 2 * line.size and n > 4:
        inner = out[2 : n - 2]
        for j in range(line.size - 2):
            inner[2 * j] += 0.125 * (line[j] + line[j + 2]) + 0.75 * line[j + 1]
            inner[2 * j + 1] += 0.5 * (line[j + 1] + line[j + 2])
        rim = 2
    else:
        _gather(line, index, weight, 0, n, out)
        return
    _gather(line, index, weight, 0, rim, out)
    _gather(line, index, weight, n - rim, n, out)


@njit(parallel=True, **OPTIONS)
def transfer(
    source: Array,
    row_index: Array,
    row_weight: Array,
    column_index: Array,
    column_weight: Array,
    add: bool,
    out: Array,
) -> None:
    """Resample ``source`` ``(fields, H, W)`` into ``out``, or onto it if ``add``."""
    fields, height, width = out.shape
    groups = (height + 7) // 8
    for task in prange(fields * groups):
        f, top = np.int64(task) // groups, np.int64(task) % groups * 8
        line = np.empty(source.shape[2])
        for i in range(top, min(top + 8, height)):
            _combine_rows(source[f], row_index[i], row_weight[i], line)
            if not add:
                for j in range(width):
                    out[f, i, j] = 0.0
            _add_resampled(line, column_index, column_weight, out[f, i])


@njit(**SERIAL)
def _blur_row(plane: Array, i: int, line: Array, out: Array) -> None:
    """Row ``i`` of ``plane`` under the periodic [1 2 1] x [1 2 1] / 16 filter."""
    height, width = plane.shape
    above, centre, below = plane[(i - 1) % height], plane[i], plane[(i + 1) % height]
    for j in range(width):
        line[j + 1] = above[j] + 2.0 * centre[j] + below[j]
    line[0], line[width + 1] = line[width], line[1]
    for j in range(width):
        out[j] = 0.0625 * (line[j] + 2.0 * line[j + 1] + line[j + 2])


@njit(parallel=True, **OPTIONS)
def blur(source: Array, out: Array) -> None:
    """Apply the [1 2 1] x [1 2 1] / 16 filter, which is its own transpose."""
    fields, height, width = out.shape
    groups = (height + 7) // 8
    for task in prange(fields * groups):
        f, top = np.int64(task) // groups, np.int64(task) % groups * 8
        line = np.empty(width + 2)
        for i in range(top, min(top + 8, height)):
            _blur_row(source[f], i, line, out[f, i])


@njit(parallel=True, **OPTIONS)
def apply_gain(gain: Array, source: Array, add: bool, out: Array) -> None:
    """Write ``gain @ source``, pixel by pixel, into ``out``, or onto it if ``add``."""
    fields, height, width = out.shape
    for i in prange(height):
        for j in range(width):
            x, y, cross = source[0, i, j], source[1, i, j], gain[fields, i, j]
            out[0, i, j] = gain[0, i, j] * x + cross * y + (out[0, i, j] if add else 0.0)
            out[1, i, j] = gain[1, i, j] * y + cross * x + (out[1, i, j] if add else 0.0)
        for f in range(2, fields):
            for j in range(width):
                out[f, i, j] = gain[f, i, j] * source[f, i, j] + (out[f, i, j] if add else 0.0)
