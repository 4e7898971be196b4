"""Finding single pixels that stand far out from their neighbours."""

import numpy as np
from numba import njit, prange

from fastchill.kernels.policy import OPTIONS, helper
from fastchill.support.types import Array

# Batcher's odd-even merge sort of eight values. It has no branch, so whole rows sort at once.
LOWER = (0, 2, 4, 6, 0, 1, 4, 5, 1, 5, 0, 1, 2, 3, 2, 3, 1, 3, 5)
HIGHER = (1, 3, 5, 7, 2, 3, 6, 7, 2, 6, 4, 5, 6, 7, 4, 5, 2, 4, 6)


@njit(parallel=True, **OPTIONS)
def neighbourhood(image: Array, middle: Array, spread: Array) -> None:
    """The median of each pixel's seen neighbours, and their range less the two extremes.

    Both are NaN where fewer than three of the eight are seen.
    """
    for row in prange(len(image)):
        _along_row(image, np.int64(row), middle, spread)


@helper
def _along_row(image: Array, i: int, middle: Array, spread: Array) -> None:
    height, width = image.shape
    near = np.full((8, width), np.inf)
    counts, slot = np.zeros(width, np.int64), 0
    for a, b in np.ndindex(3, 3):
        if a == 1 and b == 1:
            continue
        if 0 <= i + a - 1 < height:
            line, target = image[i + a - 1], near[slot]
            for j in range(max(1 - b, 0), min(width + 1 - b, width)):
                value = line[j + b - 1]
                counts[j] += value == value
                target[j] = value if value == value else np.inf
        slot += 1
    for step in range(len(LOWER)):
        lower, higher = near[LOWER[step]], near[HIGHER[step]]
        for j in range(width):
            x, y = lower[j], higher[j]
            lower[j] = x if x < y else y
            higher[j] = y if x < y else x
    for j in range(width):
        middle[i, j] = spread[i, j] = np.nan
        count = counts[j]
        if count >= 3:
            middle[i, j] = 0.5 * (near[(count - 1) // 2, j] + near[count // 2, j])
            spread[i, j] = near[count - 2, j] - near[1, j]
