"""Transfers between periodic grids, for the multilevel preconditioner.

A 1-D transfer is a pair of tables ``(index, weight)``, each ``(outputs, taps)``. A ``gain`` array
``(fields + 1, H, W)`` is a symmetric matrix per pixel: its diagonal, then the entry that couples
the first two fields, which is not read if there is only one.

A *line* is scratch for one row, with a vector of room before it and two after.
"""

from typing import NamedTuple

import numpy as np
from numba import njit, prange

from fastchill.kernels import simd
from fastchill.kernels.normals import fill
from fastchill.kernels.policy import OPTIONS, helper, inlined, pasted, watched, watching
from fastchill.kernels.simd import LANES, Pointer, Vector, fetch, load, pointer, put, row_of, store
from fastchill.support.types import Array

Tables = tuple[Array, Array, Array, Array]
"""The index and weight tables along rows, then along columns."""
BAND = 40  # most rows in a task; `finish` also works out one row on each side
SMALL_LEVEL = 48 * 48  # points; from here down, one thread does every level


class Levels(NamedTuple):
    """The gains of some groups of fields, and the tables between their levels."""

    fine: Array  # (groups, 2, fields + 1, H, W): of single points, and of their blur
    coarse: Array  # (groups, values): those of each halving, one after another
    shapes: Array  # (halvings + 1, 2), from the full grid down
    starts: Array  # the points of all halvings before each
    index: Array
    weight: Array
    layout: Array  # (halvings, 2, 2, 3): where each restriction's and prolongation's tables lie


