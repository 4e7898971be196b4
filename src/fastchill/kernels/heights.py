"""Reading columns ``(rows, columns, levels)`` at each pixel. Pressures are in hPa.

Unless they are on cells, they run upwards from the ground and stand for every ``stride``-th pixel.
"""

import numpy as np
from numba import njit, prange

from fastchill.kernels.policy import OPTIONS, helper
from fastchill.support.types import Array


@helper
def _column(columns: Array, i: int, j: int, stride: int) -> Array:
    row = min((i + stride // 2) // stride, columns.shape[0] - 1)
    return columns[row, min((j + stride // 2) // stride, columns.shape[1] - 1)]


@helper
def _between(pixel: int, side: int, count: int) -> tuple[int, int, float]:
    """The cells on both sides of a pixel, and the second one's share."""
    place = min(max((pixel + 0.5) / side - 0.5, 0.0), count - 1.0)
    return int(place), min(int(place) + 1, count - 1), place - int(place)


@njit(parallel=True, **OPTIONS)
def medians(cumulative: Array, levels: Array, side: int, out: Array) -> None:
    """Of probabilities on even ``levels``, interpolated linearly between cells of that ``side``."""
    for i in prange(out.shape[0]):
        up, down, y = _between(i, side, cumulative.shape[0])
        for j in range(out.shape[1]):
            left, right, x = _between(j, side, cumulative.shape[1])
            low, high, below, above = -1, len(levels) - 1, 0.0, 1.0
            while high - low > 1:
                k = (low + high) // 2
                upper = (1 - x) * cumulative[up, left, k] + x * cumulative[up, right, k]
                lower = (1 - x) * cumulative[down, left, k] + x * cumulative[down, right, k]
                value = (1 - y) * upper + y * lower
                if value < 0.5:
                    low, below = k, value
                else:
                    high, above = k, value
            share = (above - 0.5) / (above - below)
            out[i, j] = levels[high] + (0.5 - share) * (levels[1] - levels[0])


@njit(parallel=True, **OPTIONS)
def at_pressures(pressure: Array, levels: Array, columns: Array, stride: int, out: Array) -> None:
    """The columns at each pixel's ``pressure``, linearly in its logarithm and within their ends."""
    for i in prange(pressure.shape[0]):
        for j in range(pressure.shape[1]):
            column, k, above = _column(columns, i, j, stride), 0, len(levels) - 1
            while above - k > 1:
                middle = (k + above) // 2
                k, above = (middle, above) if levels[middle] > pressure[i, j] else (k, middle)
            wanted = min(max(pressure[i, j], levels[-1]), levels[0])
            share = np.log(wanted / levels[k]) / np.log(levels[k + 1] / levels[k])
            value = column[k] + share * (column[k + 1] - column[k])
            out[i, j] = np.nan if np.isnan(pressure[i, j]) else value


@njit(parallel=True, **OPTIONS)
def best_fits(
    wind: Array, levels: Array, u: Array, v: Array, stride: int, most: float, out: Array
) -> None:
    """The pressure at which the columns' wind is nearest to ``wind``, if within ``most`` m/s."""
    for i in prange(wind.shape[1]):
        for j in range(wind.shape[2]):
            east, north = _column(u, i, j, stride), _column(v, i, j, stride)
            least, best, place = most**2, -1, 0.0
            for k in range(len(levels) - 1):
                x, y = wind[0, i, j] - east[k], wind[1, i, j] - north[k]
                dx, dy = east[k + 1] - east[k], north[k + 1] - north[k]
                share = min(max((x * dx + y * dy) / (dx * dx + dy * dy + 1e-9), 0.0), 1.0)
                miss = (x - share * dx) ** 2 + (y - share * dy) ** 2
                if miss < least:
                    least, best, place = miss, k, share
            out[i, j] = (
                levels[best] * (levels[best + 1] / levels[best]) ** place if best >= 0 else np.nan
            )
