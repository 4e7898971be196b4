"""How the texture of two images correlates: around each pixel, and at every lag in each tile."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage
from scipy.fft import irfft2, rfft2

from fastchill.model.knots import between
from fastchill.model.statistics import CERTAIN, blurred
from fastchill.support.types import Array

TILE, REACH = 24, 20  # pixels; lags are from a motion that is averaged over `BROAD` tiles
BROAD, SIDE = 4.0, TILE + 2 * REACH
SHARING = 0.6  # tiles per grain: the Gaussian over which they pool their sums
FEW_VALUES = 1.0  # standard errors that chance adds to the peaks of what is `unexplained`
AROUND = 4.0  # grains: the Gaussian of a local correlation


def on_pixels(motion: Array, window: tuple[int, int]) -> Array:
    """A ``motion`` that is given by tile."""
    centres = [np.arange(0, size, TILE) + (TILE - 1) / 2 for size in window]
    return between(motion, centres, window, order=2)


def broad_part(motion: Array) -> Array:
    """By tile, the ``motion`` ``(2, h, w)`` about which lags are counted."""
    return np.asarray(ndimage.gaussian_filter(motion[:, ::TILE, ::TILE], (0, BROAD, BROAD)))


def texture(values: Array, seen: Array, grain: float) -> Array:
    """The curvature of the contours, in which faint texture counts as much as a cloud's edge."""
    width = grain - 0.5
    smooth = blurred(values * seen, width) / (blurred(seen, width) + 1e-6)
    steps = np.array(
        [
            np.diff(smooth, axis=a, append=smooth.take([-1], a)) * (seen & np.roll(seen, -1, a))
            for a in (1, 2)
        ]
    )
    power = blurred(steps[0] ** 2 + steps[1] ** 2, 0.7 * grain)
    usual = np.median(power[:, ::3, ::3], axis=(1, 2), keepdims=True)
    steps /= np.sqrt(power + 0.1 * usual + 1e-5 * power.mean() + 1e-20)
    down, right = (steps - blurred(steps, 1.5 * grain)) * seen
    return down - np.roll(down, 1, 1) + right - np.roll(right, 1, 2)


def local_correlation(first: Array, second: Array, grain: float) -> Array:
    """``(h, w)``: that of two stacks of `texture`. It fades where they have little."""
    products = first * second, (first**2 + second**2) * (first * second != 0)
    shared, power = (blurred(a.sum(axis=0), AROUND * grain) for a in products)
    return 2 * shared / (power + 0.2 * np.mean(first**2) * len(first) + 1e-20)


def pooled(sums: Array, width: float) -> Array:
    """The tiles' ``sums`` under a Gaussian that is so many tiles wide."""
    return np.asarray(ndimage.gaussian_filter(sums, width, mode="constant", axes=(0, 1)))


def lag_sums(first: Array, second: Array, grain: float) -> Array:
    """``(rows, columns, lag, lag)``: each tile's products of two stacks."""
    whole, spectrum = [(0, -size % TILE) for size in first.shape[1:]], 0
    for a, b in zip(first, second, strict=True):
        a = sliding_window_view(np.pad(a, whole), (TILE, TILE))[::TILE, ::TILE]
        b = sliding_window_view(np.pad(b, np.add(whole, REACH)), (SIDE, SIDE))[::TILE, ::TILE]
        spectrum += rfft2(a, (SIDE, SIDE)).conj() * rfft2(b)
    sums = irfft2(spectrum, (SIDE, SIDE))[..., : 2 * REACH + 1, : 2 * REACH + 1]
    return pooled(sums, SHARING * grain)


def tile_sums(values: Array, grain: float) -> Array:
    """``(rows, columns)``: of ``values`` ``(h, w)``, pooled as `lag_sums` are."""
    for axis in (0, 1):
        values = np.add.reduceat(values, np.arange(0, values.shape[axis], TILE), axis)
    return pooled(values, SHARING * grain)


def unexplained(correlation: Array) -> Array:
    """From 0 to 1, how far a local ``correlation`` falls short of the scene's better ones."""
    usual = max(np.quantile(correlation[::3, ::3], 0.75), 1e-3)
    return np.clip(1 - correlation / usual, 0, 1).astype(np.float32)


def in_standard_errors(sums: Array) -> Array:
    """`lag_sums` over their typical size in each tile."""
    spread = np.sqrt(np.pi / 2) * np.abs(sums).mean(axis=(2, 3), keepdims=True)
    return sums / (spread + 0.1 * spread.mean() + 1e-20)


def maxima(scores: Array) -> tuple[Array, Array, Array]:
    """The tiles, lags and heights of the certain ones, placed by parabolas."""
    found = np.array(np.nonzero(scores[..., 1:-1, 1:-1] > CERTAIN))
    tiles, (y, x) = found[:2], found[2:] + 1
    around = np.array([[scores[*tiles, y + i, x + j] for j in (-1, 0, 1)] for i in (-1, 0, 1)])
    is_peak = around[1, 1] == around.max(axis=(0, 1))
    before, top, after = np.stack([around[1], around[:, 1]], axis=1)
    lags = np.array([x, y]) - REACH + (before - after) / (2 * (before + after - 2 * top) - 1e-9)
    return tiles[:, is_peak], lags[:, is_peak], top[0, is_peak]
