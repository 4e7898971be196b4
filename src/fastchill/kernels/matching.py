"""Passes over the pixels of a match: the light, and values at the landings of a motion.

``light`` is ``(k, 2, DEGREES, DEGREES)``, for the polynomials ``rows`` and ``columns``.
"""

import numpy as np
from numba import njit, prange

from fastchill.kernels import simd
from fastchill.kernels.cells import DEGREES, along_row, polynomial
from fastchill.kernels.formulas import single
from fastchill.kernels.policy import OPTIONS, helper, inlined, watching
from fastchill.kernels.simd import LANES, Vector, fetch, load, pointer, put, splat, where_less
from fastchill.support.types import Array

MOST_GAIN, FARTHEST = 1.8, 1e9
watched = watching("cells")


@inlined
def _least(a: Vector, b: Vector) -> Vector:
    return where_less(b, a, b, a)


@inlined
def _most(a: Vector, b: Vector) -> Vector:
    return where_less(a, b, b, a)


@helper
def _relight_row(
    unlit: Array,
    seen: Array,
    limits: Array,
    light: Array,
    rows: Array,
    columns: Array,
    i: int,
    lit: Array,
    out: Array,
) -> None:
    (channels, height, width), size = unlit.shape, unlit.size
    for c in range(channels):
        offsets = along_row(pointer(light) + 2 * c * DEGREES**2, rows, i)
        gains = along_row(pointer(light) + (2 * c + 1) * DEGREES**2, rows, i)
        low, high, start = splat(limits[c, 0]), splat(limits[c, 1]), (c * height + i) * width
        is_clipped = limits[c, 0] > -np.inf or limits[c, 1] < np.inf
        for j in range(0, width, LANES):
            at, n = pointer(out) + (start + j), width - j
            x, y = fetch(pointer(unlit) + (start + j), n), fetch(at + 3 * size, n)
            gain = _most(_least(polynomial(gains, columns, j), splat(MOST_GAIN)), splat(-MOST_GAIN))
            one = fetch(pointer(seen) + (start + j), n) / (1.0 + 0.5 * gain)
            new = x - (gain * x + polynomial(offsets, columns, j)) * one
            if is_clipped:
                value = where_less(low, x, new, _least(new, y))
                value = _least(_most(where_less(x, high, value, _most(value, y)), low), high)
                moved = one * (value - new) * (value - new)
                new, one = (
                    where_less(splat(0.0), moved, value, new),
                    where_less(splat(0.0), moved, splat(0.0), one),
                )
            put(pointer(lit) + (start + j), new, n)
            put(at, one, n)
            put(at + size, 0.5 * (x + y) * one, n)
            put(at + 2 * size, y - new, n)


@njit(parallel=True, **OPTIONS)
@watched
def relight(
    unlit: Array,
    seen: Array,
    limits: Array,
    light: Array,
    rows: Array,
    columns: Array,
    lit: Array,
    out: Array,
) -> None:
    """Write ``lit = ((1 - g/2) unlit - o) / (1 + g/2)`` where ``seen``, within the ``limits``.

    The light gives the offset ``o`` and the gain ``g``, and ``out[3]`` is the warped image. A value
    at one of its channel's two limits stands for any beyond, and takes that which is nearest to the
    image. ``out[:3]`` get the slopes of the image less ``lit`` in ``o`` and ``g``, and then itself.
    """
    for i in prange(unlit.shape[1]):
        _relight_row(unlit, seen, limits, light, rows, columns, np.int64(i), lit, out)


@inlined
def _around(position: Vector, period: int) -> tuple[Vector, Vector, Vector]:
    """The points of a periodic axis on either side, and the share of the second."""
    position = where_less(position * position, splat(FARTHEST**2), position, splat(0.0))
    whole = simd.floor(position)
    first = whole - period * simd.floor((whole + 0.5) * (1.0 / period))
    return first, where_less(first, splat(period - 1.0), first + 1.0, splat(0.0)), position - whole


@helper
def _landings_row(values: Array, motion: Array, i: int, out: Array) -> None:
    (channels, rows, columns), (_, height, width) = values.shape, out.shape
    dx = pointer(motion) + i * motion.shape[2]
    dy = dx + motion.shape[1] * motion.shape[2]
    for j in range(0, width, LANES):
        left, right, s = _around(fetch(dx + j, width - j) + (simd.ramp() + j), columns)
        above, below, t = _around(fetch(dy + j, width - j) + i, rows)
        above, below = above * columns, below * columns
        corner, beside = above + left, below + right
        at, last = np.int64(simd.first(corner)), np.int64(simd.first(beside))
        # Most neighbours land side by side, and off the seam.
        is_even = not (
            simd.nonzero(corner - simd.ramp() - at) | simd.nonzero(beside - corner - columns - 1)
        )
        for c in range(channels):
            plane = pointer(values) + c * rows * columns
            if is_even:
                a, b = load(plane + at, LANES), load(plane + (at + columns), LANES)
                x, y = load(plane + (at + 1), LANES), load(plane + last, LANES)
            else:
                a, b = simd.pick(plane, corner), simd.pick(plane, below + left)
                x, y = simd.pick(plane, above + right), simd.pick(plane, beside)
            top, low = a + s * (x - a), b + s * (y - b)
            put(pointer(out) + ((c * height + i) * width + j), top + t * (low - top), width - j)


@njit(parallel=True, **OPTIONS)
@watched
def at_landings(values: Array, motion: Array, out: Array) -> None:
    """Interpolate the periodic ``values`` ``(k, H, W)`` linearly at ``p + motion(p)``."""
    for i in prange(out.shape[1]):
        _landings_row(values, motion, np.int64(i), out)


@helper
def _change_row(
    slopes: Array, motions: Array, light: Array, rows: Array, columns: Array, i: int, out: Array
) -> None:
    (channels, height, width), size = out.shape, out.size
    for c in range(channels):
        offsets = along_row(pointer(light) + 2 * c * DEGREES**2, rows, i)
        gains = along_row(pointer(light) + (2 * c + 1) * DEGREES**2, rows, i)
        u = pointer(motions) + (c * len(motions) // channels * 2 * height + i) * width
        for j in range(0, width, LANES):
            n, place = width - j, (c * height + i) * width + j
            at = pointer(slopes) + place
            total = fetch(at, n) * fetch(u + j, n)
            total += fetch(at + size, n) * fetch(u + (j + height * width), n)
            total += fetch(at + 2 * size, n) * polynomial(offsets, columns, j)
            put(
                pointer(out) + place,
                total + fetch(at + 3 * size, n) * polynomial(gains, columns, j),
                n,
            )


@njit(parallel=True, **OPTIONS)
@watched
def residual_change(
    slopes: Array, motions: Array, light: Array, rows: Array, columns: Array, out: Array
) -> None:
    """That for a change of each pair's motion and of the light, given the four ``slopes``."""
    for i in prange(out.shape[1]):
        _change_row(slopes, motions, light, rows, columns, np.int64(i), out)


def landed(values: Array, motion: Array, window: tuple[int, ...]) -> Array:
    """`at_landings` of the top-left ``window``, in single precision."""
    at_landings(single(values), single(motion), out := np.empty((len(values), *window), np.float32))
    return out
