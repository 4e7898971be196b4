"""A stiffer prior on the motion's divergence.

Air is nearly non-divergent, and apparent divergence is mostly growth and decay taken for motion.
With ``D`` the divergence between each four points and ``P`` the fBm's precision, the motion's is

    P (I + (ratio - 1) D' (D D')^-1 D),

which is ``ratio`` times as stiff on each wave's divergent part, and the same on the rest.
"""

import threading
from collections.abc import Sequence
from functools import lru_cache

import numba
import numpy as np
import pyfftw

from fastchill.kernels import motion_spectral
from fastchill.kernels.motion_spectral import BLOCK, SHARED_FIELD, Symbols
from fastchill.model.fourier import Multiplier, Native, block, odd_lines
from fastchill.support.types import Array


def divergence_symbols(
    rows: Array, columns: Array, spacing: Sequence[float]
) -> tuple[Array, Array]:
    """What the divergence multiplies dx and dy by, but for a phase, at cycles per point."""
    y, x = np.pi * rows[:, None], np.pi * columns
    return 4 * np.sin(x) * np.cos(y) / spacing[1], 4 * np.sin(y) * np.cos(x) / spacing[0]


@lru_cache(maxsize=16)
def _divergent_part(grid: tuple[int, int], spacing: tuple[float, float]) -> Array:
    """The projection onto it, as `Symbols` lays out a matrix."""
    x, y = divergence_symbols(np.fft.rfftfreq(grid[0]), np.fft.fftfreq(grid[1]), spacing)
    squares = x * x + y * y
    return np.array([squares, x * x - y * y, 2 * x * y]) / np.where(
        squares > 1e-20, 2 * squares, np.inf
    )


def motion_symbol(
    plain: Array, extra: float, grid: Sequence[int], spacing: Sequence[float]
) -> Array:
    """For `Symbols`: each component's ``plain`` one, and ``extra`` times the first on divergence.

    ``plain`` is a quadrant, as `Multiplier` takes it.
    """
    columns = np.arange(grid[1])
    p, r = plain[..., np.minimum(columns, grid[1] - columns)] / (grid[0] * grid[1])
    out = np.zeros((3, len(p), grid[1] + -grid[1] % BLOCK))
    out[0, :, : grid[1]], out[1, :, : grid[1]] = (p + r) / 2, (p - r) / 2
    if extra:
        out[..., : grid[1]] += extra * p * _divergent_part(tuple(grid), tuple(spacing))
    return np.ascontiguousarray(out.reshape(3, len(p), -1, BLOCK).transpose(1, 2, 0, 3))


@lru_cache(maxsize=32)
def _plans(height: int, width: int) -> tuple[Native, int]:
    """And the pitch of the planes, in which each row is followed by two blocks of zeros."""
    pitch = odd_lines(2 * (width + -width % BLOCK + 2 * BLOCK))
    rows = block(BLOCK, width, pitch), block(BLOCK, width, pitch), 1
    columns = block(height, BLOCK, pitch), block(height, BLOCK, pitch), 0
    back = block(height, BLOCK, pitch), block(height, BLOCK, 2 * BLOCK), 0
    return Native([rows, columns, back]), pitch


class _Buffers(threading.local):
    threads = 0
    symbols: Symbols


class MotionMultiplier:
    """A symmetric operator on motions ``(n, 2, H, W)``, each with one of the ``symbols``.

    With a ``stiffness`` ``(n, H, W)`` it is applied twice, with that factor between.
    """

    def __init__(self, symbols: Array, grid: Sequence[int], stiffness: Array | None = None) -> None:
        self.symbols, self._shape, self._own = symbols, (len(symbols), 2, *grid), _Buffers()
        self._stiffness = np.zeros((0, *grid)) if stiffness is None else stiffness
        self._native, self._pitch = _plans(*grid)

    def for_kernels(self) -> Symbols:
        """With buffers of the calling thread's own."""
        (count, _, height, width), own, pitch = self._shape, self._own, self._pitch
        if own.threads != (threads := numba.get_num_threads()):
            is_shared = height * width >= SHARED_FIELD and count % threads
            workers = min(threads, width // BLOCK + 1 if is_shared else count)
            rows = 1 + height + -height % BLOCK
            planes = pyfftw.zeros_aligned((1 if is_shared else workers, 2, rows, pitch), n=64)
            scratch = pyfftw.zeros_aligned((workers, BLOCK * max(pitch, 2 * height)), n=64)
            calls, own.threads = self._native.calls[[0, 1, 2, 5]], threads
            self._own.symbols = Symbols(self.symbols, self._stiffness, calls, planes, scratch)
        return self._own.symbols

    def apply(self, motions: Array, out: Array) -> float:
        """See `motion_spectral.multiply`."""
        shape = self._shape
        return motion_spectral.multiply(
            motions.reshape(shape), self.for_kernels(), out.reshape(shape)
        )


class Stiffened:
    """A ``motion``'s operator on the first two fields, and the ``others``' on the rest.

    It is used like a `Multiplier`.
    """

    def __init__(self, motion: MotionMultiplier, others: Multiplier | None) -> None:
        self._motion, self._others = motion, others

    def apply(self, state: Array, out: Array, centre: Array | None = None) -> float:
        """As `Multiplier.apply`. The motion's centre is zero."""
        energy = self._motion.apply(state[:2], out[:2])
        if self._others is None:
            return energy
        return energy + self._others.apply(
            state[2:], out[2:], None if centre is None else centre[2:]
        )
