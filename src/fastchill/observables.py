"""Linear test functions of the motion, and the uncertainty of any such function.

A test function maps a displacement ``(2, h, w)`` to an array whose first axis holds components.
Their errors are those of the pattern's motion, without its slip against the air.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fastchill.errors import InputError
from fastchill.geo.geometry import determinant
from fastchill.support.checks import real_number
from fastchill.support.types import Array

if TYPE_CHECKING:
    from fastchill.results.findings import Findings

__all__ = ["Uncertainty", "divergence", "pixel", "region_mean", "vorticity"]
Observable = Callable[[Array], Any]
PLAIN = np.eye(2)[..., None, None]  # the metric of a bare array


def pixel(row: int, column: int) -> Observable:
    """The vector at one pixel."""
    return lambda displacement: displacement[:, row, column]


def region_mean(region: ArrayLike) -> Observable:
    """The mean vector where the boolean array ``region`` ``(h, w)`` is true."""
    inside = np.asarray(region, bool)
    if not inside.any():
        raise InputError("The region is empty; make it true at one pixel or more.")
    return lambda displacement: displacement[:, inside].mean(axis=1)


def vorticity(displacement: Array, *, on: "Findings | None" = None) -> Array:
    """The curl per interval, ``(1, h, w)``: positive anticlockwise, as seen from above.

    ``on`` is the result whose grid and layers it lies on; `Samples.uncertainty` supplies that. On
    no grid, x grows with the column and y with the row.
    """
    return _curl(displacement, *_grid_of(on))


def divergence(displacement: Array, *, on: "Findings | None" = None) -> Array:
    """The divergence per interval, ``(1, h, w)``. ``on`` is as for `vorticity`."""
    return _divergence(displacement, *_grid_of(on))


def _grid_of(result: "Findings | None") -> tuple[Array, Array | None]:
    if result is None:
        return PLAIN, None
    return result.geometry.pixel_axes(), result.dominant_layer


def _curl(displacement: Array, metric: Array, layers: Array | None) -> Array:
    """The circulation around a pixel over its signed area, which holds on any map."""
    along = np.einsum("abij,acij,cij->bij", metric, metric, displacement, optimize=True)
    turn = slope_along(along[1], 1, layers) - slope_along(along[0], 0, layers)
    return (turn / _area(metric))[None]


def _divergence(displacement: Array, metric: Array, layers: Array | None) -> Array:
    flux = (area := _area(metric)) * displacement
    return ((slope_along(flux[0], 1, layers) + slope_along(flux[1], 0, layers)) / area)[None]


def _area(metric: Array) -> Array:
    area = determinant(metric)
    return np.where(area == 0, np.nan, area)


def slope_along(values: Array, axis: int, layers: Array | None = None) -> Array:
    """Centred differences within a layer: one-sided at its edge, and NaN where it has no width."""
    steps = np.diff(values, axis=axis) * 1.0
    if layers is not None:
        steps = np.where(np.diff(layers, axis=axis) == 0, steps, np.nan)
    edge = np.full_like(steps.take([0], axis), np.nan)
    ahead, behind = np.concatenate([steps, edge], axis), np.concatenate([edge, steps], axis)
    return np.where(
        np.isnan(ahead), behind, np.where(np.isnan(behind), ahead, (ahead + behind) / 2)
    )


# Each with its form that takes a metric and the layers.
DERIVATIVES = ((vorticity, _curl), (divergence, _divergence))


def exceedance_bound(expected_error: Array, threshold: float) -> Array:
    """Markov's inequality, which the paper names after Chebyshev."""
    return np.minimum(expected_error / real_number("threshold", threshold, 0.0, above=True), 1.0)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """A test function's ``mean``, the mean length of its error, and that length's rms."""

    mean: Array
    expected_error: Array
    jensen_bound: Array

    @classmethod
    def of(cls, observable: Observable, draws: Callable[[], Iterable[Array]]) -> "Uncertainty":
        """From two passes over ``draws()``, one draw in memory at a time."""
        count, total = 0, np.zeros(())
        for count, draw in enumerate(draws(), 1):  # noqa: B007
            total = total + np.atleast_1d(observable(draw))
        if count < 2:
            raise InputError("Fewer than two samples are stored; run with thin=1 and more draws.")
        mean, lengths, squares = total / count, np.zeros(()), np.zeros(())
        for draw in draws():
            square = np.sum((observable(draw) - mean) ** 2, axis=0)
            lengths, squares = lengths + np.sqrt(square), squares + square
        return cls(mean, lengths / count, np.sqrt(squares / count))

    def exceedance_bound(self, threshold: float) -> Array:
        """An upper bound on the probability that the error is ``threshold`` or longer."""
        return exceedance_bound(self.expected_error, threshold)
