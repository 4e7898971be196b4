"""The temperature of thin cloud, from a window band and one in which the air absorbs.

Pixels of one cloud at several thicknesses lie on a line in the plane of the two radiances. The
cloud is where that line meets the curve of opaque cloud. The curve follows from an optical depth
that grows exponentially with the air's temperature, scaled to meet the warmest pixels nearby.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import exp1

from fastchill.geo.spectrum import CO2, VAPOUR, kind_of, radiance
from fastchill.support.types import Array

# Kelvin over which the optical depth grows by e: with saturation; with the pressure squared.
GROWTH = {VAPOUR: 9.0, CO2: 24.0}
CURVE_DOUBT = (0.7, 0.3)  # kelvin, plus a share of what the air takes
SLOPE_DOUBT, DEPTH_DOUBT = 0.05, 0.4  # shares of a slope, and of an optical depth
CANDIDATES = (np.arange(48) + 0.5) / 48  # from the tropopause to the window's temperature
_LOG_DEPTHS = np.linspace(-25, 25, 1001)
_LOSSES = np.maximum.accumulate(exp1(np.exp(_LOG_DEPTHS)) + _LOG_DEPTHS + np.euler_gamma).clip(0)


class Line(NamedTuple):
    """Its ``point`` and ``warm`` end are in kelvin: the window's, and then the other band's.

    Its ``slope``, and the ``doubt`` of that, are in `radiance`.
    """

    point: tuple[Array, Array]
    warm: tuple[Array, Array]
    slope: Array
    doubt: Array


def opaque_curve(kelvin: Array, warm: tuple[Array, Array], growth: float) -> Array:
    """What the absorbing band shows of an opaque cloud at ``kelvin``."""
    loss = np.maximum(warm[0] - warm[1], 0.01) / growth
    depth = np.interp(loss, _LOSSES, _LOG_DEPTHS) + (kelvin - warm[0]) / growth
    return kelvin - growth * np.interp(depth, _LOG_DEPTHS, _LOSSES)


def intercept(
    line: Line, wavelengths: tuple[float, float], coldest: Array
) -> tuple[Array, Array, Array]:
    """The probability that the cloud is thin; and if it is, its temperature and variance.

    Beforehand it is as likely opaque as thin, and then anywhere up to the ``coldest`` level.
    """
    (window, other), growth = line.point, GROWTH[kind_of(wavelengths[1])]

    def gain(kelvin: Array, band: int) -> Array:
        return radiance(kelvin + 0.5, wavelengths[band]) - radiance(kelvin - 0.5, wavelengths[band])

    def curve(kelvin: Array) -> tuple[Array, Array]:
        seen = opaque_curve(kelvin, line.warm, growth)
        return seen, CURVE_DOUBT[0] + CURVE_DOUBT[1] * (kelvin - seen)

    def density(slope: Array, doubt: Array) -> Array:
        variance = doubt**2 + line.doubt**2 + (SLOPE_DOUBT * line.slope) ** 2
        # Student's, so that the nearest candidates share the weight where none fits.
        return np.asarray((1 + (slope - line.slope) ** 2 / (4 * variance)) ** -2.5 / variance**0.5)

    top = np.minimum(coldest, window - 2)
    kelvin = top + np.multiply.outer(CANDIDATES, window - top)
    seen, doubt = curve(kelvin)
    run = radiance(window, wavelengths[0]) - radiance(kelvin, wavelengths[0])
    rise = radiance(other, wavelengths[1]) - radiance(seen, wavelengths[1])
    thin = density(rise / run, doubt * gain(seen, 1) / run) / len(CANDIDATES)
    # The top of an opaque cloud moves along the curve.
    (seen, doubt), scale = curve(window), gain(other, 1) / gain(window, 0)
    passing = np.clip(curve(window + 0.5)[0] - curve(window - 0.5)[0], 1e-9, 1)
    opaque = density(scale * passing, DEPTH_DOUBT * scale * passing * np.log(passing))
    opaque *= np.exp(-0.5 * (np.maximum(seen - other, 0) / doubt) ** 2)
    total = thin.sum(axis=0)
    # Quantiles, as the tail towards the window's temperature is the opaque case once more.
    below, edges = np.cumsum(thin, axis=0) / total, (window - top) / len(CANDIDATES)
    low, middle, high = (
        top + edges * np.sum(np.clip((share - below) * total / thin + 1, 0, 1), axis=0)
        for share in (0.16, 0.5, 0.84)
    )
    return total / (total + opaque), middle, ((high - low) / 2) ** 2
