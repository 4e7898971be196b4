"""Chilled sampling of any differentiable energy."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from fastchill.errors import FastchillWarning, InputError
from fastchill.kernels.policy import kernel_threads
from fastchill.sampling import convergence
from fastchill.sampling.adaptation import tune
from fastchill.sampling.chain import generator_for
from fastchill.sampling.hamiltonian import transition_for
from fastchill.sampling.health import MOST_R_HAT
from fastchill.sampling.interfaces import Dense, Identity
from fastchill.sampling.transitions import Target
from fastchill.settings import MARKOV_DEFAULTS, Settings
from fastchill.support.checks import one_of
from fastchill.support.types import Array


@dataclass(frozen=True, eq=False)
class Chilled:
    """What `chill` returns.

    Attributes:
        samples: ``(chains, draws, ...)``, with deviations from their mean scaled back up.
        acceptance: The mean acceptance probability.
        r_hat: The worst coordinate's.
        effective_sample_size: The worst coordinate's.
    """

    samples: Array
    acceptance: float
    r_hat: float
    effective_sample_size: float

    @property
    def mean(self) -> Array:
        """The mean of the samples."""
        return self.samples.mean(axis=(0, 1))

    @property
    def covariance(self) -> Array:
        """Their covariance ``(n, n)``, with the position flattened."""
        return np.atleast_2d(np.cov(self.samples.reshape(-1, self.mean.size), rowvar=False))

    @property
    def expected_error(self) -> Array:
        """Each coordinate's mean absolute deviation."""
        return np.abs(self.samples - self.mean).mean(axis=(0, 1))


def chill(
    energy_and_gradient: Callable[[Array], tuple[float, ArrayLike]],
    start: ArrayLike,
    *,
    temperature: float = 1e-6,
    method: str = "hmc",
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 200,
    leapfrog_steps: int | None = None,
    target_acceptance: float | None = None,
    preconditioner: ArrayLike | None = None,
    seed: int = 0,
) -> Chilled:
    """Sample ``exp(-energy / temperature)`` from the minimum below ``start``, and rescale.

    At temperature 1 this is ordinary MCMC. As it falls, the samples tend to those of the Laplace
    approximation, with no Hessian formed. ``preconditioner`` is a rough covariance ``(n, n)``.
    The other arguments are those of `estimate`.
    """
    one_of("method", method, MARKOV_DEFAULTS)
    # Here those two names stand for arrays, not for the settings of `estimate`.
    settings = Settings.among(locals() | {"preconditioner": "none", "start": "map"})
    if draws < 4:
        raise InputError(f"draws must be 4 or more, to judge convergence; got {draws}.")
    shape = np.shape(start)

    def energy(position: Array, gradient: Array) -> float:
        # Trial steps may overshoot by far. They are refused, so their overflow is no fault.
        with np.errstate(over="ignore", invalid="ignore"):
            value, slope = energy_and_gradient(position.reshape(shape).copy())
        if np.size(slope) != gradient.size:
            raise InputError(f"The gradient has shape {np.shape(slope)}; it must be {shape}.")
        gradient[:] = np.ravel(slope)
        return float(value)

    mode = _minimum(energy, np.array(start, float).ravel())
    scaling = Identity() if preconditioner is None else Dense(preconditioner, mode.size)
    target, transition = Target(energy, scaling, temperature), transition_for(settings)
    raw, acceptance = np.empty((chains, draws, mode.size)), 0.0
    with kernel_threads(1):
        for index, chain in enumerate(raw):
            generator, goal = generator_for(seed, index), settings.target_acceptance
            size, point = tune(transition, target, generator, target.point(mode), 1.0, goal, warmup)
            for draw in chain:
                point, outcome = transition(target, generator, point, size.step)
                draw[:] = point.position
                acceptance += outcome.acceptance / (chains * draws)
    mean, coordinates = raw.mean(axis=(0, 1)), np.moveaxis(raw, 2, 0)
    r_hat = max(map(convergence.r_hat, coordinates))
    if not r_hat <= MOST_R_HAT:
        message = f"The chains disagree (R-hat {r_hat:.2f}); give more draws or a preconditioner."
        warnings.warn(message, FastchillWarning, stacklevel=2)
    samples = (mean + (raw - mean) / settings.spread_factor).reshape(chains, draws, *shape)
    size_found = min(map(convergence.effective_sample_size, coordinates))
    return Chilled(samples, acceptance, r_hat, size_found)


def _minimum(energy: Callable[[Array, Array], float], start: Array) -> Array:
    """A cold chain started anywhere else would slide, and its spread would be that slide."""

    def with_gradient(position: Array) -> tuple[float, Array]:
        gradient = np.empty_like(position)
        return energy(position, gradient), gradient

    if not np.isfinite(np.append(*with_gradient(start))).all():
        raise InputError("The energy or its gradient is not finite at start; start elsewhere.")
    options = {"ftol": 0.0, "gtol": 0.0, "maxiter": 20_000}
    return np.asarray(
        minimize(with_gradient, start, jac=True, method="L-BFGS-B", options=options).x
    )
