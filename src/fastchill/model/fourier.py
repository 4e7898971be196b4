"""Fourier multipliers on reused pyFFTW plans."""

import ctypes
import threading
from functools import cached_property

import numba
import numpy as np
import pyfftw

from fastchill.arrays import Array
from fastchill.kernels import spectral

BLOCK_POINTS = 18000  # complex values per transform call: input and output fit a core's cache
LEAST_COLUMNS = 8
SMALL_FIELD = 2**16  # pixels; below this, sharing a field costs more than it saves
_planner_lock = threading.Lock()


def fast_size(least: int) -> int:
    """The smallest length from ``least`` up that FFTW handles well without measuring."""
    # Factors of 3 are slow in FFTW's unmeasured plans, which long rows make up for in memory.
    odd_parts = (1, 5, 7, 25) if least <= 1024 else (1, 3, 5, 7, 15, 25, 35)
    return min(odd << (-(-least // odd) - 1).bit_length() for odd in odd_parts)


def _block_length(transforms: int, length: int) -> int:
    """Transforms per block. The count of blocks is a power of two, which threads share evenly."""
    blocks = 1 << (transforms * length // BLOCK_POINTS).bit_length()
    return -(-transforms // blocks)


def _pitch(length: int) -> int:
    """Room for ``length`` + 1 values. Power-of-two pitches share cache sets, and cost threefold."""
    return (length + 2) // 4 * 4 + 2


def _native_call(plan: pyfftw.FFTW) -> list[int] | None:
    """The C function and arguments with which ``plan`` executes: pyFFTW's ``fftw_exe``.

    pyFFTW offers these to Cython only, so they are read from the object, whose fields its
    ``pyfftw.pxd`` declares. ``None`` means that the four fields that can be checked are elsewhere.
    """
    start = object.__basicsize__
    if type(plan).__basicsize__ < start + 10 * ctypes.sizeof(ctypes.c_size_t):
        return None
    _, _, execute, _, _, handle, *arrays = (ctypes.c_size_t * 10).from_address(id(plan) + start)
    source, target = plan.input_array, plan.output_array
    is_known = arrays == [id(source), source.ctypes.data, id(target), target.ctypes.data]
    return [execute, handle, source.ctypes.data, target.ctypes.data] if is_known else None


class _Workers:
    """Each worker's plans and buffers, as `spectral.multiply` takes them."""

    def __init__(self, shape: tuple[int, ...], threads: int) -> None:
        count, height, width = shape
        row_pairs, half_columns = (height + 1) // 2, width // 2 + 1
        row_block = _block_length(row_pairs, width)
        column_block = max(_block_length(half_columns, height), LEAST_COLUMNS)
        is_small = height * width < SMALL_FIELD
        workers = min(threads, count if is_small else -(-row_pairs // row_block))
        shapes = (2, row_block, _pitch(width)), (2, height, _pitch(column_block))
        buffer = pyfftw.zeros_aligned((workers, max(np.prod(s) for s in shapes)), complex)
        rows, columns = (buffer[:, : np.prod(s)].reshape(workers, *s) for s in shapes)
        self.buffers = buffer.view(float)
        self.middle = np.zeros((workers if is_small else 1, height + 1, 2 * _pitch(half_columns)))
        self.blocks = (row_block, 2 * shapes[0][2], column_block, 2 * shapes[1][2])
        with _planner_lock:
            # Measured plans, and wisdom left by other code, would change the bits between runs.
            wisdom = pyfftw.export_wisdom()
            pyfftw.forget_wisdom()
            self._plans = [
                [
                    pyfftw.FFTW(*buffers, (axis,), direction, ("FFTW_ESTIMATE",), 1)
                    for buffers, axis, direction in (
                        (along[..., :width], 1, "FFTW_FORWARD"),
                        (across[..., :column_block], 0, "FFTW_FORWARD"),
                        (across[..., :column_block], 0, "FFTW_BACKWARD"),
                        (along[..., :width], 1, "FFTW_BACKWARD"),
                    )
                ]
                for along, across in zip(rows, columns, strict=True)
            ]
            pyfftw.import_wisdom(wisdom)
        self._callbacks: list[object] = []
        calls = [[_native_call(p) or self._callback(p) for p in plans] for plans in self._plans]
        self.executes = np.array(calls, np.uintp)

    def _callback(self, plan: pyfftw.FFTW) -> list[int]:
        """A call that goes through Python, and so waits for the GIL."""
        function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(lambda *_: plan.execute())
        self._callbacks.append(function)
        return [ctypes.cast(function, ctypes.c_void_p).value or 0, 0, 0, 0]


class Plans(threading.local):
    """The transforms of a stack of ``shape`` ``(fields, H, W)``, made once in each thread."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self._by_threads: dict[int, _Workers] = {}

    def workers(self) -> _Workers:
        """The plans for the calling thread's share of the cores."""
        threads = numba.get_num_threads()
        if threads not in self._by_threads:
            self._by_threads = {threads: _Workers(self.shape, threads)}
        return self._by_threads[threads]

    @cached_property
    def mirrored(self) -> Array:
        """How many columns of the full spectrum each column of the half spectrum stands for."""
        frequency = np.fft.rfftfreq(self.shape[2])
        return np.where((frequency == 0) | np.isclose(frequency, 0.5, 0, 1e-12), 1.0, 2.0)


class Multiplier:
    """A symmetric operator that scales each field's spectrum by a symbol.

    The symbol is even along both axes, so one quadrant gives it: ``(n, H // 2 + 1, W // 2 + 1)``.
    """

    def __init__(self, plans: Plans, symbol: Array) -> None:
        self._plans = plans
        self._symbol = symbol / (2 * np.prod(plans.shape[1:]))
        self._origin = np.zeros(len(symbol))

    def apply(self, fields: Array, out: Array, centre: Array | None = None) -> float:
        """Write the operator applied to ``f = fields - centre``; return ``f . out / 2``."""
        workers = self._plans.workers()
        energies = spectral.multiply(
            fields,
            self._origin if centre is None else centre,
            self._symbol,
            self._plans.mirrored,
            workers.buffers,
            workers.executes,
            workers.blocks,
            workers.middle,
            out,
        )
        return 0.25 * float(energies.sum())
