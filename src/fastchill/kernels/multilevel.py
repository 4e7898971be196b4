"""Transfers between periodic grids, for the multilevel preconditioner.

A 1-D transfer is a pair of tables ``(index, weight)``, each ``(outputs, taps)``. A ``gain`` array
``(fields + 1, H, W)`` is a symmetric matrix per pixel: its diagonal, then the entry that couples
the first two fields.
"""

import numpy as np
from numba import njit, prange

from fastchill.arrays import Array
from fastchill.kernels.policy import OPTIONS, SERIAL

Tables = tuple[Array, Array, Array, Array]
"""The index and weight tables along rows, then along columns."""
GROUP, BAND = 16, 25  # rows in a task; a band also works out one row on each side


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


@njit(**SERIAL)
def _transfer_rows(source: Array, tables: Tables, add: bool, task: int, out: Array) -> None:
    """One group of rows of one field."""
    row_index, row_weight, column_index, column_weight = tables
    _, height, width = out.shape
    groups = (height + GROUP - 1) // GROUP
    f, top = task // groups, task % groups * GROUP
    line = np.empty(source.shape[2])
    for i in range(top, min(top + GROUP, height)):
        _combine_rows(source[f], row_index[i], row_weight[i], line)
        if not add:
            for j in range(width):
                out[f, i, j] = 0.0
        _add_resampled(line, column_index, column_weight, out[f, i])


@njit(**SERIAL)
def _tasks(out: Array) -> int:
    return len(out) * ((out.shape[1] + GROUP - 1) // GROUP)


@njit(parallel=True, **OPTIONS)
def transfer(source: Array, tables: Tables, add: bool, out: Array) -> None:
    """Resample ``source`` ``(fields, H, W)`` into ``out``, or onto it if ``add``."""
    a, b, c, d = tables
    for task in prange(_tasks(out)):
        _transfer_rows(source, (a, b, c, d), add, np.int64(task), out)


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


@njit(**SERIAL)
def _gain_row(gain: Array, source: Array, add: bool, i: int, out: Array) -> None:
    fields, _, width = out.shape
    for f in range(fields):
        own, values, line = gain[f, i], source[f, i], out[f, i]
        if f < 2:
            cross, other = gain[fields, i], source[1 - f, i]
            for j in range(width):
                line[j] = own[j] * values[j] + cross[j] * other[j] + (line[j] if add else 0.0)
        else:
            for j in range(width):
                line[j] = own[j] * values[j] + (line[j] if add else 0.0)


@njit(parallel=True, **OPTIONS)
def apply_gain(gain: Array, source: Array, add: bool, out: Array) -> None:
    """Write ``gain @ source``, pixel by pixel, into ``out``, or onto it if ``add``."""
    for i in prange(out.shape[1]):
        _gain_row(gain, source, add, np.int64(i), out)


@njit(**SERIAL)
def _packed(flat: Array, starts: Array, level: int, planes: int, shapes: Array) -> Array:
    height, width = shapes[level]
    return flat[planes * starts[level] : planes * starts[level + 1]].reshape(planes, height, width)


@njit(**SERIAL)
def _tables(index: Array, weight: Array, layout: Array) -> Tables:
    """``layout`` ``(2, 3)`` gives each axis's start, outputs and taps."""
    (a, rows, tall), (b, columns, wide) = layout[0], layout[1]
    first, second = slice(a, a + rows * tall), slice(b, b + columns * wide)
    return (
        index[first].reshape(rows, tall),
        weight[first].reshape(rows, tall),
        index[second].reshape(columns, wide),
        weight[second].reshape(columns, wide),
    )


@njit(**OPTIONS)
def small_cycle(
    source: Array,
    gains: Array,
    shapes: Array,
    index: Array,
    weight: Array,
    layout: Array,
    out: Array,
) -> None:
    """The sum over all levels from ``source``'s down, on one thread: they are too small to share.

    ``gains`` holds every level's, flat. ``layout`` ``(levels - 1, 2, 2, 3)`` finds the tables of
    each restriction and prolongation in ``index`` and ``weight``.
    """
    fields, starts = len(source), np.zeros(len(shapes) + 1, np.int64)
    for level in range(len(shapes)):
        starts[level + 1] = starts[level] + shapes[level, 0] * shapes[level, 1]
    down, up = np.empty(fields * starts[-1]), np.empty(fields * starts[-1])
    finer = source
    for level in range(1, len(shapes)):
        coarser = _packed(down, starts, level, fields, shapes)
        tables = _tables(index, weight, layout[level - 1, 0])
        for task in range(_tasks(coarser)):
            _transfer_rows(finer, tables, np.bool_(False), task, coarser)
        finer = coarser
    for level in range(len(shapes) - 1, -1, -1):
        values = _packed(down, starts, level, fields, shapes) if level else source
        total = _packed(up, starts, level, fields, shapes) if level else out
        gain = _packed(gains, starts, level, fields + 1, shapes)
        for i in range(total.shape[1]):
            _gain_row(gain, values, np.bool_(False), i, total)
        if level + 1 < len(shapes):
            coarser = _packed(up, starts, level + 1, fields, shapes)
            tables = _tables(index, weight, layout[level, 1])
            for task in range(_tasks(total)):
                _transfer_rows(coarser, tables, np.bool_(True), task, total)


@njit(**SERIAL)
def _add_gained(gain: Array, i: int, f: int, values: Array, other: Array, out: Array) -> None:
    own, cross = gain[f, i], gain[-1, i]
    if f < 2:
        for j in range(out.size):
            out[j] += own[j] * values[j] + cross[j] * other[j]
    else:
        for j in range(out.size):
            out[j] += own[j] * values[j]


@njit(**SERIAL)
def _finish_band(
    source: Array, gains: Array, coarse: Array, tables: Tables, top: int, out: Array
) -> None:
    fields, height, width = out.shape
    row_index, row_weight, column_index, column_weight = tables
    ring, blurred = np.empty((fields, 3, width)), np.empty((fields, width))
    line, coarse_line = np.empty(width + 2), np.empty(coarse.shape[2])
    for step in range(min(BAND, height - top) + 2):
        ahead, i = (top + step - 1) % height, top + step - 2
        for f in range(fields):
            _blur_row(source[f], ahead, line, blurred[f])
        for f in range(fields):
            partner, newest = 1 - min(f, 1), ring[f, step % 3]
            for j in range(width):
                newest[j] = 0.0
            _add_gained(gains[1], ahead, f, blurred[f], blurred[partner], newest)
            if step >= 2:
                _blur_row(ring[f], (step - 1) % 3, line, out[f, i])
                _add_gained(gains[0], i, f, source[f, i], source[partner, i], out[f, i])
                _combine_rows(coarse[f], row_index[i], row_weight[i], coarse_line)
                _add_resampled(coarse_line, column_index, column_weight, out[f, i])


@njit(parallel=True, **OPTIONS)
def finish(source: Array, gains: Array, coarse: Array, tables: Tables, out: Array) -> None:
    """``out = gains[0] source + blur(gains[1] blur(source)) + prolonged coarse``, in one pass."""
    a, b, c, d = tables
    for band in prange((out.shape[1] + BAND - 1) // BAND):
        _finish_band(source, gains, coarse, (a, b, c, d), np.int64(band) * BAND, out)
