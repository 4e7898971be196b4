"""The recursive cubic B-spline prefilter on a periodic grid (Unser, Aldroubi and Eden, 1991).

Coefficients live in a *haloed* array ``(k, H + 3, W + 3)``: grid point ``(i, j)`` is at
``[i + 1, j + 1]`` and the rim repeats the opposite edge, so the warp's 4 x 4 taps never wrap.
"""

import math

import numpy as np
from numba import njit, prange

from fastchill.arrays import Array
from fastchill.kernels.policy import OPTIONS, SERIAL

POLE = math.sqrt(3.0) - 2.0
GAIN = -6.0 * POLE
HORIZON = 28  # POLE ** 28 is below float64 rounding
STRIP = 64  # columns filtered together; long enough to vectorise


@njit(**SERIAL)
def _filter_four_rows(plane: Array, top: int) -> None:
    """Filter along rows, four at a time to hide the recursion's latency."""
    n = plane.shape[1] - 3
    last = plane.shape[0] - 3
    # Past the last row, repeat it: every lane reads before any writes, so this is harmless.
    a, b = plane[top, 1 : n + 1], plane[min(top + 1, last), 1 : n + 1]
    c, d = plane[min(top + 2, last), 1 : n + 1], plane[min(top + 3, last), 1 : n + 1]
    reach = min(n, HORIZON)
    wrap = 1.0 / (1.0 - POLE**n) if n < HORIZON else 1.0
    sa = sb = sc = sd = 0.0
    for step in range(reach):
        j = np.uintp(n - reach + step)
        sa, sb, sc, sd = a[j] + POLE * sa, b[j] + POLE * sb, c[j] + POLE * sc, d[j] + POLE * sd
    sa, sb, sc, sd = sa * wrap, sb * wrap, sc * wrap, sd * wrap
    for i in range(n):
        sa, sb, sc, sd = a[i] + POLE * sa, b[i] + POLE * sb, c[i] + POLE * sc, d[i] + POLE * sd
        a[i], b[i], c[i], d[i] = sa, sb, sc, sd
    sa = sb = sc = sd = 0.0
    for step in range(reach):
        j = np.uintp(reach - 1 - step)
        sa, sb, sc, sd = a[j] + POLE * sa, b[j] + POLE * sb, c[j] + POLE * sc, d[j] + POLE * sd
    sa, sb, sc, sd = sa * wrap, sb * wrap, sc * wrap, sd * wrap
    for step in range(n):
        j = np.uintp(n - 1 - step)
        sa, sb, sc, sd = a[j] + POLE * sa, b[j] + POLE * sb, c[j] + POLE * sc, d[j] + POLE * sd
        a[j], b[j], c[j], d[j] = sa, sb, sc, sd


@njit(**SERIAL)
def _sweep_columns(plane: Array, left: int, right: int, start: int, step: int) -> None:
    """One periodic first-order recursion down (``step`` 1) or up (-1) a strip of columns."""
    n = plane.shape[0] - 3
    edge = plane[start, left:right]
    power = 1.0
    for back in range(1, min(n, HORIZON)):
        power *= POLE
        row = plane[start + step * (n - back), left:right]
        for j in range(edge.size):
            edge[j] += power * row[j]
    if n < HORIZON:
        for j in range(edge.size):
            edge[j] /= 1.0 - power * POLE
    for i in range(1, n):
        before = plane[start + step * (i - 1), left:right]
        row = plane[start + step * i, left:right]
        for j in range(row.size):
            row[j] += POLE * before[j]


@njit(**SERIAL)
def _filter_strip(plane: Array, strip: int) -> tuple[int, int]:
    """Filter one strip along its columns, halo columns included. Returns its bounds."""
    left = strip * STRIP
    right = min(left + STRIP, plane.shape[1])
    _sweep_columns(plane, left, right, 1, 1)
    _sweep_columns(plane, left, right, plane.shape[0] - 3, -1)
    return left, right


@njit(parallel=True, **OPTIONS)
def prefilter(images: Array, out: Array) -> None:
    """Write the haloed spline coefficients of ``images`` ``(k, H, W)`` into ``out``."""
    channels, height, width = images.shape
    groups = (height + 3) // 4
    for task in prange(channels * groups):
        channel, top = np.int64(task) // groups, np.int64(task) % groups * 4
        plane = out[channel]
        for i in range(top, min(top + 4, height)):
            source, row = images[channel, i], plane[i + 1, 1:]
            for j in range(width):
                row[j] = GAIN * GAIN * source[j]
        _filter_four_rows(plane, top + 1)
        for i in range(top + 1, min(top + 4, height) + 1):
            plane[i, 0] = plane[i, width]
            plane[i, width + 1] = plane[i, 1]
            plane[i, width + 2] = plane[i, 2]
    strips = (width + 2) // STRIP + 1
    for task in prange(channels * strips):
        plane = out[np.int64(task) // strips]
        left, right = _filter_strip(plane, np.int64(task) % strips)
        for j in range(left, right):
            plane[0, j] = plane[height, j]
            plane[height + 1, j] = plane[1, j]
            plane[height + 2, j] = plane[2, j]


@njit(parallel=True, **OPTIONS)
def add_prefilter_adjoint(haloed: Array, out: Array) -> None:
    """Add the transpose of `prefilter`, applied to ``haloed``, to ``out``. Destroys ``haloed``."""
    channels, height, width = out.shape
    strips = (width + 2) // STRIP + 1
    for task in prange(channels * strips):
        plane, strip = haloed[np.int64(task) // strips], np.int64(task) % strips
        for j in range(strip * STRIP, min((strip + 1) * STRIP, width + 3)):
            plane[height, j] += plane[0, j]
            plane[1, j] += plane[height + 1, j]
            plane[2, j] += plane[height + 2, j]
        _filter_strip(plane, strip)
    groups = (height + 3) // 4
    for task in prange(channels * groups):
        channel, top = np.int64(task) // groups, np.int64(task) % groups * 4
        plane = haloed[channel]
        for i in range(top + 1, min(top + 4, height) + 1):
            plane[i, width] += plane[i, 0]
            plane[i, 1] += plane[i, width + 1]
            plane[i, 2] += plane[i, width + 2]
        _filter_four_rows(plane, top + 1)
        for i in range(top, min(top + 4, height)):
            target, row = out[channel, i], plane[i + 1, 1:]
            for j in range(width):
                target[j] += GAIN * GAIN * row[j]
