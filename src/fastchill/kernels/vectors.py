"""Updates of whole states, given as flat arrays.

Sums run over fixed blocks, so their bits do not depend on the number of threads.
"""

import numpy as np
from numba import njit, prange

from fastchill.kernels.policy import OPTIONS, SERIAL
from fastchill.support.types import Array

BLOCK = 4096


@njit(**SERIAL)
def _block_count(vector: Array) -> int:
    return (vector.size + BLOCK - 1) // BLOCK


@njit(**SERIAL)
def _block(vector: Array, index: int) -> Array:
    start = np.int64(index) * BLOCK
    return vector[start : start + BLOCK]


@njit(**SERIAL)
def _total(parts: Array) -> float:
    return parts.sum()


@njit(parallel=True, **OPTIONS)
def dot(first: Array, second: Array) -> float:
    """The inner product."""
    parts = np.empty(_block_count(first))
    for index in prange(parts.size):
        a, b = _block(first, index), _block(second, index)
        total = 0.0
        for i in range(a.size):
            total += a[i] * b[i]
        parts[index] = total
    return _total(parts)


@njit(parallel=True, **OPTIONS)
def add_scaled(base: Array, scale: float, step: Array, out: Array) -> None:
    """``out = base + scale * step``. ``out`` may be ``base``."""
    for index in prange(_block_count(out)):
        b, s, o = _block(base, index), _block(step, index), _block(out, index)
        # A loop that may read what it writes under another name is not vectorised.
        if b.ctypes.data == o.ctypes.data:
            for i in range(o.size):
                o[i] += scale * s[i]
        else:
            for i in range(o.size):
                o[i] = b[i] + scale * s[i]


@njit(parallel=True, **OPTIONS)
def scaled(vector: Array, scale: float, out: Array) -> None:
    """``out = scale * vector``."""
    for i in prange(out.size):
        out[i] = scale * vector[i]


@njit(parallel=True, **OPTIONS)
def add_then_dot(vector: Array, scale: float, step: Array, other: Array) -> float:
    """``vector += scale * step``; returns the new ``vector . other``."""
    parts = np.empty(_block_count(vector))
    for index in prange(parts.size):
        v, s, o = _block(vector, index), _block(step, index), _block(other, index)
        total = 0.0
        for i in range(v.size):
            v[i] += scale * s[i]
            total += v[i] * o[i]
        parts[index] = total
    return _total(parts)


@njit(parallel=True, **OPTIONS)
def advance(solution: Array, length: float, direction: Array, keep: float, fresh: Array) -> None:
    """``solution += length * direction``, then ``direction = keep * direction + fresh``."""
    for i in prange(solution.size):
        solution[i] += length * direction[i]
        direction[i] = keep * direction[i] + fresh[i]


@njit(parallel=True, **OPTIONS)
def leapfrog(
    position: Array,
    velocity: Array,
    gradient: Array,
    acceleration: Array,
    kick: float,
    drift: float,
) -> float:
    """Kick the velocity against ``acceleration``, the preconditioned gradient, then drift.

    Returns the kinetic energy gained, ``-kick * gradient . (old + new velocity) / 2``.
    """
    parts = np.empty(_block_count(position))
    for index in prange(parts.size):
        x, v = _block(position, index), _block(velocity, index)
        g, a = _block(gradient, index), _block(acceleration, index)
        work = 0.0
        for i in range(x.size):
            kicked = v[i] - kick * a[i]
            work += g[i] * (v[i] + kicked)
            v[i] = kicked
            x[i] += drift * kicked
        parts[index] = work
    return -0.5 * kick * _total(parts)
