"""The slip between pattern and air, which no image shows, predicted from what a run can see.

    variance of each component = slipping * (speed * error / channels + (share * spread)^2)

``error`` is the rms error of the pattern's motion, and ``spread`` the rms variation of the wind.
Both are in m/s, and are taken over about the slip's correlation length. See docs/errors.md.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from fastchill.geo.geometry import applied, carried
from fastchill.results.findings import Findings
from fastchill.support.types import Array

SLIPPING = (0.25, 0.5)  # pixels of slip over which a scene passes from conserved to slipping


class Signs(NamedTuple):
    """On the geometry's coarse grid: the two terms without their constants; metres per pixel."""

    error: Array
    spread: Array
    pixel: Array


class SlipLaw(NamedTuple):
    """``speed`` is in m/s. The correlation length is the root of ``reach`` times the pixel size."""

    speed: float
    share: float
    reach: float

    def variance(self, error: Array, spread: Array) -> Array:
        """In m2/s2, from those `Signs`."""
        return self.speed * error + (self.share * spread) ** 2

    def length(self, pixel: Array) -> Array:
        """The metres over which the correlation falls to 1/e."""
        return np.sqrt(self.reach * pixel)


LAW = SlipLaw(2.26, 0.3, 2.95e6)  # from ``fastchill fit-slip``


def slipping(result: Findings) -> float:
    """From 0 where tracers are conserved to 1 where they are not."""
    return float(np.interp(result.diagnostics.slip, SLIPPING, (0.0, 1.0)))


def signs_of(result: Findings) -> Signs:
    """For a result with winds and errors."""
    assert result.covariance is not None
    geometry, stride = result.geometry.coarse
    some = np.s_[..., ::stride, ::stride]
    matrix = geometry.to_wind(result.displacement[some] / stride) / stride
    wind = applied(matrix, result.displacement[some])
    area = np.abs(matrix[0, 0] * matrix[1, 1] - matrix[0, 1] * matrix[1, 0])
    pixel = np.sqrt(area) * abs(geometry.interval or 0)
    known = np.isfinite(wind[0] + pixel)
    usual = np.median(pixel[known]) if known.any() else 1.0
    width = min(float(LAW.length(np.array(usual)) / (stride * usual)), max(known.shape))

    def near(values: Array, width: float = width) -> Array:
        parts = np.where(known, values, 0.0), known * 1.0
        total, count = (ndimage.gaussian_filter(part, width, mode="constant") for part in parts)
        return total / np.where(known, count, np.nan)

    error = near(np.sqrt(np.trace(carried(matrix, result.covariance[some]))), width / 2)
    # An eddy here, and those around it.
    squares = np.sum([(part - near(part)) ** 2 for part in wind], axis=0)
    spread = np.sqrt(
        near(squares, width / 4) + np.abs(sum(near(w**2) - near(w) ** 2 for w in wind))
    )
    channels = max(len(result.seen_first) - len(result.diagnostics.dropped_channels), 1)
    return Signs(slipping(result) * error / channels, np.sqrt(slipping(result)) * spread, pixel)


def slip_of(result: Findings) -> dict[str, Array]:
    """A result's ``slip_error`` and ``slip_length``, if it has winds and errors."""
    if result.covariance is None or not result.geometry.wind_names:
        return {}
    signs, refined = signs_of(result), result.geometry.refined
    return {
        "slip_error": refined(np.sqrt(LAW.variance(signs.error, signs.spread))),
        "slip_length": refined(LAW.length(signs.pixel) * bool(slipping(result))),
    }
