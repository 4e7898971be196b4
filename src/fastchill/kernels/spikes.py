"""Finding single pixels that stand far out from their neighbours."""

import numpy as np
from numba import njit, prange

from fastchill.kernels.policy import OPTIONS
from fastchill.support.types import Array


@njit(parallel=True, **OPTIONS)
def neighbourhood(image: Array, middle: Array, spread: Array) -> None:
    """The median of each pixel's seen neighbours, and their range less the two extremes.

    Both are NaN where fewer than three of the eight are seen.
    """
    height, width = image.shape
    for row in prange(height):
        i, near = np.int64(row), np.empty(8)
        for j in range(width):
            count = 0
            for a in range(max(i - 1, 0), min(i + 2, height)):
                for b in range(max(j - 1, 0), min(j + 2, width)):
                    value = image[a, b]
                    if (a != i or b != j) and not np.isnan(value):
                        place = count
                        while place and near[place - 1] > value:
                            near[place] = near[place - 1]
                            place -= 1
                        near[place] = value
                        count += 1
            middle[i, j] = spread[i, j] = np.nan
            if count >= 3:
                middle[i, j] = 0.5 * (near[(count - 1) // 2] + near[count // 2])
                spread[i, j] = near[count - 2] - near[1]
