"""The one test by which anything is told from chance."""

import numpy as np

from fastchill.support.types import Array

CHANCE, CERTAIN = 3.0, 5.0  # standard errors


def belief(score: Array) -> Array:
    """From 0 to 1, how far something is real that stands ``score`` standard errors out."""
    return np.interp(score, (CHANCE, CERTAIN), (0, 1))


def chance_power(count: float = 2) -> float:
    """The mean square that ``count`` standard normal numbers may reach; by default, a vector's."""
    return float(1 + CHANCE * np.sqrt(2 / count))
