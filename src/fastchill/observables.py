"""Linear test functions of the motion, and the uncertainty of any such function.

A test function maps a displacement ``(2, h, w)`` to an array whose first axis holds components.
Derivatives are per pixel, and vorticity is positive from the columns' axis towards the rows'.
Their errors are those of the pattern's motion, without its slip against the air.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastchill.errors import InputError
from fastchill.support.checks import real_number
from fastchill.support.types import Array

__all__ = ["Uncertainty", "divergence", "pixel", "region_mean", "vorticity"]
Observable = Callable[[Array], Any]


def pixel(row: int, column: int) -> Observable:
    """The vector at one pixel."""
    return lambda displacement: displacement[:, row, column]


def region_mean(region: ArrayLike) -> Observable:
    """The mean vector where the boolean array ``region`` ``(h, w)`` is true."""
    inside = np.asarray(region, bool)
    if not inside.any():
        raise InputError("The region is empty; make it true at one pixel or more.")
    return lambda displacement: displacement[:, inside].mean(axis=1)


def vorticity(displacement: Array) -> Array:
    """The curl, ``(1, h, w)``."""
    return (np.gradient(displacement[1], axis=1) - np.gradient(displacement[0], axis=0))[None]


def divergence(displacement: Array) -> Array:
    """The divergence, ``(1, h, w)``."""
    return (np.gradient(displacement[0], axis=1) + np.gradient(displacement[1], axis=0))[None]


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
