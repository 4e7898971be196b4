"""Means and covariances of draws, in memory that does not grow with their number."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ellipe

from fastchill.arrays import Array
from fastchill.kernels.moments import accumulate

MOST_WIDENING = 1.2  # with fewer draws than this stands for, errors are only rough anyway


@dataclass
class Moments:
    """Running moments of draws ``(fields, h, w)``, laid out as `accumulate` keeps them."""

    count: int
    mean: Array
    squares: Array

    @classmethod
    def empty(cls, shape: tuple[int, ...]) -> "Moments":
        """Moments of no draws."""
        return cls(0, np.zeros(shape), np.zeros((shape[0] + 1, *shape[1:])))

    def add(self, draw: Array) -> None:
        """Take in one draw."""
        self.count += 1
        accumulate(draw, self.count, self.mean, self.squares)


class Pool:
    """The moments of independent chains, combined."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._means = Moments.empty(shape)
        self._within = np.zeros_like(self._means.squares)
        self._power_sums = np.zeros((2, *shape[1:]))
        self._draws = 0

    def add(self, chain: Moments) -> None:
        """Take in one chain. The order of chains decides the last bits."""
        self._means.add(chain.mean)
        self._within += chain.squares / chain.count
        power = np.sum(chain.squares[:2] / chain.count + chain.mean[:2] ** 2, axis=0)
        self._power_sums += (power, power**2)
        self._draws += chain.count

    @property
    def mean(self) -> Array:
        """The mean of all draws."""
        return self._means.mean

    def covariance(self) -> Array:
        """Each field's variance, then the covariance of the first two.

        The variance within chains plus that between them is unbiased however correlated a
        chain's own draws are.
        """
        chains = self._means.count
        if chains == 1:
            return self._within * self._draws / max(self._draws - 1, 1)
        return self._within / chains + self._means.squares / (chains - 1)

    def predictive_factor(self) -> float:
        """By how much to widen `covariance`, so that its ellipses hold what they claim.

        Against a covariance from ``n`` draws, an error's squared distance has a mean that is
        ``(n - 1) / (n - 4)`` times too large (Hotelling). ``n`` is read off the Monte Carlo error.
        """
        error = self.monte_carlo_error() or 0.0
        return 1 / (1 - min(12 * error**2, 1 - 1 / MOST_WIDENING)) if np.isfinite(error) else 1.0

    def monte_carlo_error(self) -> float | None:
        """The rms relative standard error of the first two fields' spread, between chains."""
        chains = self._means.count
        if chains == 1:
            return None
        mean, square = self._power_sums / chains
        with np.errstate(invalid="ignore", divide="ignore"):
            return 0.5 * float(np.sqrt(np.mean(np.abs(square / mean**2 - 1)) / (chains - 1)))


def mean_length(covariance: Array) -> Array:
    """The mean length of a centred 2-D Gaussian vector with ``covariance`` ``(2, 2, ...)``."""
    middle = (covariance[0, 0] + covariance[1, 1]) / 2
    radius = np.hypot((covariance[0, 0] - covariance[1, 1]) / 2, covariance[0, 1])
    major = middle + radius
    eccentricity = np.minimum(2 * radius / np.maximum(major, np.finfo(float).tiny), 1.0)
    return np.sqrt(2 / np.pi * major) * ellipe(eccentricity)


def motion_covariance(moments: Array) -> Array:
    """The first two fields' covariance ``(2, 2, h, w)``, from planes laid out as in `Moments`."""
    return moments[[[0, -1], [-1, 1]],]
