"""Finding single pixels that stand far out from their neighbours."""

import numpy as np
from numba import njit, prange

from fastchill.kernels import simd
from fastchill.kernels.policy import OPTIONS, helper, inlined, watched
from fastchill.kernels.simd import LANES, Vector, load, pointer, splat, store, where_less
from fastchill.support.types import Array

SPIKE = 2.0  # times the range of its neighbours


@inlined
def _ordered(a: Vector, b: Vector) -> tuple[Vector, Vector]:
    return where_less(a, b, a, b), where_less(a, b, b, a)


@inlined
def _sorted_four(values: tuple[Vector, ...]) -> tuple[Vector, ...]:
    (a, b), (c, d) = _ordered(values[0], values[1]), _ordered(values[2], values[3])
    (a, c), (b, d) = _ordered(a, c), _ordered(b, d)
    b, c = _ordered(b, c)
    return a, b, c, d


@inlined
def _merged(low: tuple[Vector, ...], high: tuple[Vector, ...]) -> tuple[Vector, ...]:
    """The last steps of Batcher's odd-even merge sort, which has no branch."""
    (a, e), (b, f) = _ordered(low[0], high[0]), _ordered(low[1], high[1])
    (c, g), (d, h) = _ordered(low[2], high[2]), _ordered(low[3], high[3])
    (c, e), (d, f) = _ordered(c, e), _ordered(d, f)
    (b, c), (d, e), (f, g) = _ordered(b, c), _ordered(d, e), _ordered(f, g)
    return a, b, c, d, e, f, g, h


@inlined
def _nth(values: tuple[Vector, ...], place: Vector) -> Vector:
    """At the whole part of that ``place``."""
    out = values[0]
    for n in range(1, len(values)):
        out = where_less(place, splat(n), out, values[n])
    return out


@inlined
def _seen(source: simd.Pointer, count: int) -> Vector:
    """With the gaps last in order."""
    value = load(source, count)
    return where_less(value, splat(np.inf), value, splat(np.inf))


@helper
def _along_row(
    image: Array, i: int, step: int, usual: tuple[float, float, float], found: Array, spreads: Array
) -> None:
    width, pitch, zero, one = found.shape[1], image.shape[1], splat(0.0), splat(1.0)
    for j in range(0, width, LANES):
        a, n = pointer(image) + (i * step * pitch + j), width - j
        b, c = a + pitch, a + 2 * pitch
        low = _sorted_four((_seen(a, n), _seen(a + 1, n), _seen(a + 2, n), _seen(b, n)))
        high = _sorted_four((_seen(c, n), _seen(c + 1, n), _seen(c + 2, n), _seen(b + 2, n)))
        near, count = _merged(low, high), zero
        for value in near:
            count += where_less(value, splat(np.inf), one, zero)
        middle = 0.5 * (_nth(near, 0.5 * (count - 1.0)) + _nth(near, 0.5 * count))
        spread = where_less(count, splat(3.0), zero, _nth(near, count - 2.0) - near[1])
        if len(spreads):
            store(pointer(spreads) + (i * width + j), spread, n)
        miss = load(b + 1, n) - where_less(count, splat(3.0), splat(usual[1]), middle)
        limit = where_less(count, splat(3.0), splat(usual[2]), _ordered(spread, splat(usual[0]))[1])
        is_spike = where_less(SPIKE * limit, _ordered(miss, 0.0 - miss)[1], one, zero)
        store(pointer(found) + (i * width + j), is_spike, n)


@njit(parallel=True, **OPTIONS)
@watched
def find(
    image: Array, step: int, usual: tuple[float, float, float], found: Array, spreads: Array
) -> None:
    """Mark the spikes in rows ``step`` apart of an ``image`` that has a rim of NaN.

    A pixel is judged by the median of its seen neighbours, and by their range less the two
    extremes, which goes to ``spreads`` unless that is empty. ``usual`` holds the least such range,
    and then the centre and the range for pixels with fewer than three neighbours.
    """
    for i in prange(len(found)):
        _along_row(image, np.int64(i), step, usual, found, spreads)
