"""Linear maps of planes that act along rows and along columns, each with a few taps."""

from typing import NamedTuple

import numpy as np
from numba import njit, prange

from fastchill.kernels import simd
from fastchill.kernels.policy import OPTIONS, helper, watched
from fastchill.kernels.simd import LANES, load, pointer, splat, store
from fastchill.support.types import Array

BAND = 32  # rows in a task, taken four at a time


class Taps(NamedTuple):
    """Along columns, `LANES` outputs share a run of inputs, which may wrap around."""

    rows: Array  # (outputs, a multiple of four taps): the inputs
    shares: Array  # their weights
    starts: Array  # (blocks,): each run's first input
    blocks: Array  # (blocks, inputs, LANES): its weights
    width: int  # the number of outputs along columns


@helper
def _combine(source: Array, plane: int, taps: Taps, i: int, line: simd.Pointer) -> None:
    (_, height, width), count = source.shape, taps.rows.shape[1]
    base = pointer(source) + plane * height * width
    for tap in range(i * count, (i + 1) * count, 4):
        rows, shares = pointer(taps.rows) + tap, pointer(taps.shares) + tap
        a, b = base + rows[0] * width, base + rows[1] * width
        c, d = base + rows[2] * width, base + rows[3] * width
        wa, wb, wc, wd = shares[0], shares[1], shares[2], shares[3]
        if tap > i * count and wa == 0:
            break
        for j in range(0, width, LANES):
            n = width - j
            total = wa * load(a + j, n) + wb * load(b + j, n) + wc * load(c + j, n)
            total += wd * load(d + j, n)
            store(line + j, total + load(line + j, LANES) if tap > i * count else total, LANES)
    for j in range(taps.blocks.shape[1]):
        line[width + j] = line[j]


@helper
def _band(
    source: Array, taps: Taps, plane: int, top: int, add: bool, work: Array, out: Array
) -> None:
    lines, pitch, run = simd.aligned(work), (len(work) - LANES) // 4, taps.blocks.shape[1]
    height, stride = len(taps.rows), out.shape[2]
    for i in range(top, min(top + BAND, height), 4):
        rows, target = min(height - i, 4), pointer(out) + (plane * out.shape[1] + i) * stride
        for n in range(rows):
            _combine(source, plane, taps, i + n, lines + n * pitch)
        weights = pointer(taps.blocks)
        for j in range(0, taps.width, LANES):
            at, count = lines + pointer(taps.starts)[j // LANES], taps.width - j
            a = b = c = d = splat(0.0)
            for _ in range(run):
                w = load(weights, LANES)
                a, b = a + at[0] * w, b + at[pitch] * w
                c, d = c + at[2 * pitch] * w, d + at[3 * pitch] * w
                at, weights = at + 1, weights + LANES
            for n, total in enumerate((a, b, c, d)):
                if n < rows:
                    place = target + (n * stride + j)
                    store(place, total + load(place, count) if add else total, count)


@njit(parallel=True, **OPTIONS)
@watched
def resample(source: Array, taps: Taps, add: bool, out: Array) -> None:
    """Map ``source`` ``(n, H, W)`` into the top-left corner of ``out``, or onto it if ``add``."""
    bands = -(-len(taps.rows) // BAND)
    pitch = ((source.shape[2] + taps.blocks.shape[1]) // LANES + 1 | 1) * LANES
    for task in prange(len(source) * bands):
        band, plane = divmod(np.int64(task), len(source))
        _band(source, taps, plane, band * BAND, add, np.zeros(4 * pitch + LANES), out)
