"""A Fourier multiplier that couples a motion's two components, on pyFFTW plans.

The motion is transformed as the one complex field ``dx + i dy``. A real symmetric symbol
``[[p, q], [q, r]]``, even in the wavenumber, then takes its spectrum ``Z`` to

    (p + r) / 2  Z(k)  +  ((p - r) / 2 + i q)  conj Z(-k).

As in `spectral`, single-threaded plans transform blocks of `BLOCK` rows or columns on Numba's
threads, and complex arrays are float64 views.
"""

from typing import NamedTuple

import numpy as np
from numba import njit, prange

from fastchill.kernels import simd
from fastchill.kernels.policy import OPTIONS, helper, inlined, watched
from fastchill.kernels.simd import LANES, Pointer, Vector, load, pointer, store
from fastchill.support.types import Array

BLOCK = LANES
ROWS, ROWS_BACK, COLUMNS, COLUMNS_BACK = range(4)
SHARED_FIELD = 3000  # points, from which threads share a motion rather than take one each


class Symbols(NamedTuple):
    """The operator ``S`` on each motion; or ``S stiffness S``, if there is a ``stiffness``."""

    values: Array  # (n, H // 2 + 1, blocks, 3, BLOCK): (p + r) / 2, (p - r) / 2 and q, over H W
    stiffness: Array  # (n or 0, H, W)
    plans: Array  # a C function and its plan for `ROWS` and so on
    planes: Array  # (teams, 2, rows, pitch), zero at first; row 0 is a guard
    scratch: Array  # a row for each worker


@inlined
def _execute(plans: Array, which: int, source: Pointer, target: Pointer) -> None:
    simd.call_address(pointer(plans)[2 * which], pointer(plans)[2 * which + 1], source, target)


@helper
def _rows(
    motions: Array, symbols: Symbols, place: tuple[int, int, int, int], stage: int, out: Array
) -> None:
    """Stage 0 transforms a block of rows, stage 3 stiffens it, and any other writes it back."""
    (_, _, height, width), pitch, (f, block, team, worker) = (
        out.shape,
        symbols.planes.shape[3],
        place,
    )
    top, area, lines = block * BLOCK, height * width, pointer(symbols.scratch[worker])
    spectra = pointer(symbols.planes[team, 0]) + (top + 1) * pitch
    if stage:
        _execute(symbols.plans, ROWS_BACK, spectra, lines)
    for i in range(top, min(top + BLOCK, height)):
        line, at = lines + (i - top) * pitch, 2 * f * area + i * width
        for j in range(0, width, LANES):
            low, high, n = line + 2 * j, line + (2 * j + LANES), width - j
            if stage == 0:
                u, v = (
                    load(pointer(motions) + (at + j), n),
                    load(pointer(motions) + (at + area + j), n),
                )
                store(low, simd.zip_low(u, v), LANES)
                store(high, simd.zip_high(u, v), LANES)
            elif stage == 3:
                factor = load(pointer(symbols.stiffness) + (at - f * area + j), n)
                store(low, load(low, LANES) * simd.zip_low(factor, factor), LANES)
                store(high, load(high, LANES) * simd.zip_high(factor, factor), LANES)
            else:
                a, b = load(low, LANES), load(high, LANES)
                store(pointer(out) + (at + j), simd.evens(a, b), n)
                store(pointer(out) + (at + area + j), simd.odds(a, b), n)
    if stage == 0 or stage == 3:
        _execute(symbols.plans, ROWS, lines, spectra)


@inlined
def _coupled(own: Vector, mirror: Vector, mean: Vector, real: Vector, imaginary: Vector) -> Vector:
    other = simd.mirrored(mirror, 0.0 - mirror)
    return mean * own + real * other + imaginary * simd.swapped(other, other)


