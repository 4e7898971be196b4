"""Standard normal numbers, in parallel, with the same bits on any number of threads.

NumPy's generators fill an array on one core, which would bound the speed-up of a large scene. Here
each pair of values depends only on a key and its place: SplitMix64 (Steele, Lea and Flood, 2014)
gives the bits, and Box and Muller's transform the values. Its logarithm, sine and cosine are series
summed to rounding, because calls to the C library do not vectorise.
"""

import math

import numpy as np
from numba import njit, prange

from fastchill.kernels.policy import OPTIONS, helper, inlined
from fastchill.support.types import Array

PAIRS = 512  # in a task
_LOG = tuple(2 / n for n in range(21, 0, -2))
_SINE = tuple((-1) ** (n // 2) / math.factorial(n) for n in range(21, 0, -2))
_COSINE = tuple((-1) ** (n // 2) / math.factorial(n) for n in range(20, -1, -2))
_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))


@inlined
def _bits(key: np.uint64, place: int) -> np.uint64:
    z = key + np.uint64(place) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inlined
def _uniform(bits: np.uint64) -> float:
    """Strictly between 0 and 1, from the upper 52 bits."""
    return np.uint64(bits >> np.uint64(12) | np.uint64(1023 << 52)).view(np.float64) - (
        1 - 2.0**-53
    )


@inlined
def _series(c: tuple[float, ...], x: float) -> float:
    """Eleven terms, highest first, written out so that the caller's loop is the innermost."""
    head = ((((c[0] * x + c[1]) * x + c[2]) * x + c[3]) * x + c[4]) * x + c[5]
    return ((((head * x + c[6]) * x + c[7]) * x + c[8]) * x + c[9]) * x + c[10]


@inlined
def _log(x: float) -> float:
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    near_one = np.int64(bits - (exponent << 52)).view(np.float64)
    ratio = (near_one - 1.0) / (near_one + 1.0)
    return np.int32(exponent) * math.log(2.0) + ratio * _series(_LOG, ratio * ratio)


@helper
def _fill_pairs(key: np.uint64, start: int, out: Array) -> None:
    for pair in range(out.size // 2):
        turn = _bits(key, start + 2 * pair + 1)
        radius = np.sqrt(-2.0 * _log(_uniform(_bits(key, start + 2 * pair))))
        # Half a circle keeps the series short; the lowest bit chooses which half.
        radius, angle = -radius if turn & np.uint64(1) else radius, np.pi * (_uniform(turn) - 0.5)
        out[2 * pair] = radius * _series(_COSINE, angle * angle)
        out[2 * pair + 1] = radius * angle * _series(_SINE, angle * angle)


@njit(parallel=True, **OPTIONS)
def fill(key: np.uint64, out: Array) -> None:
    """Fill the flat array ``out``."""
    for task in prange(-(-out.size // (2 * PAIRS))):
        start = np.int64(task) * 2 * PAIRS
        _fill_pairs(key, start, out[start : start + 2 * PAIRS])
    if out.size % 2:
        last = np.empty(2)
        _fill_pairs(key, out.size - 1, last)
        out[-1] = last[0]


def standard_normal(generator: np.random.Generator, out: Array) -> Array:
    """Fill the contiguous array ``out`` with a key from ``generator``, and return it."""
    fill(generator.integers(2**64, dtype=np.uint64), out.reshape(-1))
    return out
