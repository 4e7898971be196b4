"""The first image in the light of the second.

``light`` is ``(k, 2, DEGREES, DEGREES)``, for the polynomials ``rows`` and ``columns``.
"""

import numpy as np
from numba import njit, prange

from fastchill.kernels.cells import DEGREES, along_row, polynomial
from fastchill.kernels.policy import OPTIONS, helper, inlined, watching
from fastchill.kernels.simd import LANES, Vector, fetch, pointer, put, splat, where_less
from fastchill.support.types import Array

MOST_GAIN = 1.8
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
