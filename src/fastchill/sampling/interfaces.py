"""What samplers and optimisers ask of a problem. States are C-ordered float64 arrays."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from fastchill.errors import InputError
from fastchill.support.types import Array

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


class Dense:
    """A covariance given as a matrix, for flat states of ``size`` values."""

    def __init__(self, covariance: ArrayLike, size: int) -> None:
        self._matrix = np.asarray(covariance, float)
        try:
            if self._matrix.shape != (size, size) or not np.allclose(self._matrix, self._matrix.T):
                raise np.linalg.LinAlgError
            self._root = np.linalg.cholesky(self._matrix)
        except np.linalg.LinAlgError:
            raise InputError(
                f"preconditioner must be a symmetric positive definite {size} x {size} matrix."
            ) from None

    def apply(self, gradient: Array, out: Array) -> None:
        """Multiply by the matrix."""
        np.matmul(self._matrix, gradient, out=out)

    def draw(self, generator: np.random.Generator, out: Array) -> None:
        """Write a draw."""
        np.matmul(self._root, generator.standard_normal(out.size), out=out)
