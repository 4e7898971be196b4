"""Convolutions and correlations of planes in single precision. Beyond their edges lies 0."""

import numpy as np
from numba import njit, prange

from fastchill.kernels import simd
from fastchill.kernels.policy import OPTIONS, helper, watched
from fastchill.kernels.simd import WIDE, load_singles, pointer, singles, store
from fastchill.support.types import Array

BAND = 32  # rows in a task, taken four at a time
MOST_LAGS = 3 * WIDE


@helper
def _smooth_band(
    values: Array,
    weight: Array,
    gain: Array,
    taps: Array,
    step: int,
    plane: int,
    top: int,
    work: Array,
    out: Array,
) -> None:
    _, height, width = values.shape
    reach, pitch = (len(taps) - 7) // 2, (len(work) - WIDE) // 4
    lines, area = simd.aligned(work) + -(-reach // WIDE) * WIDE, height * width
    source, target = pointer(values) + plane * area, pointer(out[plane])
    own = plane % max(len(weight), 1) * area
    weights, gains, is_weighed = pointer(weight) + own, pointer(gain) + own, len(weight) > 0
    for row in range(top, min(top + BAND, out.shape[1]), 4):
        i = row * step
        first, last = max(i - reach, 0), min(i + reach + 4, height)
        for j in range(0, width, 2 * WIDE):
            a = b = c = d = e = f = g = h = singles(0.0)
            at, tap, left = first * width + j, pointer(taps) + (first - i + reach), width - j
            for _ in range(last - first):
                x, y = (
                    load_singles(source + at, left),
                    load_singles(source + (at + WIDE), left - WIDE),
                )
                if is_weighed:
                    x *= load_singles(weights + at, left)
                    y *= load_singles(weights + (at + WIDE), left - WIDE)
                a, b, c, d = a + tap[3] * x, b + tap[2] * x, c + tap[1] * x, d + tap[0] * x
                e, f, g, h = e + tap[3] * y, f + tap[2] * y, g + tap[1] * y, h + tap[0] * y
                at, tap = at + width, tap + 1
            for n, (low, high) in enumerate(((a, e), (b, f), (c, g), (d, h))):
                simd.prefetch(source + (at + n * width))
                simd.prefetch(source + (at + n * width + WIDE))
                store(lines + (n * pitch + j), low, WIDE)
                store(lines + (n * pitch + j + WIDE), high, WIDE)
        for j in range(0, width, WIDE):
            a = b = c = d = singles(0.0)
            for n in range(2 * reach + 1):
                line, share = lines + (j + n - reach), pointer(taps)[n + 3]
                a += share * load_singles(line, WIDE)
                b += share * load_singles(line + pitch, WIDE)
                c += share * load_singles(line + 2 * pitch, WIDE)
                d += share * load_singles(line + 3 * pitch, WIDE)
            for n, total in enumerate((a, b, c, d)):
                at, left = (row + n) * width + j, width - j if row + n < out.shape[1] else 0
                if len(gain):
                    total = load_singles(source + at, left) - load_singles(gains + at, left) * total
                simd.prefetch(target + (at + 4 * width))
                store(target + at, total, left)


@njit(parallel=True, **OPTIONS)
@watched
def smooth(values: Array, weight: Array, gain: Array, taps: Array, step: int, out: Array) -> None:
    """Filter ``(n, h, w)`` along both axes with symmetric ``taps``, between three zeros a side.

    The values are first multiplied by the planes of ``weight`` in turn, if there are any. With as
    many of ``gain``, the result is the values less the gain times the filtered ones. Otherwise
    ``out`` may hold only one in each ``step`` groups of four rows.
    """
    count, height, width = out.shape
    bands, pitch = -(-height // BAND), ((width + len(taps)) // WIDE + 4 | 1) * WIDE
    for task in prange(count * bands):
        plane, band = divmod(np.int64(task), bands)
        _smooth_band(
            values,
            weight,
            gain,
            taps,
            step,
            plane,
            band * BAND,
            np.zeros(4 * pitch + WIDE, np.float32),
            out,
        )


@helper
def _mix(
    source: simd.Pointer,
    stride: int,
    at: int,
    count: int,
    taps: Array,
    size: int,
    out: simd.Pointer,
) -> None:
    reach = len(taps) // 2
    for j in range(0, size, WIDE):
        total = singles(0.0)
        for n in range(max(at - reach, 0), min(at + reach + 1, count)):
            total += taps[n - at + reach] * load_singles(source + (n * stride + j), size - j)
        store(out + j, total, size - j)


@helper
def _pool_row(values: Array, taps: Array, i: int, line: Array, out: Array) -> None:
    rows, columns, size = values.shape
    _mix(pointer(values), columns * size, i, rows, taps, columns * size, pointer(line))
    for j in range(columns):
        _mix(pointer(line), size, j, columns, taps, size, pointer(out[i, j]))


@njit(parallel=True, **OPTIONS)
@watched
def smooth_tiles(values: Array, taps: Array, out: Array) -> None:
    """Filter ``(rows, columns, n)`` along its first two axes."""
    for i in prange(len(values)):
        _pool_row(values, taps, np.int64(i), np.empty(values[0].size, np.float32), out)


@helper
def _cut(planes: Array, top: int, left: int, out: Array) -> None:
    _, height, width = planes.shape
    start, stop = max(left, 0), min(left + out.shape[2], width)
    for c in range(len(planes)):
        for i in range(max(top, 0), min(top + out.shape[1], height)):
            source = pointer(planes) + (c * height + i) * width
            target = pointer(out) + ((c * out.shape[1] + i - top) * out.shape[2] - left)
            for j in range(start, stop, WIDE):
                store(target + j, load_singles(source + j, stop - j), stop - j)


@helper
def _tile_lags(tile: Array, around: Array, out: Array) -> None:
    """Four rows of lags at a time share each load. ``tile`` has three rows of zeros at each end."""
    (channels, _, side), pitch, lags = tile.shape, around.shape[2], len(out)
    for lag in range(0, lags, 4):
        a = b = c = d = e = f = g = h = p = q = r = s = singles(0.0)
        for channel in range(channels):
            for i in range(side + 3):
                own = pointer(tile) + (channel * (side + 6) + i) * side
                other = pointer(around) + (channel * around.shape[1] + lag + i) * pitch
                for j in range(side):
                    x = load_singles(other + j, WIDE)
                    y = load_singles(other + (j + WIDE), WIDE)
                    z = load_singles(other + (j + 2 * WIDE), WIDE)
                    t, u, v, w = own[j + 3 * side], own[j + 2 * side], own[j + side], own[j]
                    a, b, c, d = a + t * x, b + u * x, c + v * x, d + w * x
                    e, f, g, h = e + t * y, f + u * y, g + v * y, h + w * y
                    p, q, r, s = p + t * z, q + u * z, r + v * z, s + w * z
        for n, row in enumerate(((a, e, p), (b, f, q), (c, g, r), (d, h, s))):
            for m in range(3 if lag + n < lags else 0):
                store(pointer(out) + ((lag + n) * lags + m * WIDE), row[m], lags - m * WIDE)


@helper
def _tile(first: Array, second: Array, top: int, left: int, side: int, out: Array) -> None:
    tile = np.zeros((len(first), side + 6, side), np.float32)
    around = np.zeros((len(first), side + MOST_LAGS + 3, side + MOST_LAGS), np.float32)
    _cut(first, top - 3, left, tile)
    tile[:, :3] = tile[:, -3:] = 0.0
    _cut(second, top - len(out) // 2, left - len(out) // 2, around)
    _tile_lags(tile, around, out)


@njit(parallel=True, **OPTIONS)
@watched
def lag_sums(first: Array, second: Array, side: int, out: Array) -> None:
    """``(rows, columns, lags, lags)``: each tile of ``first`` ``(k, h, w)`` times ``second`` there.

    There are at most `MOST_LAGS`. So few are summed faster than Fourier transforms would give them.
    """
    for task in prange(out.shape[0] * out.shape[1]):
        i, j = divmod(np.int64(task), out.shape[1])
        _tile(first, second, i * side, j * side, side, out[i, j])
