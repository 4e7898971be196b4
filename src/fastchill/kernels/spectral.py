"""A Fourier multiplier whose pyFFTW plans run on Numba's own threads.

FFTW's threads would fight Numba's spinning ones for the cores, and a serial FFT would leave the
cores idle. So each worker owns small single-threaded plans, and executes them from
inside the parallel loop, on blocks that fit its cache. Two real rows share one complex transform.

Complex arrays are passed as float64 views. ``executes`` ``(workers, 4, 4)`` holds each worker's
plans: rows forward, columns forward, columns back, rows back. Each is the address of a C function
and its three arguments.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, prange, types
from numba.extending import intrinsic

from fastchill.arrays import Array
from fastchill.kernels.policy import OPTIONS, SERIAL

Work = tuple[Array, Array, tuple[int, int, int, int], int, int]
"""A worker's buffer and executes, the block sizes, its place in its team and the team's size."""


@intrinsic
def _call_address(typing: Any, function: Any, a: Any, b: Any, c: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer] * 3).as_pointer()
        values = [builder.inttoptr(argument, pointer) for argument in arguments[1:]]
        builder.call(builder.inttoptr(arguments[0], kind), values)

    return types.void(*[types.uintp] * 4), generate


@njit(**SERIAL)
def _call(plan: Array) -> None:
    _call_address(plan[0], plan[1], plan[2], plan[3])


@njit(**SERIAL)
def _pack(upper: Array, lower: Array, centre: float, out: Array) -> None:
    for j in range(upper.size):
        out[2 * j], out[2 * j + 1] = upper[j] - centre, lower[j] - centre


@njit(**SERIAL)
def _unpack(packed: Array, upper: Array, lower: Array) -> None:
    for j in range(lower.size):
        lower[j] = packed[2 * j + 1]
    for j in range(upper.size):
        upper[j] = packed[2 * j]


@njit(**SERIAL)
def _separate(packed: Array, width: int, upper: Array, lower: Array) -> None:
    """Twice the half spectra of two real rows, from ``Z = A + iB``: ``2A = Z(q) + conj Z(-q)``."""
    packed[2 * width], packed[2 * width + 1] = packed[0], packed[1]
    for j in range(width // 2 + 1):
        k = np.uintp(2 * (width - j))
        a, b, c, d = packed[2 * j], packed[2 * j + 1], packed[k], packed[k + np.uintp(1)]
        upper[2 * j], upper[2 * j + 1] = a + c, b - d
        lower[2 * j], lower[2 * j + 1] = b + d, c - a


@njit(**SERIAL)
def _join(upper: Array, lower: Array, width: int, packed: Array) -> None:
    """The spectrum of ``upper + i lower``, from their half spectra."""
    for j in range(width // 2 + 1):
        k = np.uintp(2 * (width - j))
        packed[k] = upper[2 * j] + lower[2 * j + 1]
        packed[k + np.uintp(1)] = lower[2 * j] - upper[2 * j + 1]
    for j in range(width // 2 + 1):
        packed[2 * j] = upper[2 * j] - lower[2 * j + 1]
        packed[2 * j + 1] = upper[2 * j + 1] + lower[2 * j]


@njit(**SERIAL)
def _copy(source: Array, target: Array) -> None:
    for j in range(min(source.size, target.size)):
        target[j] = source[j]


@njit(**SERIAL)
def _filter(spectrum: Array, symbol: Array, mirrored: Array, out: Array) -> float:
    energy = 0.0
    for j in range(symbol.size):
        real, imaginary = spectrum[2 * j], spectrum[2 * j + 1]
        energy += mirrored[j] * symbol[j] * (real * real + imaginary * imaginary)
        out[2 * j], out[2 * j + 1] = symbol[j] * real, symbol[j] * imaginary
    return energy


@njit(**SERIAL)
def _share(total: int, block: int, member: int, members: int) -> range:
    """The starts of the blocks that fall to one ``member`` of a team."""
    blocks, index = (total + block - 1) // block, np.int64(member)
    return range(index * blocks // members * block, (index + 1) * blocks // members * block, block)


@njit(**SERIAL)
def _halves(buffer: Array, rows: int, pitch: int) -> tuple[Array, Array]:
    both = buffer[: 2 * rows * pitch].reshape(2, rows, pitch)
    return both[0], both[1]


@njit(**SERIAL)
def _rows_forward(field: Array, centre: float, work: Work, middle: Array) -> None:
    buffer, executes, (block, pitch, _, _), member, members = work
    height, width = field.shape
    source, target = _halves(buffer, block, pitch)
    for start in _share((height + 1) // 2, block, member, members):
        count = min(block, (height + 1) // 2 - start)
        for pair in range(count):
            i = 2 * (start + pair)
            _pack(field[i], field[min(i + 1, height - 1)], centre, source[pair])
        _call(executes[0])
        for pair in range(count):
            i = 2 * (start + pair)
            _separate(target[pair], width, middle[i], middle[i + 1])


@njit(**SERIAL)
def _filter_columns(
    symbol: Array, mirrored: Array, work: Work, middle: Array, energies: Array
) -> None:
    buffer, executes, (_, _, block, pitch), member, members = work
    height, total = len(middle) - 1, symbol.shape[1]
    source, target = _halves(buffer, height, pitch)
    for start in _share(total, block, member, members):
        stop = min(start + block, total)
        for i in range(height):
            _copy(middle[i, 2 * start : 2 * stop], source[i])
        _call(executes[1])
        for i in range(height):
            factors = symbol[min(i, height - i), start:stop]
            energies[start // block] += _filter(target[i], factors, mirrored[start:stop], source[i])
        _call(executes[2])
        for i in range(height):
            _copy(target[i], middle[i, 2 * start : 2 * stop])


@njit(**SERIAL)
def _rows_back(middle: Array, work: Work, out: Array) -> None:
    buffer, executes, (block, pitch, _, _), member, members = work
    height, width = out.shape
    source, target = _halves(buffer, block, pitch)
    for start in _share((height + 1) // 2, block, member, members):
        count = min(block, (height + 1) // 2 - start)
        for pair in range(count):
            i = 2 * (start + pair)
            _join(middle[i], middle[min(i + 1, height - 1)], width, source[pair])
        _call(executes[3])
        for pair in range(count):
            i = 2 * (start + pair)
            _unpack(target[pair], out[i], out[min(i + 1, height - 1)])


@njit(parallel=True, **OPTIONS)
def multiply(
    fields: Array,
    centre: Array,
    symbol: Array,
    mirrored: Array,
    buffers: Array,
    executes: Array,
    blocks: tuple[int, int, int, int],
    middle: Array,
    out: Array,
) -> Array:
    """Write ``IDFT(2 symbol DFT(fields - centre))``, unnormalised, into ``out`` ``(n, H, W)``.

    ``symbol`` is ``(n, H // 2 + 1, W // 2 + 1)``, and ``mirrored`` says how many columns each of
    its own stands for. ``buffers`` has a row per worker, with its plans' input and then their
    output. ``blocks`` gives the length and pitch of a block of rows, then of columns. ``middle``
    ``(teams, H + 1, ...)`` holds half spectra: with one per worker each takes whole fields, and
    with just one they share each field.

    Returns ``4 symbol |DFT|^2`` summed by block: positive terms, which keep the digits that a dot
    product on the grid would cancel.
    """
    count, workers = len(fields), len(buffers)
    energies = np.empty((count, (symbol.shape[2] + blocks[2] - 1) // blocks[2]))
    energies.fill(0.0)
    if len(middle) == workers:
        for w in prange(workers):
            work = (buffers[w], executes[w], blocks, np.int64(0), np.int64(1))
            for f in _share(count, 1, w, workers):
                _rows_forward(fields[f], centre[f], work, middle[w])
                _filter_columns(symbol[f], mirrored, work, middle[w], energies[f])
                _rows_back(middle[w], work, out[f])
        return energies
    for f in range(count):
        for stage in range(3):
            for w in prange(workers):
                work = (buffers[w], executes[w], blocks, np.int64(w), workers)
                if stage == 0:
                    _rows_forward(fields[f], centre[f], work, middle[0])
                elif stage == 1:
                    _filter_columns(symbol[f], mirrored, work, middle[0], energies[f])
                else:
                    _rows_back(middle[0], work, out[f])
    return energies
