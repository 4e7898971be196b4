"""What samplers and optimisers ask of a problem. States are C-ordered float64 arrays."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from fastchill.arrays import Array

EnergyFunction = Callable[[Array, Array], float]
"""``(state, gradient) -> energy``; writes the gradient."""


class Preconditioner(Protocol):
    """A covariance ``M`` close to the inverse Hessian: the inverse of HMC's mass matrix."""

    def apply(self, gradient: Array, out: Array) -> None:
        """Multiply by ``M``."""

    def draw(self, generator: np.random.Generator, out: Array) -> None:
        """Write a zero-mean Gaussian draw of covariance ``M``."""


class Identity:
    """No preconditioning."""

    def apply(self, gradient: Array, out: Array) -> None:
        """Copy."""
        out[...] = gradient

    def draw(self, generator: np.random.Generator, out: Array) -> None:
        """Write white noise."""
        generator.standard_normal(out=out)