@inlined
def _line_size(width: int) -> int:
    return (width // LANES + 4) * LANES


@inlined
def _bands(height: int) -> int:
    """An even count, which threads share better."""
    return 2 * -(-height // (2 * BAND))


@inlined
def _band(height: int, band: int) -> tuple[int, int]:
    return band * height // _bands(height), (band + 1) * height // _bands(height)


@inlined
def _write(target: Pointer, values: Vector, count: int, add: bool) -> None:
    put(target, load(target, count) + values if add else values, count)


@helper
def _combine_rows(
    source: Array, f: int, index: Array, weight: Array, i: int, line: Pointer
) -> None:
    """Row ``i`` of a transfer along rows. Tables have a multiple of three taps."""
    width, taps = source.shape[2], index.shape[1]
    for tap in range(i * taps, (i + 1) * taps, 3):
        rows, shares = pointer(index) + tap, pointer(weight) + tap
        a, b, c = row_of(source, f, rows[0]), row_of(source, f, rows[1]), row_of(source, f, rows[2])
        wa, wb, wc = shares[0], shares[1], shares[2]
        for j in range(0, width, LANES):
            n = width - j
            total = wa * load(a + j, n) + wb * load(b + j, n) + wc * fetch(c + j, n)
            _write(line + j, total, LANES, tap > i * taps)
    line[-1], line[width] = line[width - 1], line[0]
    line[-2] = line[width - 2]


@helper
def _resample(
    line: Pointer, size: int, index: Array, weight: Array, add: bool, out: Pointer
) -> None:
    """Apply a table along a row. Exact halving and doubling repeat one stencil."""
    outputs, taps = index.shape
    if size == 2 * outputs:
        for j in range(0, outputs, LANES):
            at = line + 2 * j
            a, b = load(at + -2, LANES), load(at + (LANES - 2), LANES)
            c, d = load(at, LANES), load(at + LANES, LANES)
            ends = simd.evens(a + load(at + 2, LANES), b + load(at + (LANES + 2), LANES))
            total = 0.125 * ends + 0.5 * simd.odds(a + c, b + d) + 0.75 * simd.evens(c, d)
            _write(out + j, total, outputs - j, add)
    elif outputs == 2 * size:
        for j in range(0, size, LANES):
            here, after = load(line + j, LANES), load(line + (j + 1), LANES)
            on = 0.125 * (load(line + (j - 1), LANES) + after) + 0.75 * here
            between, n = 0.5 * (here + after), outputs - 2 * j
            _write(out + 2 * j, simd.zip_low(on, between), n, add)
            _write(out + (2 * j + LANES), simd.zip_high(on, between), n - LANES, add)
    else:
        columns, shares = pointer(index), pointer(weight)
        for j in range(outputs):
            value, tap = out[j] if add else 0.0, j * taps
            while tap < (j + 1) * taps:
                value += shares[tap] * line[columns[tap]] + shares[tap + 1] * line[columns[tap + 1]]
                value += shares[tap + 2] * line[columns[tap + 2]]
                tap += 3
            out[j] = value


@inlined
def _transfer_row(
    source: Array, f: int, tables: Tables, i: int, add: bool, line: Pointer, out: Array
) -> None:
    _combine_rows(source, f, tables[0], tables[1], i, line)
    _resample(line, source.shape[2], tables[2], tables[3], add, row_of(out, f, i))


@helper
def _transfer_band(
    source: Array, tables: Tables, add: bool, top: int, bottom: int, work: Array, out: Array
) -> None:
    for f in range(len(out)):
        for i in range(top, bottom):
            _transfer_row(source, f, tables, i, add, simd.aligned(work) + LANES, out)


@njit(parallel=True, **OPTIONS)
@watched
def transfer(source: Array, tables: Tables, add: bool, out: Array) -> None:
    """Resample ``source`` ``(fields, H, W)`` into ``out``, or onto it if ``add``."""
    a, b, c, d = tables
    for band in prange(_bands(out.shape[1])):
        top, bottom = _band(out.shape[1], np.int64(band))
        work = np.empty(_line_size(source.shape[2]) + LANES)
        _transfer_band(source, (a, b, c, d), add, top, bottom, work, out)


@inlined
def _blur_down(above: Pointer, centre: Pointer, below: Pointer, width: int, line: Pointer) -> None:
    """The first half of the periodic [1 2 1] x [1 2 1] / 16 filter."""
    for j in range(0, width, LANES):
        n = width - j
        store(line + j, load(above + j, n) + fetch(below + j, n) + 2.0 * load(centre + j, n), LANES)
    line[-1] = above[width - 1] + below[width - 1] + 2.0 * centre[width - 1]
    line[width] = above[0] + below[0] + 2.0 * centre[0]


@inlined
def _blur_down_field(source: Array, f: int, i: int, line: Pointer) -> None:
    _, height, width = source.shape
    above, below = i - 1 if i else height - 1, i + 1 if i + 1 < height else 0
    _blur_down(
        row_of(source, f, above), row_of(source, f, i), row_of(source, f, below), width, line
    )


@inlined
def _blurred(line: Pointer) -> Vector:
    """The second half."""
    return 0.0625 * (load(line + -1, LANES) + load(line + 1, LANES)) + 0.125 * load(line, LANES)


@helper
def _blur_band(source: Array, band: int, work: Array, out: Array) -> None:
    fields, height, width = out.shape
    line, (top, bottom) = simd.aligned(work) + LANES, _band(height, band)
    for f in range(fields):
        for i in range(top, bottom):
            _blur_down_field(source, f, i, line)
            for j in range(0, width, LANES):
                store(row_of(out, f, i) + j, _blurred(line + j), width - j)


@njit(parallel=True, **OPTIONS)
@watched
def blur(source: Array, out: Array) -> None:
    """Apply the [1 2 1] x [1 2 1] / 16 filter, which is its own transpose."""
    for band in prange(_bands(out.shape[1])):
        _blur_band(source, np.int64(band), np.empty(_line_size(out.shape[2]) + LANES), out)


@inlined
def _inverse(prior: float, xx: float, yy: float, xy: float) -> tuple[float, float, float]:
    scale = 1.0 / (max(xx * yy - xy * xy, 0.0) + prior * (xx + yy + prior))
    return (yy + prior) * scale, (xx + prior) * scale, -xy * scale


@njit(parallel=True, **OPTIONS)
def to_gain(data: Array, priors: Array, level: int) -> None:
    """Replace ``data``, a matrix per pixel, by the inverse of ``diag(priors[level]) + data``, less
    that for the level before, if there is one."""
    planes, height, width = data.shape
    own, finer = priors[level], priors[max(level - 1, 0)]
    # The difference is formed as a product. Subtracting would leave round-off of either sign
    # where the two priors are close, and a gain must have a square root.
    for i in prange(height):
        for j in range(width if planes > 2 else 0):
            xx, yy, xy = data[0, i, j], data[1, i, j], data[planes - 1, i, j]
            a = _inverse(own[0], xx, yy, xy)
            if level:
                b, drop = _inverse(finer[0], xx, yy, xy), finer[0] - own[0]
                a = (
                    drop * (a[0] * b[0] + a[2] * b[2]),
                    drop * (a[1] * b[1] + a[2] * b[2]),
                    drop * (a[0] * b[2] + a[2] * b[1]),
                )
            data[0, i, j], data[1, i, j], data[planes - 1, i, j] = a
        for f in range(2 if planes > 2 else 0, planes - 1):
            row, p, q = data[f, i], own[f], finer[f]
            for j in range(width):
                row[j] = ((q - p) / (row[j] + q) if level else 1.0) / (row[j] + p)


@helper
def _gain_rows(gain: Array, source: Array, add: bool, top: int, bottom: int, out: Array) -> None:
    fields, size = len(out), (bottom - top) * out.shape[2]
    for f in range(fields):
        own, values, target = row_of(gain, f, top), row_of(source, f, top), row_of(out, f, top)
        cross, other = row_of(gain, fields, top), row_of(source, 1 - min(f, 1), top)
        for j in range(0, size, LANES):
            total = fetch(own + j, size - j) * load(values + j, size - j)
            if f < 2 <= fields:
                total += fetch(cross + j, size - j) * load(other + j, size - j)
            _write(target + j, total, size - j, add)


@njit(parallel=True, **OPTIONS)
@watched
def apply_gain(gain: Array, source: Array, add: bool, out: Array) -> None:
    """Write ``gain @ source``, pixel by pixel, into ``out``, or onto it if ``add``."""
    for band in prange(_bands(out.shape[1])):
        top, bottom = _band(out.shape[1], np.int64(band))
        _gain_rows(gain, source, add, top, bottom, out)


@inlined
def _packed(flat: Array, levels: Levels, level: int, planes: int) -> Array:
    (height, width), start = levels.shapes[level], planes * levels.starts[level - 1]
    return flat[start : start + planes * height * width].reshape(planes, height, width)


@inlined
def _tables(levels: Levels, level: int, way: int) -> Tables:
    """From ``level`` down, or up to it. A layout gives each axis's start, outputs and taps."""
    layout, index, weight = levels.layout[level, way], levels.index, levels.weight
    (a, rows, tall), (b, columns, wide) = layout[0], layout[1]
    first, second = slice(a, a + rows * tall), slice(b, b + columns * wide)
    return (
        index[first].reshape(rows, tall),
        weight[first].reshape(rows, tall),
        index[second].reshape(columns, wide),
        weight[second].reshape(columns, wide),
    )


@helper
def _step(source: Array, levels: Levels, level: int, way: int, work: Array, out: Array) -> None:
    if out.shape[1] * out.shape[2] > SMALL_LEVEL:
        transfer(source, _tables(levels, level, way), way > 0, out)
    else:
        _transfer_band(
            source, _tables(levels, level, way), way > 0, np.int64(0), out.shape[1], work, out
        )


@pasted
def _ascend(down: Array, levels: Levels, group: int, fields: int, work: Array) -> Array:
    """The sum over the halvings of their gains times ``down``, on the first of them."""
    up, last = np.empty(len(down)), len(levels.shapes) - 1
    for level in range(last, 0, -1):
        values, total = _packed(down, levels, level, fields), _packed(up, levels, level, fields)
        gain = _packed(levels.coarse[group], levels, level, fields + 1)
        if total.shape[1] * total.shape[2] > SMALL_LEVEL:
            apply_gain(gain, values, np.bool_(False), total)
        else:
            _gain_rows(gain, values, np.bool_(False), np.int64(0), total.shape[1], total)
        if level < last:
            _step(_packed(up, levels, level + 1, fields), levels, level, np.int64(1), work, total)
    return _packed(up, levels, np.int64(1), fields)


@helper
def _finish_band(
    source: Array,
    near: Array,
    far: Array,
    coarse: Array,
    tables: Tables,
    band: int,
    work: Array,
    out: Array,
) -> None:
    """The two motions go together, then each image. A ring keeps three rows of ``far blur``."""
    fields, height, width = out.shape
    size, (top, bottom) = _line_size(width), _band(height, band)
    lines = simd.aligned(work) + LANES
    ring = lines + 2 * size
    for last in range(min(fields - 1, 1), fields):
        first, is_pair = last if last > 1 else 0, last == 1
        for step in range(bottom - top + 2):
            ahead, i = (top + step - 1) % height, top + step - 2
            for f in range(first, last + 1):
                _blur_down_field(source, f, ahead, lines + (f - first) * size)
            newest, own = ring + step % 3 * 2 * size, row_of(far, first, ahead)
            second, cross = row_of(far, last, ahead), row_of(far, fields, ahead)
            for j in range(0, width, LANES):
                a, n = _blurred(lines + j), width - j
                total = fetch(own + j, n) * a
                if is_pair:
                    b, coupling = _blurred(lines + (size + j)), fetch(cross + j, n)
                    store(newest + (size + j), fetch(second + j, n) * b + coupling * a, LANES)
                    total += coupling * b
                store(newest + j, total, LANES)
            if step < 2:
                continue
            for f in range(first, last + 1):
                rows = ring + (f - first) * size
                above, centre = rows + (step + 1) % 3 * 2 * size, rows + (step + 2) % 3 * 2 * size
                _blur_down(above, centre, rows + step % 3 * 2 * size, width, lines)
                own, values, target = row_of(near, f, i), row_of(source, f, i), row_of(out, f, i)
                cross, other = row_of(near, fields, i), row_of(source, first + last - f, i)
                for j in range(0, width, LANES):
                    n = width - j
                    total = _blurred(lines + j) + fetch(own + j, n) * load(values + j, n)
                    if is_pair:
                        total += fetch(cross + j, n) * load(other + j, n)
                    put(target + j, total, n)
                _transfer_row(coarse, f, tables, i, np.bool_(True), lines, out)


@njit(parallel=True, **OPTIONS)
@watched
def finish(
    source: Array, near: Array, far: Array, coarse: Array, tables: Tables, out: Array
) -> None:
    """``out = near source + blur(far blur(source)) + prolonged coarse``, in one pass."""
    a, b, c, d = tables
    for band in prange(_bands(out.shape[1])):
        work = np.empty(8 * _line_size(out.shape[2]) + LANES)
        _finish_band(source, near, far, coarse, (a, b, c, d), np.int64(band), work, out)


@njit(**OPTIONS)
@watched
def cycle(source: Array, levels: Levels, out: Array) -> None:
    """The sum over all levels of their bumps, gains and bumps' transposes, times ``source``.

    It is ``(groups, fields, H, W)``.
    """
    fields, work = out.shape[1], np.empty(_line_size(out.shape[3]) + LANES)
    down = np.empty(fields * levels.starts[-1])
    for group in range(len(out)):
        finer = source[group]
        for level in range(1, len(levels.shapes)):
            coarser = _packed(down, levels, level, fields)
            _step(finer, levels, level - 1, np.int64(0), work, coarser)
            finer = coarser
        near, far, up = levels.fine[group, 0], levels.fine[group, 1], np.int64(1)
        coarse = _ascend(down, levels, group, fields, work)
        finish(source[group], near, far, coarse, _tables(levels, up - 1, up), out[group])


@njit(**OPTIONS)
@watching("normals")
def synthesise(keys: Array, levels: Levels, out: Array) -> None:
    """The sum over all levels of their bumps and gains, times white noise.

    ``keys`` has a row for each group: for the blur, the single points, and each halving.
    """
    fields, work = out.shape[1], np.empty(_line_size(out.shape[3]) + LANES)
    for group in range(len(out)):
        gains, total, up = levels.fine[group], out[group], np.int64(1)
        noise, wide = np.empty(total.shape), np.empty(total.shape)
        fill(keys[group, 0], noise.ravel())
        apply_gain(gains[1], noise, np.bool_(False), wide)
        blur(wide, total)
        fill(keys[group, 1], noise.ravel())
        apply_gain(gains[0], noise, np.bool_(True), total)
        starts = fields * levels.starts
        coarse = np.empty(starts[-1])
        for level in range(len(starts) - 1):
            fill(keys[group, level + 2], coarse[starts[level] : starts[level + 1]])
        _step(_ascend(coarse, levels, group, fields, work), levels, up - 1, up, work, total)
