"""Running means and second moments of draws, by Welford's update."""

from numba import njit, prange

from fastchill.kernels.policy import OPTIONS
from fastchill.support.types import Array


@njit(parallel=True, **OPTIONS)
def accumulate(draw: Array, count: int, mean: Array, squares: Array) -> None:
    """Take in the ``count``-th ``draw`` ``(fields, h, w)``.

    ``squares`` ``(fields + 1, h, w)`` sums each field's squared deviations from ``mean``. Its
    last plane sums the products of the first two fields' deviations.
    """
    fields, height, width = mean.shape
    shrink = (count - 1) / count
    for i in prange(height):
        for j in range(width):
            cross = (draw[0, i, j] - mean[0, i, j]) * (draw[1, i, j] - mean[1, i, j])
            squares[fields, i, j] += shrink * cross
        for f in range(fields):
            for j in range(width):
                deviation = draw[f, i, j] - mean[f, i, j]
                squares[f, i, j] += shrink * deviation * deviation
                mean[f, i, j] += deviation / count
