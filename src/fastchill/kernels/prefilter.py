"""The recursive cubic B-spline prefilter on a periodic grid (Unser, Aldroubi and Eden, 1991).

Coefficients live in a *haloed* array ``(k, H + 3, W + 3)``: grid point ``(i, j)`` is at
``[i + 1, j + 1]`` and the rim repeats the opposite edge, so the warp's 4 x 4 taps never wrap.

The recursions forget within `HORIZON` steps. So each task filters a band of rows on its own, while
that is in its cache, starting from sums over the rows on either side. Those sums are taken first,
by the task that owns their rows, so cores exchange two rows and not sixty.
"""

import math

import numpy as np
from numba import njit, prange

from fastchill.kernels import simd
from fastchill.kernels.policy import OPTIONS, helper, inlined, watched
from fastchill.kernels.simd import LANES, Pointer, fetch, load, pointer, put, splat, store
from fastchill.support.types import Array

POLE = math.sqrt(3.0) - 2.0
GAIN = -6.0 * POLE
HORIZON = 28  # POLE ** 28 is below float64 rounding
TALLEST_BAND = 80


@inlined
def _bands(height: int) -> int:
    """An even count, which threads share better. The bits do not depend on the threads."""
    return 1 if height <= TALLEST_BAND // 2 else 2 * -(-height // (2 * TALLEST_BAND))


