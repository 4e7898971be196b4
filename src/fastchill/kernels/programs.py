"""Running a formula's program over stacks of planes, a short run of one row at a time.

Its intermediate values stay in *registers*, which fit the first cache. An *operand* is a row of
integers: an address, a place in `KINDS`, and the strides in bytes along `AXES` axes.
"""

import numpy as np
from numba import njit, prange

from fastchill.kernels import simd
from fastchill.kernels.operations import UNROLLED, operate
from fastchill.kernels.policy import OPTIONS, helper, inlined, watching
from fastchill.kernels.simd import LANES, WIDE, Pointer, at_address, load_singles, pointer, store
from fastchill.support.types import Array

KINDS = (np.float32, np.float64, np.int8)
AXES, RUN, GROUP = 4, 512, UNROLLED * WIDE
TASK = 8192  # values; sums are taken by task, so their bits do not depend on the threads


@inlined
def _copy(source: Pointer, target: Pointer, count: int, outer: Pointer) -> None:
    """``outer`` is whichever is not a register. Its next run is fetched meanwhile."""
    whole = count - count % GROUP
    for j in range(0, whole, GROUP):
        for n in (0, WIDE, 2 * WIDE, 3 * WIDE):
            simd.prefetch(outer + (j + n + RUN))
            store(target + (j + n), load_singles(source + (j + n), WIDE), WIDE)
    for j in range(whole, count, WIDE):
        store(target + j, load_singles(source + j, count - j), count - j)


@helper
def _load(source: Pointer, register: Pointer, count: int) -> None:
    _copy(source, register, count, source)


@helper
def _save(register: Pointer, target: Pointer, count: int) -> None:
    _copy(register, target, count, target)


@inlined
def _fill(target: Pointer, value: float, count: int) -> None:
    for j in range(0, count, WIDE):
        store(target + j, simd.singles(value), WIDE)


@inlined
def _address(operand: Pointer, a: int, b: int, i: int, j: int) -> int:
    return operand[0] + a * operand[2] + b * operand[3] + i * operand[4] + j * operand[5]


@inlined
def _read(kind: int, address: int, count: int, target: Pointer) -> None:
    if kind == 0:
        _load(at_address(address, np.float32), target, count)
    elif kind == 1:
        _load(at_address(address, np.float64), target, count)
    else:
        _load(at_address(address, np.int8), target, count)


@inlined
def _write(kind: int, address: int, count: int, source: Pointer) -> None:
    if kind == 0:
        _save(source, at_address(address, np.float32), count)
    elif kind == 1:
        _save(source, at_address(address, np.float64), count)
    else:
        _save(source, at_address(address, np.int8), count)


@inlined
def _sum(source: Pointer, count: int) -> float:
    even = odd = simd.splat(0.0)
    for j in range(0, count, WIDE):
        even += simd.load(source + j, count - j)
        odd += simd.load(source + (j + LANES), count - j - LANES)
    return simd.total(even + odd)


@helper
def _run_rows(
    steps: Array,
    results: Array,
    numbers: Array,
    operands: Array,
    place: tuple[int, int, int, int, int],
    work: Array,
    sums: Array,
) -> None:
    (a, b, top, bottom, width), registers = place, simd.aligned(work)
    inputs, table = len(operands) - (0 if len(sums) else len(results)), pointer(operands)
    for n in range(len(numbers)):
        _fill(registers + n * RUN, numbers[n], RUN)
    program, places, totals = pointer(steps), pointer(results), pointer(sums)
    for i in range(top, bottom):
        for j in range(0, width, RUN):
            count = min(width - j, RUN)
            for n in range(inputs):
                operand, target = table + n * (2 + AXES), registers + (len(numbers) + n) * RUN
                if operand[4] or operand[5] or (i == top and j == 0):
                    address = _address(operand, a, b, i, j)
                    _read(operand[1], address, count if operand[5] else 1, target)
                    _fill(target, target[0], 0 if operand[5] else count)
            for n in range(len(steps)):
                step = program + 5 * n
                x, y, z = registers + step[2], registers + step[3], registers + step[4]
                operate(step[0], registers + step[1], x, y, z, (count + GROUP - 1) // GROUP)
            for n in range(len(results)):
                source, operand = registers + places[n], table + (inputs + n) * (2 + AXES)
                if len(sums):
                    totals[n] += _sum(source, count)
                else:
                    _write(operand[1], _address(operand, a, b, i, j), count, source)


@helper
def _by_plane(sums: Array, bands: int) -> Array:
    out = np.zeros((sums.shape[1], len(sums) // bands))
    for task in range(len(sums)):
        for n in range(len(out)):
            out[n, task // bands] += sums[task, n]
    return out


@njit(parallel=True, **OPTIONS)
@watching("operations")
def run(
    steps: Array,
    results: Array,
    registers: int,
    numbers: Array,
    operands: Array,
    shape: tuple[int, int, int, int],
    is_summed: bool,
) -> Array:
    """Each of the ``steps`` is an operation, and the offsets of its target and its arguments.

    The first registers hold the ``numbers``, and the next the ``operands``. The ``results`` are
    summed over each plane, or else written to the last operands.
    """
    outer, inner, height, width = shape
    bands = max(min(height * width // TASK, height), 1)
    sums = np.empty((outer * inner * bands, len(results) if is_summed else 0))
    for task in prange(len(sums)):
        plane, band = divmod(np.int64(task), bands)
        top, bottom = band * height // bands, (band + 1) * height // bands
        own = np.zeros(sums.shape[1])
        work = np.empty(registers * RUN + WIDE, np.float32)
        place = plane // inner, plane % inner, top, bottom, width
        _run_rows(steps, results, numbers, operands, place, work, own)
        for n in range(len(own)):
            sums[task, n] = own[n]
    return _by_plane(sums, bands)
