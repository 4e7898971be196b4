"""The image that the reduced posterior integrates out: its prior, and its Hessian."""

import numpy as np
from scipy.optimize import least_squares

from fastchill.kernels import fields
from fastchill.kernels.normals import standard_normal
from fastchill.model.fbm import FbmFields
from fastchill.model.fourier import Plans
from fastchill.model.parameters import (
    IMAGE_HURST,
    NOISE_FLOOR,
    SCALE_FLOOR,
    USUAL_HURST,
    Parameters,
)
from fastchill.model.scene import Scene
from fastchill.support.types import Array

DIFFERENCES = ((4, 1), (2, 1), (2, 2), (2, 4))  # order and lag
MOST_LINES = 128  # along each axis


def _mean_squares(image: Array) -> Array:
    """Of each of the `DIFFERENCES` that no gap cuts and that are not flat; NaN if there is none."""
    sums = np.zeros((len(DIFFERENCES), 2))
    for lines in (image, image.T):
        lines = lines[:: -(-len(lines) // MOST_LINES)]
        for total, (order, lag) in zip(sums, DIFFERENCES, strict=True):
            steps = lines
            for _ in range(order):
                steps = steps[:, lag:] - steps[:, :-lag]
            total += np.nansum(steps**2), np.count_nonzero(np.abs(steps) > 0)
    return sums[:, 0] / np.where(sums[:, 0] > 0, sums[:, 1], np.nan)


def fitted_prior(image: Array, given: Array, contrast: float) -> Array:
    """The scale, Hurst exponent and noise that explain the differences between nearby pixels.

    ``image`` is NaN where missing, and ``given`` where a number is to be fitted. Unlike a
    periodogram, differences do not leak at gaps and edges.
    """
    q = np.pi * (np.arange(24) + 0.5) / 24
    gains = np.array([(2 * np.sin(q * lag / 2)) ** (2 * order) for order, lag in DIFFERENCES])
    squared, seen = q[:, None] ** 2 + q**2, _mean_squares(image)
    # Short waves are the many, and so decide a likelihood.
    weights = np.array([1 / lag for _, lag in DIFFERENCES]) * np.isfinite(seen)
    free, floor = np.isnan(given), NOISE_FLOOR * contrast

    def numbers(x: Array) -> Array:
        return np.where(free, [np.exp(x[0]), x[1], np.exp(x[2])], given)

    def misfit(x: Array) -> Array:
        scale, hurst, noise = numbers(x)
        spectrum = np.mean(scale**2 / squared ** (hurst + 1), axis=0) + noise**2
        errors = np.log(gains @ spectrum / len(q) / np.nan_to_num(seen, nan=1.0))
        return np.append(weights * errors, 1e-3 * (x - start))

    start = np.array([np.log(contrast), USUAL_HURST, np.log(3 * floor)])
    bounds = [np.log(SCALE_FLOOR), IMAGE_HURST[0], np.log(floor)], [np.inf, IMAGE_HURST[1], np.inf]
    return numbers(least_squares(misfit, np.maximum(start, bounds[0]), bounds=bounds, ftol=1e-4).x)


class ImageHessian:
    """The images' prior on the grid of ``scene``, plus a ``weight`` ``(k, h, w)`` on each pixel.

    Weights are in units of each channel's noise precision. `Multilevel` needs two fields, so a lone
    channel gets an idle twin, which stays zero; `channels` picks out the real ones.
    """

    felt = (1.0, 1.0, 1.0)

    def __init__(self, scene: Scene, parameters: Parameters, weight: Array) -> None:
        self.channels = slice(scene.channels)
        both = np.arange(max(scene.channels, 2)) % scene.channels
        scale, hurst, noise = (
            parameters.scale[1:][both],
            parameters.hurst[1:][both],
            parameters.noise[both],
        )
        self.precision, self.weight = noise**-2, weight[both].astype(np.float32)
        spread = 10.0 * (scene.spread[both] + scale + noise)
        self.prior = FbmFields(Plans((len(both), *scene.grid)), scale, hurst, spread)
        own = (values[self.channels] for values in (scale, hurst, spread))
        self.own_prior = FbmFields(Plans((scene.channels, *scene.grid)), *own)

    def __call__(self, change: Array, out: Array) -> None:
        """Multiply ``change`` by the Hessian."""
        own = self.channels
        self.own_prior.precision.apply(change[own], out[own])
        fields.add_weighted(change[own], self.precision[own], self.weight[own], out[own])
        out[own.stop :] = 0.0

    def add_random_pull(self, generator: np.random.Generator, out: Array) -> None:
        """Add a draw whose covariance is the data's part of the Hessian."""
        fields.add_weighted(
            standard_normal(generator, np.empty_like(out)),
            np.sqrt(self.precision),
            np.sqrt(self.weight),
            out,
        )
        out[self.channels.stop :] = 0.0

    def local_precision(self) -> Array:
        """The data's precision, and no coupling."""
        count, height, width = self.weight.shape
        out = np.zeros((count + 1, *self.prior.shape[1:]))
        np.multiply(self.precision[:, None, None], self.weight, out=out[:-1, :height, :width])
        return out