@helper
def _filter(symbols: Symbols, place: tuple[int, int, int, int], height: int, width: int) -> float:
    """Apply the symbol to a block of columns, and transform it back. Returns twice its energy."""
    (f, block, team, worker), pitch = place, symbols.planes.shape[3]
    spectra, columns = pointer(symbols.planes[team, 1]) + pitch, pointer(symbols.scratch[worker])
    k, energy, stride = block * BLOCK, simd.splat(0.0), symbols.values.shape[2] * 3 * BLOCK
    values, left = pointer(symbols.values[f]) + block * 3 * BLOCK, 2 * (width - k)
    for i in range(height if block == 0 else 0):
        row = spectra + i * pitch
        row[2 * width], row[2 * width + 1] = row[0], row[1]
    for i in range(height):
        own, symbol = spectra + (i * pitch + 2 * k), values + min(i, height - i) * stride
        mirror = spectra + ((height - i if i else 0) * pitch + left + 2 - LANES)
        p, d = load(symbol, LANES), load(symbol + BLOCK, LANES)
        q = load(symbol + 2 * BLOCK, LANES) * (1.0 if 2 * i <= height else -1.0)
        a, b = load(own, left), load(own + LANES, left - LANES)
        low = simd.zip_low(p, p), simd.zip_low(d, d), simd.zip_low(0.0 - q, q)
        high = simd.zip_high(p, p), simd.zip_high(d, d), simd.zip_high(0.0 - q, q)
        x = _coupled(a, load(mirror, LANES), low[0], low[1], low[2])
        y = _coupled(b, load(mirror + -LANES, LANES), high[0], high[1], high[2])
        energy += a * x + b * y
        store(columns + 2 * i * LANES, x, LANES)
        store(columns + (2 * i + 1) * LANES, y, LANES)
    _execute(
        symbols.plans, COLUMNS_BACK, columns, pointer(symbols.planes[team, 0]) + (pitch + 2 * k)
    )
    return simd.total(energy)


@helper
def _stages(
    motions: Array, symbols: Symbols, step: int, worker: int, energies: Array, out: Array
) -> None:
    """A worker's share of one stage of a motion; or, if each is a team, all of its motions."""
    (count, _, height, width), workers = out.shape, len(symbols.scratch)
    stages, pitch = 7 if len(symbols.stiffness) else 4, symbols.planes.shape[3]
    team, member, members, steps = 0, worker, workers, range(step, step + 1)
    if len(symbols.planes) == workers:
        first, last = worker * count // workers, (worker + 1) * count // workers
        team, member, members, steps = worker, 0, 1, range(stages * first, stages * last)
    for own in steps:
        f, stage = divmod(own, stages)
        blocks = -(-(width if stage % 3 else height) // BLOCK)
        for block in range(member * blocks // members, (member + 1) * blocks // members):
            place = f, block, team, worker
            if stage % 3 == 1:
                at, planes = pitch + 2 * block * BLOCK, symbols.planes[team]
                _execute(symbols.plans, COLUMNS, pointer(planes) + at, pointer(planes[1]) + at)
            elif stage % 3 == 2:
                energies[f, block] = _filter(symbols, place, height, width)
            else:
                _rows(motions, symbols, place, stage + (stage == stages - 1), out)


@helper
def _half_sum(parts: Array) -> float:
    """Not summed in `multiply`, where the threads would decide the order."""
    return 0.5 * parts.sum()


@njit(parallel=True, **OPTIONS)
@watched
def multiply(motions: Array, symbols: Symbols, out: Array) -> float:
    """Apply the operator to ``motions`` ``(n, 2, H, W)``, which may be ``out``.

    Without a stiffness, returns ``motions . out / 2``, summed over the spectrum to keep its digits.
    """
    workers, energies = len(symbols.scratch), np.empty((len(out), symbols.values.shape[2]))
    steps = len(out) * (7 if len(symbols.stiffness) else 4) if len(symbols.planes) < workers else 1
    for step in range(steps):
        for worker in prange(workers):
            _stages(motions, symbols, step, np.int64(worker), energies, out)
    return _half_sum(energies)
