"""Choosing one vector in each square, so that those chosen stand for all."""

import numpy as np
from scipy.spatial import KDTree

from fastchill.support.types import Array


def thinned(kept: Array, side: int) -> Array:
    """Of those ``kept`` in each square, the vector nearest its centre.

    To choose by the error or by the flags would favour slow winds: the error grows with the speed,
    and the usable vectors nearest to still ground are the slowest.
    """
    if side == 1:
        return kept
    (down, right), (height, width) = (min(side, n) for n in kept.shape), kept.shape
    y, x = (_off_centre(size, step) for size, step in ((height, down), (width, right)))
    cost = np.where(kept, np.hypot(y[:, None], x), np.inf)
    padded = np.pad(cost, ((0, -height % down), (0, -width % right)), constant_values=np.inf)
    squares = padded.reshape(len(padded) // down, down, -1, right).swapaxes(1, 2)
    best = squares.reshape(*squares.shape[:2], -1).argmin(axis=2)
    rows, columns = np.indices(best.shape)
    places = np.reshape([down * rows + best // right, right * columns + best % right], (2, -1))
    places = places[:, np.isfinite(cost[*places])]
    # Squares that have vectors only at their edges would crowd them.
    places = places[:, np.argsort(cost[*places], kind="stable")]
    is_left = np.ones(places.shape[1], bool)
    for better, other in sorted(KDTree(places.T).query_pairs(side / 2 - 1e-6)):
        is_left[other] &= not is_left[better]
    chosen = np.zeros(kept.shape, bool)
    chosen[*places[:, is_left]] = True
    return chosen


def _off_centre(size: int, step: int) -> Array:
    """Each pixel's distance from the middle of its square. The last may be cut short."""
    starts = np.arange(size) // step * step
    return np.abs(np.arange(size) - (starts + np.minimum(starts + step, size)) // 2).astype("f4")
