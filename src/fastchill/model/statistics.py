"""Means over images, whole and local, and the one test by which anything is told from chance."""

import numpy as np

from fastchill.kernels.fields import smooth
from fastchill.support.types import Array

CHANCE, CERTAIN = 3.0, 5.0  # standard errors
BEST_OF_MANY = 2.0  # of them, by which chance alone puts the best of many lags ahead of any one
SHARP, ORDINARY = 1.3, 3.0  # the greatest `smoothness` of an imager's field, and of most models'
FEWEST_GRAINS = 32  # across an image
MOST_LINES = 128  # along each axis, that a statistic of neighbours looks at
LONG_WAVES = 1.4  # grains: the Gaussian that keeps the waves at which slip is measured
SMOOTH_AREA = 4 * np.pi * LONG_WAVES**2  # pixels per independent value at long waves
NEAR = 4.0  # pixels: the Gaussian over which a fit is judged


def mean_where_seen(values: Array, default: float = 0.0) -> Array:
    """Each channel's mean over its finite values, or ``default`` if it has none."""
    seen = np.isfinite(values)
    count = seen.sum(axis=(1, 2))
    total = np.sum(values, axis=(1, 2), where=seen)
    return np.where(count > 0, total / np.maximum(count, 1), default)


def pixel_contrast(first: Array, second: Array) -> Array:
    """Each channel's rms difference between neighbouring pixels; 1 if it has none."""
    squares = sum(
        mean_where_seen(np.diff(stack, axis=axis) ** 2)
        for stack in (first, second)
        for axis in (1, 2)
    )
    return np.where(squares > 0, np.sqrt(squares / 4), 1.0)


def some_lines(images: Array) -> list[Array]:
    """Views ``(..., line, pixel)`` of at most `MOST_LINES` rows, and of so many columns."""
    both = images, images.swapaxes(-1, -2)
    return [lines[..., :: -(-lines.shape[-2] // MOST_LINES), :] for lines in both]


def smoothness(images: Array) -> Array:
    """For each channel, the mean step between neighbours over the mean change of that step."""
    steps = [np.diff(lines) for lines in some_lines(images)]
    size, change = (sum(mean_where_seen(np.abs(np.diff(a, n))) for a in steps) for n in (0, 1))
    return np.asarray(size / np.maximum(change, 1e-30))


def grain_of(images: Array, usual: float = ORDINARY) -> Array:
    """For each channel, the pixels that one would cover at the ``usual`` smoothness: 1 or more.

    An image that was resampled to a finer grid is smooth, and so is its noise.
    """
    return np.clip(smoothness(images) / usual, 1, max(min(images.shape[1:]) / FEWEST_GRAINS, 1))


def blurred(values: Array, width: float) -> Array:
    """Planes under a Gaussian of that ``width``, in single precision."""
    reach = round(3 * width)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    out, taps = np.empty(values.shape, np.float32), (taps / taps.sum()).astype(np.float32)
    for plane in np.ndindex(values.shape[:-2]):
        smooth(np.ascontiguousarray(values[plane], np.float32), taps, out[plane])
    return out


def detail(values: Array, used: Array, width: float = NEAR) -> Array:
    """The ``used`` values, less their local mean."""
    return (values - blurred(values * used, width) / (blurred(used, width) + 1e-6)) * used


def belief(score: Array) -> Array:
    """From 0 to 1, how far something is real that stands ``score`` standard errors out."""
    return np.interp(score, (CHANCE, CERTAIN), (0, 1))


def chance_power(count: float = 2) -> float:
    """The mean square that ``count`` standard normal numbers may reach; by default, a vector's."""
    return float(1 + CHANCE * np.sqrt(2 / count))
