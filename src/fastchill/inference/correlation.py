"""How the texture of two images correlates: around each pixel, and at every lag in each tile."""

from typing import Any

import numpy as np
from scipy import ndimage

from fastchill.kernels import filters
from fastchill.kernels.formulas import inner, pointwise, single, summed
from fastchill.model.separable import between, box_sums
from fastchill.model.statistics import (
    CERTAIN,
    blurred,
    local_mean,
    over_channels,
    some_values,
    within,
)
from fastchill.support.types import Array

TILE, REACH = 24, 20  # pixels; lags are from a motion that is averaged over `BROAD` tiles
BROAD = 4.0
SHARING = 0.6  # tiles per grain: the Gaussian over which they pool their sums
FEW_VALUES = 1.0  # standard errors that chance adds to the peaks of what is `unexplained`
AROUND = 4.0  # grains: the Gaussian of a local correlation


def on_pixels(motion: Array, window: tuple[int, int]) -> Array:
    """A ``motion`` that is given by tile."""
    centres = [np.arange(0, size, TILE) + (TILE - 1) / 2 for size in window]
    return between(single(motion), centres, window, order=2)


def broad_part(motion: Array) -> Array:
    """By tile, the ``motion`` ``(2, h, w)`` about which lags are counted."""
    return np.asarray(ndimage.gaussian_filter(motion[:, ::TILE, ::TILE], (0, BROAD, BROAD)))


def texture(values: Array, seen: Array | None, grain: float) -> Array:
    """The curvature of the contours, in which faint texture counts as much as a cloud's edge."""
    (count, height, width), narrow = values.shape, grain - 0.5
    if seen is None:
        smooth, seen = blurred(values, narrow), np.broadcast_to(True, values.shape)
        pointwise(lambda a, y, x: a / (y * x), smooth, *within((height, width), narrow), out=smooth)
    else:
        smooth = local_mean(values, seen, narrow)
    steps = np.empty((2, *values.shape), np.float32)
    steps[0, :, -1], steps[1, ..., -1] = 0.0, 0.0
    sides: Any = (np.s_[:, 1:], np.s_[:, :-1]), (np.s_[..., 1:], np.s_[..., :-1])
    for out, (after, here) in zip(steps, sides, strict=True):
        planes = smooth[after], smooth[here], seen[after], seen[here]
        pointwise(lambda a, b, u, v: (a - b) * u * v, *planes, out=out[here])
    power = blurred(pointwise(lambda a, b: a**2 + b**2, *steps, out=smooth), 0.7 * grain)
    usual = np.array([np.median(some_values(own)) for own in power])[:, None, None]
    least = 0.1 * usual + 1e-5 * inner(power, 1) / power.size + 1e-20
    pointwise(
        lambda a, b, p, c: (a * (n := 1 / np.sqrt(p + c)), b * n), *steps, power, least, out=steps
    )
    wrapped = np.empty((2, count, height + 1, width + 1), np.float32)
    (down, right), inside = wrapped, wrapped[..., 1:, 1:]
    pointwise(
        lambda a, b, seen: (a - b) * seen, steps, blurred(steps, 1.5 * grain), seen, out=inside
    )
    down[:, 0], right[..., 0] = down[:, -1], right[..., -1]
    return pointwise(lambda a, b, c, d: a - c + b - d, *inside, down[:, :-1, 1:], right[:, 1:, :-1])


def local_correlation(
    first: Array, second: Array, grain: float, where: Array | bool = True
) -> Array:
    """``(h, w)``: that of two stacks of `texture`, ``where`` they count. It fades with them."""
    products = pointwise(
        lambda a, b, u: (both := a * b * u, (a**2 + b**2) * (both != 0)), first, second, where
    )
    sums, least = (
        blurred(over_channels(products), AROUND * grain),
        0.2 * inner(first, first) / first[0].size,
    )
    return pointwise(
        lambda shared, power, least: 2 * shared / (power + least), *sums, least + 1e-20
    )


def pooled(sums: Array, width: float) -> Array:
    """The tiles' ``sums`` under a Gaussian that is so many tiles wide."""
    reach, tiles = int(4 * width + 0.5), (*sums.shape[:2], -1)
    taps, out = (
        np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2),
        np.empty(sums.shape, np.float32),
    )
    filters.smooth_tiles(
        single(sums).reshape(tiles), np.float32(taps / taps.sum()), out.reshape(tiles)
    )
    return out


def lag_sums(first: Array, second: Array, grain: float) -> Array:
    """``(rows, columns, lag, lag)``: each tile's products of two stacks."""
    sums = np.empty(
        [-(-size // TILE) for size in first.shape[1:]] + [2 * REACH + 1] * 2, np.float32
    )
    filters.lag_sums(single(first), single(second), TILE, sums)
    return pooled(sums, SHARING * grain)


def tile_sums(values: Array, grain: float) -> Array:
    """``(rows, columns)``: of ``values`` ``(h, w)``, pooled as `lag_sums` are."""
    return pooled(box_sums(values.shape, TILE)(values), SHARING * grain)


def unexplained(correlation: Array) -> Array:
    """From 0 to 1, how far a local ``correlation`` falls short of the scene's better ones."""
    usual = max(np.quantile(some_values(correlation), 0.75), 1e-3)
    return pointwise(lambda a, usual: np.clip(1 - a / usual, 0, 1), correlation, usual)


def per_standard_error(sums: Array) -> Array:
    """For each tile of `lag_sums`, the inverse of their typical size."""
    flat = sums.reshape(-1, 1, sums[0, 0].size)
    spread = np.sqrt(np.pi / 2) * summed(lambda a: abs(a), flat) / flat.shape[2]
    return 1 / (spread + 0.1 * spread.mean() + 1e-20).reshape(*sums.shape[:2], 1, 1)


def scored(sums: Array, factor: Array, less: float = 0.0, least: Array | None = None) -> Array:
    """`lag_sums` times each tile's ``factor``, ``less`` so much; or, in place, any ``least``."""
    rows = sums.reshape(factor.size, -1), factor.reshape(-1, 1), less
    if least is None:
        return pointwise(lambda a, b, c: a * b - c, *rows).reshape(sums.shape)
    flat = least.reshape(factor.size, -1)
    pointwise(lambda a, b, c, least: np.maximum(a * b - c, least), *rows, flat, out=flat)
    return least


def maxima(scores: Array) -> tuple[Array, Array, Array]:
    """The tiles, lags and heights of the certain ones, placed by parabolas."""
    found = np.array(np.unravel_index(np.flatnonzero(scores > CERTAIN), scores.shape))
    found = found[:, np.all(found[2:] % (2 * REACH) > 0, axis=0)]
    tiles, (y, x) = found[:2], found[2:]
    around = np.array([[scores[*tiles, y + i, x + j] for j in (-1, 0, 1)] for i in (-1, 0, 1)])
    is_peak = around[1, 1] == around.max(axis=(0, 1))
    before, top, after = np.stack([around[1], around[:, 1]], axis=1)
    lags = np.array([x, y]) - REACH + (before - after) / (2 * (before + after - 2 * top) - 1e-9)
    return tiles[:, is_peak], lags[:, is_peak], top[0, is_peak]
