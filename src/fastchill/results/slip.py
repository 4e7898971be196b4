"""The slip between pattern and flow, which no image shows, predicted from what a run can see.

    air:     variance of each component = sum over the signs of (constant * sign)^2
    water:   (change / 2)^2
    ice:     0
    unknown: 1 / (1 / air + 1 / (water + (change^2 / AIRY)^2))

The signs are the wind's spread around the pixel, its speed, and how nearly the pattern stands
still. ``change`` is the speed of a shift that would alter the images as much as their growth and
decay do. All are in m/s, so none hangs on the cadence. See docs/errors.md.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from fastchill.geo.geometry import applied, determinant
from fastchill.results.findings import Findings
from fastchill.support.types import Array

AROUND = 1.5  # correlation lengths: the Gaussian over which the spread is taken
FLAGGED = 1e-3  # what a vector that is no wind counts for in it
STILL, COARSE = 1.0, 10e3  # a speed in m/s and a pixel in metres that halve the third's square
PLACED = 16  # channels times pairs that take as much out of the slip as a stated height does
SLIPPING = 0.5  # the slip over the change, as it usually is in models of the air
AIRY = 0.3  # m/s of change, between the sea's and the air's


class SlipLaw(NamedTuple):
    """Shares of the ``spread`` and the ``speed``, and the m/s of a pattern that stands ``still``.

    The correlation length is the root of ``reach`` times the pixel size.
    """

    spread: float
    speed: float
    still: float
    reach: float

    def variance(self, squared_signs: Array, most: Array | float) -> Array:
        """In m2/s2, in a medium that allows that at ``most``."""
        with np.errstate(divide="ignore"):
            return 1 / (1 / np.tensordot(np.square(self[:3]), squared_signs, 1) + 1 / most)

    def length(self, pixel: Array) -> Array:
        """The metres over which the correlation falls to 1/e."""
        return np.sqrt(self.reach * pixel)


LAW = SlipLaw(0.70, 0.12, 3.71, 1.9e6)  # from ``fastchill fit-slip``


def signs_of(result: Findings) -> tuple[Array, Array, Array]:
    """On the geometry's coarse grid: the arguments of `SlipLaw.variance`, and metres per pixel."""
    assert result.quality_flag is not None
    (geometry, stride), told = result.geometry.coarse, result.diagnostics
    some, interval = np.s_[..., ::stride, ::stride], abs(geometry.interval or 0)
    matrix = geometry.to_wind(result.displacement[some] / stride) / stride
    wind = applied(matrix, result.displacement[some])
    pixel = interval * np.sqrt(np.abs(determinant(matrix)))
    known = np.isfinite(wind[0] + pixel)
    usual = np.median(pixel[known]) if known.any() else 1.0
    width = min(AROUND * float(LAW.length(np.array(usual)) / (stride * usual)), max(known.shape))
    speed, weight = np.sum(wind**2, axis=0), np.where(result.quality_flag[some], FLAGGED, 1.0)
    planes = np.where(known, weight * np.array([np.ones(known.shape), speed, *wind]), 0.0)
    count, *sums = ndimage.gaussian_filter(planes, width, mode="constant", axes=(1, 2))
    square, u, v = np.divide(sums, np.where(known, count, np.nan))
    channels = max(len(result.seen_first) - len({*told.dropped_channels, *geometry.untracked}), 1)
    # Other tracers and other frames slip in other ways, but all frames see the same ground.
    carried = np.array([np.abs(square - u * u - v * v), speed])
    views = channels * (1 + told.frames_before + told.frames_after)
    carried /= np.sqrt(views if result.tracer_temperature is None else max(views, PLACED))
    still = 1 / ((1 + speed / STILL**2) * (1 + pixel / COARSE) * channels)
    change = told.slip * pixel / interval
    most = {
        "air": np.full(pixel.shape, np.inf),
        "water": (SLIPPING * change) ** 2,
        "ice": 0 * pixel,
        None: (SLIPPING * change) ** 2 + (change**2 / AIRY) ** 2,
    }
    return np.array([*carried, still]), most[result.geometry.medium], pixel


def slip_of(result: Findings) -> dict[str, Array]:
    """The ``slip_error`` and ``slip_length`` of a result with flags, if it has winds and errors."""
    if result.covariance is None or not result.geometry.wind_names:
        return {}
    (signs, most, pixel), refined = signs_of(result), result.geometry.refined
    return {
        "slip_error": refined(np.sqrt(LAW.variance(signs, most))),
        "slip_length": refined(LAW.length(pixel) * (most > 0)),
    }
