"""Whole fields of error, drawn from a layer's budget. Every product's error comes from here.

    error(p) = sum over the causes c of sqrt(C_c(p)) z_c(p)
    correlation of z_c at a distance r = exp(-r / L_c)

``C_c`` is the cause's covariance, ``L_c`` its length, and each ``z_c`` two standard normal fields.
The exponential has about the spectrum of the mesoscale, so fine eddies count in a derivative.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import fft

from fastchill.budget import Cause
from fastchill.errors import InputError
from fastchill.observables import PLAIN
from fastchill.products.vectors import Vectors
from fastchill.support.types import Array

DRAWS = 100  # which give a standard error to 7 %
ROTATIONAL = 2 / 3  # of the variance
REACH = 4.0  # correlation lengths of margin, which keep opposite edges apart


class Blocks:
    """Squares of pixels with that ``side``. A product at a coarse scale needs no finer draws."""

    def __init__(self, shape: tuple[int, ...], side: int = 1) -> None:
        self.side, self._starts = side, [np.arange(0, size, side) for size in shape]
        self.shape = tuple(map(len, self._starts))

    def sums(self, planes: Array) -> Array:
        """Over each block."""
        for axis, starts in zip((-2, -1), self._starts, strict=True):
            planes = np.add.reduceat(planes, starts, axis, float)
        return planes

    def means(self, planes: Array, where: Array) -> Array:
        """Over each block's pixels ``where`` they count; 0 if it has none."""
        planes = np.where(where, planes, 0)
        return planes if self.side == 1 else self.sums(planes) / np.maximum(self.sums(where), 1)


class Noise:
    """Fields of standard normal vectors, with that correlation ``length`` down and across."""

    def __init__(self, shape: Sequence[int], length: Sequence[float], wraps: bool = False) -> None:
        lags, waves = [], []
        for axis, (size, own) in enumerate(zip(shape, np.maximum(length, 1e-3), strict=True)):
            padded = fft.next_fast_len(size + int(min(REACH * own, size)))
            cycles = fft.fftfreq(size if wraps and axis == 1 else padded)
            lags.append(abs(cycles) * len(cycles) / own)
            waves.append(np.sin(2 * np.pi * cycles) * own)  # as centred differences see them
        power = np.maximum(fft.fft2(np.exp(-np.hypot(lags[0][:, None], lags[1]))).real, 0)
        # Helmholtz's split of the complex field x + iy, whose wave k it couples with -k.
        wave = waves[1] + 1j * waves[0][:, None]
        along, across = np.sqrt([2 - 2 * ROTATIONAL, 2 * ROTATIONAL])
        mirror = np.where(abs(wave) > 1e-9, (along - across) / 2 * np.exp(2j * np.angle(wave)), 0)
        amplitude, self._shape = np.sqrt(power / power.sum()), shape
        self._direct = (amplitude * np.sqrt(1 - abs(mirror) ** 2)).astype(np.float32)
        self._mirror = (amplitude * mirror).astype(np.complex64)

    def drawn(self, generator: np.random.Generator) -> Array:
        """``(2, h, w)``: along columns and along rows."""
        white = generator.standard_normal((*self._direct.shape, 2), "f4").view(np.complex64)[..., 0]
        opposite = np.roll(white[::-1, ::-1], 1, (0, 1)).conj()
        field = fft.fft2(self._direct * white + self._mirror * opposite, overwrite_x=True)
        return np.array([field.real, field.imag])[:, : self._shape[0], : self._shape[1]]


def _turn(metric: Array) -> Array:
    """The rotation or reflection nearest to a ``metric``."""
    (a, b), (c, d) = metric
    sign = np.where(a * d < b * c, -1, 1)
    angle = np.arctan2(c - sign * b, a + sign * d)
    return np.array([[np.cos(angle), -sign * np.sin(angle)], [np.sin(angle), sign * np.cos(angle)]])


def square_root(covariance: Array) -> Array:
    """The symmetric one of ``(2, 2, ...)``, which varies as smoothly as the covariance does."""
    (a, b), (_, c) = covariance
    area = np.sqrt(np.maximum(a * c - b * b, 0))
    root = np.array([[a + area, b], [b, c + area]])
    return np.asarray(root / np.maximum(np.sqrt(a + c + 2 * area), 1e-30), np.float32)


def causes_of(vectors: Vectors) -> dict[str, Cause]:
    """Those of their budget."""
    if vectors.budget is None:
        raise InputError("This result has no errors to draw from; run a method other than map.")
    return vectors.budget.causes()


class ErrorFields:
    """Draws of the error of some ``vectors``, on ``blocks`` of the pixels ``where`` they count."""

    def __init__(self, vectors: Vectors, blocks: Blocks, where: Array) -> None:
        wraps = vectors.geometry.boundary == "periodic-x"
        to_wind = vectors.budget.to_wind if vectors.budget else None
        turn = _turn(PLAIN if to_wind is None else blocks.means(to_wind, where)).astype("f4")
        self._causes = {
            name: (
                np.einsum(
                    "ab...,bc...->ac...", square_root(blocks.means(own.covariance, where)), turn
                ),
                Noise(blocks.shape, np.divide(own.length, blocks.side).tolist(), wraps),
            )
            for name, own in causes_of(vectors).items()
        }

    def drawn(self, generator: np.random.Generator, less: str = "") -> dict[str, Array]:
        """Each cause's ``(2, rows, columns)``, but for the one named ``less``."""
        found = {}
        for name, (root, noise) in self._causes.items():
            if name != less:
                first, second = noise.drawn(generator)
                found[name] = root[:, 0] * first + root[:, 1] * second
        return found

    def totals(self, count: int, seed: int = 0) -> Iterator[Array]:
        """So many draws of their sum."""
        generator = np.random.default_rng(seed)
        for _ in range(count):
            yield np.sum([*self.drawn(generator).values()], axis=0)


def wind_draws(vectors: Vectors, count: int, seed: int) -> Array:
    """``(count, 2, h, w)``: winds that could be the true ones."""
    errors = ErrorFields(vectors, Blocks(vectors.usable.shape), np.isfinite(vectors.speed))
    out = np.empty((count, *vectors.wind.shape), np.float32)
    for draw, error in zip(out, errors.totals(count, seed), strict=True):
        draw[...] = vectors.wind + error
    return out