@inlined
def _bounds(height: int, band: int) -> tuple[int, int]:
    groups, bands = -(-height // LANES), _bands(height)
    return band * groups // bands * LANES, min((band + 1) * groups // bands * LANES, height)


@inlined
def _pitch(width: int) -> int:
    """An odd number of cache lines, so that rows do not compete for the same cache sets."""
    return ((width + 3) // LANES + 1 | 1) * LANES


@inlined
def _work_size(width: int) -> int:
    return (TALLEST_BAND + LANES + 3) * _pitch(width)


@helper
def _far_sum(plane: Pointer, height: int, width: int, i: int, step: int, out: Pointer) -> None:
    """The sum of ``POLE ** n * plane[i + n * step]`` over ``n`` from 0."""
    for j in range(0, width, LANES):
        store(out + j, splat(0.0), LANES)
    for n in range(HORIZON - 4, -1, -4):
        a = plane + (i + n * step) % height * width
        b = plane + (i + (n + 1) * step) % height * width
        c = plane + (i + (n + 2) * step) % height * width
        d = plane + (i + (n + 3) * step) % height * width
        for j in range(0, width, LANES):
            count = width - j
            value = fetch(c + j, count) + POLE * (fetch(d + j, count) + POLE * load(out + j, LANES))
            store(out + j, fetch(a + j, count) + POLE * (fetch(b + j, count) + POLE * value), LANES)


@helper
def _edge_sums(planes: Array, skipped: int, height: int, task: int, edges: Array) -> None:
    """The sums that the bands below and above this task's start from. ``skipped`` rows are rim."""
    channels, rows, width = planes.shape
    plane = pointer(planes) + (task % channels * rows + skipped) * width
    (top, bottom), tasks = _bounds(height, task // channels), len(edges)
    _far_sum(plane, height, width, bottom - 1, -1, _edge(edges, (task + channels) % tasks, 0))
    _far_sum(plane, height, width, top, 1, _edge(edges, (task - channels) % tasks, 1))


@inlined
def _edge(edges: Array, task: int, side: int) -> Pointer:
    return pointer(edges) + (2 * task + side) * edges.shape[2]


@helper
def _filter_columns(
    source: Pointer,
    rows: int,
    width: int,
    above: Pointer,
    beyond: Pointer,
    band: Pointer,
    pitch: int,
) -> None:
    """Filter along columns into the rows of ``band``, using one more row after them."""
    for i in range(rows):
        row = band + i * pitch
        for j in range(0, width, LANES):
            store(row + j, fetch(source + j, width - j) + POLE * load(above + j, LANES), LANES)
        source, above = source + width, row
    for j in range(0, width, LANES):
        both_sides = load(beyond + j, LANES) + POLE * load(above + j, LANES)
        store(above + (pitch + j), both_sides * (1 / (1 - POLE**2)), LANES)
    for i in range(rows - 1, -1, -1):
        row = band + i * pitch
        for j in range(0, width, LANES):
            store(row + j, load(row + j, LANES) + POLE * load(row + (j + pitch), LANES), LANES)


@inlined
def _sweep(line: Pointer, length: int, step: int) -> None:
    """One periodic recursion over ``length`` vectors, two steps at a time to hide its latency."""
    value, j = splat(0.0), -HORIZON % length
    for _ in range(HORIZON):
        value = load(line + j * step, LANES) + POLE * value
        j = j + 1 if j + 1 < length else 0
    for _ in range(length // 2):
        a, b = load(line, LANES), load(line + step, LANES)
        store(line, a + POLE * value, LANES)
        value = (b + POLE * a) + POLE**2 * value
        store(line + step, value, LANES)
        line = line + 2 * step
    if length % 2:
        store(line, load(line, LANES) + POLE * value, LANES)


@helper
def _filter_rows(rows: Pointer, pitch: int, width: int, line: Pointer) -> None:
    """Filter `LANES` rows in place, with one row in each lane of ``line``."""
    for j in range(0, width, 4):
        columns = simd.gather(rows + j, simd.ramp() * pitch)
        for n in range(4):
            store(line + (j + n) * LANES, GAIN**2 * columns[n], LANES)
    _sweep(line, width, LANES)
    _sweep(line + (width - 1) * LANES, width, -LANES)
    for j in range(0, width, LANES):
        for half in range(0, LANES, 4):
            pieces = simd.gather(line + (j * LANES + half), simd.ramp() * LANES)
            for n in range(4):
                store(rows + ((half + n) * pitch + j), pieces[n], LANES)


@inlined
def _write_haloed(row: Pointer, width: int, out: Pointer) -> None:
    for j in range(0, width, LANES):
        put(out + (j + 1), load(row + j, LANES), width - j)
    out[0], out[width + 1], out[width + 2] = row[width - 1], row[0], row[1]


@helper
def _forward_band(images: Array, edges: Array, task: int, work: Array, out: Array) -> None:
    channels, height, width = images.shape
    c, pitch, (top, bottom) = task % channels, _pitch(width), _bounds(height, task // channels)
    line = simd.aligned(work)
    band, plane = line + (LANES + 1) * pitch, pointer(out) + c * (height + 3) * (width + 3)
    source, above, below = (
        pointer(images) + (c * height + top) * width,
        _edge(edges, task, 0),
        _edge(edges, task, 1),
    )
    _filter_columns(source, bottom - top, width, above, below, band, pitch)
    for i in range(top, bottom):
        row = band + (i - top) * pitch
        if i % LANES == 0:
            _filter_rows(row, pitch, width, line)
        place = i + 1 if i + 1 < height else 0
        while place < height + 3:
            _write_haloed(row, width, plane + place * (width + 3))
            place += height


@njit(parallel=True, **OPTIONS)
@watched
def prefilter(images: Array, out: Array) -> None:
    """Write the haloed spline coefficients of ``images`` ``(k, H, W)`` into ``out``."""
    channels, height, width = images.shape
    edges = np.empty((channels * _bands(height), 2, _pitch(width)))
    for task in prange(len(edges)):
        _edge_sums(images, np.int64(0), height, np.int64(task), edges)
    for task in prange(len(edges)):
        _forward_band(images, edges, np.int64(task), np.empty(_work_size(width)), out)


@helper
def _fold_rim_rows(haloed: Array) -> None:
    channels, rows, stride = haloed.shape
    for c in range(channels):
        head = pointer(haloed) + c * rows * stride
        tail = head + (rows - 3) * stride
        for j in range(stride):
            tail[j] += head[j]
        for j in range(stride, 3 * stride):
            head[j] += tail[j]


@helper
def _adjoint_band(haloed: Array, edges: Array, task: int, work: Array, out: Array) -> None:
    channels, height, width = out.shape
    c, pitch, (top, bottom) = task % channels, _pitch(width), _bounds(height, task // channels)
    line, stride = simd.aligned(work), width + 3
    band, plane = line + (LANES + 1) * pitch, pointer(haloed) + (c * (height + 3) + 1) * stride
    above, below = _edge(edges, task, 0), _edge(edges, task, 1)
    _filter_columns(plane + top * stride, bottom - top, stride, above, below, band, pitch)
    for i in range(bottom - top):
        row = band + i * pitch
        row[width] += row[0]
        row[1] += row[width + 1]
        row[2] += row[width + 2]
    for i in range(top, bottom):
        row, target = band + ((i - top) * pitch + 1), pointer(out) + (c * height + i) * width
        if i % LANES == 0:
            _filter_rows(row, pitch, width, line)
        for j in range(0, width, LANES):
            store(target + j, fetch(target + j, width - j) + load(row + j, LANES), width - j)


@njit(parallel=True, **OPTIONS)
@watched
def add_prefilter_adjoint(haloed: Array, out: Array) -> None:
    """Add the transpose of `prefilter`, applied to ``haloed``, to ``out``. Destroys ``haloed``."""
    channels, height, width = out.shape
    _fold_rim_rows(haloed)
    edges = np.empty((channels * _bands(height), 2, _pitch(width)))
    for task in prange(len(edges)):
        _edge_sums(haloed, np.int64(1), height, np.int64(task), edges)
    for task in prange(len(edges)):
        _adjoint_band(haloed, edges, np.int64(task), np.empty(_work_size(width)), out)
