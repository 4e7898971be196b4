"""Independent fractional Brownian fields on a periodic grid."""

from functools import cached_property

import numpy as np

from fastchill.kernels.normals import standard_normal
from fastchill.model.fourier import Multiplier, Plans
from fastchill.support.types import Array


class FbmFields:
    """Gaussian fields with precision ``|q|^(2 hurst + 2) / scale^2`` at wavenumber ``q``.

    ``scale``, ``hurst`` and ``mean_spread``, the standard deviation of a field's mean, have one
    entry per field.
    """

    def __init__(self, plans: Plans, scale: Array, hurst: Array, mean_spread: Array) -> None:
        self._plans = plans
        self.scale, self.hurst = scale, hurst
        self.mean_precision = 1.0 / (np.prod(plans.shape[1:]) * mean_spread**2)
        self.shape = plans.shape

    def precision_at(self, squared_wavenumber: Array) -> Array:
        """Each field's precision on a 2-D array of ``|q|^2`` that has ``q = 0`` first."""
        power = squared_wavenumber ** (self.hurst[:, None, None] + 1.0)
        symbol = power / self.scale[:, None, None] ** 2
        symbol[:, 0, 0] = self.mean_precision
        return symbol

    def _precision_to_the(self, exponent: float) -> Multiplier:
        rows, columns = (2 * np.pi * np.fft.rfftfreq(n) for n in self.shape[1:])
        return Multiplier(
            self._plans, self.precision_at(rows[:, None] ** 2 + columns**2) ** exponent
        )

    @cached_property
    def precision(self) -> Multiplier:
        """The inverse of the covariance."""
        return self._precision_to_the(1.0)

    @cached_property
    def precision_root(self) -> Multiplier:
        """The symmetric square root of the precision."""
        return self._precision_to_the(0.5)

    @cached_property
    def covariance(self) -> Multiplier:
        """The covariance."""
        return self._precision_to_the(-1.0)

    @cached_property
    def covariance_root(self) -> Multiplier:
        """The symmetric square root of the covariance."""
        return self._precision_to_the(-0.5)

    def apply(self, gradient: Array, out: Array) -> None:
        """Multiply by the covariance. With `draw`, this makes the fields a preconditioner."""
        self.covariance.apply(gradient, out)

    def draw(self, generator: np.random.Generator, out: Array) -> None:
        """Write a zero-mean draw."""
        standard_normal(generator, out)
        self.covariance_root.apply(out, out)
