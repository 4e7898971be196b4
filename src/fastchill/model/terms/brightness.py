"""An offset and a gain between the images, each a smooth field.

With ``o`` and ``g`` polynomials over the scene, ``(1 + g/2) second + o = (1 - g/2) first`` along
the motion. That treats both images alike, so their noise does not bias the gain. The coefficients
are unknowns beside the motion, which can imitate them; see `KnotHessian`.
"""

import numpy as np
from numpy.polynomial.legendre import legvander

from fastchill.support.types import Array

DEGREES = 5  # 0 to 4, along both axes together
ORDER = np.add.outer(np.arange(DEGREES), np.arange(DEGREES))
# Prior spreads, in units of the images' own. A uniform change is always allowed. Each higher
# degree's spread is learned, from this start.
UNIFORM, STARTING, LEAST = 1.0, 0.05, 1e-5
CHANCE = 4.0  # times the variance that the data leave
LEAST_CLIPPED = 8  # values


def polynomials(positions: Array, size: int) -> Array:
    """Legendre's, ``(DEGREES, positions)``, with unit mean square over ``size`` pixels."""
    values = legvander((2 * positions + 1) / size - 1, DEGREES - 1)
    return np.ascontiguousarray(values.T * np.sqrt(2 * np.arange(DEGREES) + 1)[:, None])


def clipping(first: Array, seen: Array, second: Array) -> list[float]:
    """The values at which a channel is cut off below and above, as by dry ground or saturation."""
    limits = []
    for extreme, none in ((np.fmin, -np.inf), (np.fmax, np.inf)):
        value = extreme.reduce(
            [extreme.reduce(a, None, initial=-none) for a in (first[seen], second)]
        )
        count = np.count_nonzero(first[seen] == value) + np.count_nonzero(second == value)
        limits.append(value if count >= max(LEAST_CLIPPED, 1e-3 * first.size) else none)
    return limits


class Brightness:
    """``coefficients`` and their prior ``spread``: ``(k, 2, DEGREES, DEGREES)``, offset first."""

    def __init__(self, channels: int) -> None:
        self.coefficients = np.zeros((channels, 2, DEGREES, DEGREES))
        self.spread = self.coefficients + np.where(ORDER, STARTING, UNIFORM) * (ORDER < DEGREES)

    @property
    def whitened(self) -> Array:
        """The coefficients in units of their spread."""
        return self.coefficients / np.maximum(self.spread, LEAST)

    def learn(self, left: Array, slip: Array) -> None:
        """MacKay's update, given the share of each prior variance that the data have ``left``.

        ``slip`` is each channel's rms residual if it slips, and 0 otherwise. Slip has long waves of
        its own, so only a change that stands out from it counts as brightness.
        """
        for degree in range(DEGREES):
            own = degree == ORDER
            determined = np.sum(1 - left[..., own], axis=-1)
            power = np.sum(self.coefficients[..., own] ** 2, axis=-1) / np.maximum(
                determined, 1e-12
            )
            # What chance would give does not count, though one round must not lose a faint change.
            chance = CHANCE * np.mean((left * self.spread**2)[..., own], axis=-1)
            power = np.maximum(power - chance, power / 25)
            spread = np.sqrt(np.maximum(power - slip[:, None] ** 2, 0.0))
            if degree == 0:
                spread[slip == 0] = UNIFORM
            self.spread[..., own] = np.clip(spread, LEAST, UNIFORM)[..., None]
