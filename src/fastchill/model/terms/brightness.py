"""An offset and a gain between the images, each a smooth field.

With ``o`` and ``g`` polynomials over the scene, ``(1 + g/2) second + o = (1 - g/2) first`` along
the motion. That treats both images alike, so their noise does not bias the gain. The coefficients
are unknowns beside the motion, which can imitate them; see `KnotHessian`.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.polynomial.legendre import legvander

from fastchill.model.statistics import chance_power
from fastchill.model.terms.base import Fit, Problem, Term, Terms
from fastchill.model.terms.slip import Slip
from fastchill.support.types import Array

DEGREES = 5  # 0 to 4, along both axes together
ORDER = np.add.outer(np.arange(DEGREES), np.arange(DEGREES))
# Prior spreads, in units of the images' own. A uniform change is always allowed. Each higher
# degree's spread is learned, from this start.
UNIFORM, STARTING, LEAST = 1.0, 0.05, 1e-5
LEAST_CLIPPED = 8  # values


def polynomials(positions: Array, size: int) -> Array:
    """Legendre's, ``(DEGREES, positions)``, with unit mean square over ``size`` pixels."""
    values = legvander((2 * positions + 1) / size - 1, DEGREES - 1)
    return np.ascontiguousarray(values.T * np.sqrt(2 * np.arange(DEGREES) + 1)[:, None])


def clipping(first: Array, seen: Array, second: Array) -> list[float]:
    """The values at which a channel is cut off below and above, as by dry ground or saturation."""
    values, limits = np.append(first[seen], second), []
    for extreme, none in ((np.fmin, -np.inf), (np.fmax, np.inf)):
        value = extreme.reduce(values, initial=-none)
        is_common = np.count_nonzero(values == value) >= max(LEAST_CLIPPED, 1e-3 * first.size)
        limits.append(value if is_common else none)
    return limits


@dataclass(frozen=True)
class Brightness(Term):
    """The prior of the light, which is ``(k, 2, DEGREES, DEGREES)`` with the offset first."""

    spread: Array

    @classmethod
    def start(cls, problem: Problem) -> Self:
        is_on = problem.model.robust and problem.is_reduced
        spread = np.where(ORDER, STARTING, UNIFORM) * (ORDER < DEGREES) * is_on
        return cls(np.tile(spread, (problem.scene.channels, 2, 1, 1)), is_on=is_on)

    def energy(self, light: Array) -> tuple[float, Array]:
        """The prior's energy and its gradient."""
        gradient = light / np.maximum(self.spread, LEAST) ** 2
        return float(np.vdot(light, gradient)) / 2, gradient

    def learned(self, fit: Fit, terms: Terms) -> tuple[Self, float]:
        """MacKay's update. Slip has long waves too, so only what stands out from it counts."""
        if fit.problem.is_coarse or not fit.light:
            return self, 0.0
        (light, left), out = fit.light, self.spread.copy()
        slip = np.where(terms[Slip].slipping, terms[Slip].law[:, 1], 0.0)
        for degree in range(DEGREES):
            own = degree == ORDER
            determined = np.maximum(np.sum(1 - left[..., own], axis=-1), 1e-12)
            power = np.sum(light[..., own] ** 2, axis=-1) / determined
            # What chance would give does not count, though one round must not lose a faint change.
            chance = chance_power() * np.mean((left * self.spread**2)[..., own], axis=-1)
            power = np.maximum(power - chance, power / 25)
            spread = np.sqrt(np.maximum(power - slip[:, None] ** 2, 0.0))
            if degree == 0:
                spread[slip == 0] = UNIFORM
            out[..., own] = np.clip(spread, LEAST, UNIFORM)[..., None]
        return replace(self, spread=out), 0.0
