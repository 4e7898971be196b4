"""Parcels of air, carried from pair to pair by their own layer.

Each has members, which also take the budget's errors. A cause of error travels with the air, and is
forgotten in the time that it needs to move a parcel by its own correlation length.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage

from fastchill.budget import PATTERN_LENGTH
from fastchill.observables import PLAIN
from fastchill.products.draws import DRAWS, square_root
from fastchill.products.vectors import Choice, LayerVectors, by_layer
from fastchill.settings import MOST_LAYERS
from fastchill.support.types import Array

BRIDGED = PATTERN_LENGTH / 2  # pixels to a usable vector; the field holds nothing finer
SAME = 3.0  # standard errors within which two pairs show one layer
OUTSIDE, UNSEEN, FLAGGED = "leaves the scene", "its layer ends", "no usable wind"


class LocalWind(NamedTuple):
    """A layer at one place: its ``wind`` and ``pressure``, and the variances of those."""

    wind: Array
    wind_variance: float
    pressure: float
    pressure_variance: float

    def may_be(self, other: "LocalWind") -> bool:
        """Whether their errors allow it. What is unknown allows anything."""
        squares = np.sum((self.wind - other.wind) ** 2), (self.pressure - other.pressure) ** 2
        return not (
            squares[0] > SAME**2 * (self.wind_variance + other.wind_variance)
            or squares[1] > SAME**2 * (self.pressure_variance + other.pressure_variance)
        )


class Flow:
    """One layer of a pair. Places are ``(2, ...)``: columns, then rows."""

    def __init__(self, layer: LayerVectors, backward: bool) -> None:
        self.vectors, self.number, self._seen = layer
        self._backward, self._wraps = backward, self.vectors.geometry.boundary == "periodic-x"
        usable = self.vectors.usable & np.isfinite(self.vectors.speed)
        self._distance, self._nearest = ndimage.distance_transform_edt(~usable, None, True, True)
        if not usable.any():
            self._distance, self._nearest = np.full(usable.shape, np.inf), np.indices(usable.shape)
        self._motion = np.nan_to_num(self.vectors.displacement[:, *self._nearest])

    @cached_property
    def _causes(self) -> list[tuple[Array, tuple[float, float]]]:
        return [*self.vectors.budget.causes().values()] if self.vectors.budget else []

    def pixel(self, place: Array) -> tuple[Array, Array]:
        """The nearest one's row and column."""
        (column, row), (height, width) = np.rint(place).astype(int), self._seen.shape
        return np.clip(row, 0, height - 1), np.clip(
            column % width if self._wraps else column, 0, width - 1
        )

    def is_inside(self, place: Array) -> bool:
        """Whether it lies on the grid."""
        row, column = self.pixel(place)
        return bool(abs(row - place[1]) <= 0.5 and (self._wraps or abs(column - place[0]) <= 0.5))

    def _motion_at(self, place: Array) -> Array:
        column, row = np.reshape(place, (2, -1))
        at = row, column % self._seen.shape[1] if self._wraps else column
        both = [ndimage.map_coordinates(own, at, float, 1, "nearest") for own in self._motion]
        return np.reshape(both, place.shape)

    def foot(self, place: Array) -> Array:
        """Where the vector starts that leads on from a ``place``."""
        found = place
        for _ in range(8 * self._backward):
            found = place - self._motion_at(found)
        return found

    def next(self, place: Array) -> Array:
        """Where the pair takes it."""
        return self.foot(place) if self._backward else place + self._motion_at(place)

    def obstacle(self, place: Array) -> str:
        """Why this layer cannot take a parcel on from there; empty if it can."""
        at = self.pixel(self.foot(place))
        if not self.is_inside(self.next(place)):
            return OUTSIDE
        return UNSEEN if not self._seen[at] else FLAGGED if self._distance[at] > BRIDGED else ""

    def source(self, place: Array) -> tuple[int, int]:
        """The pixel of the nearest usable vector."""
        row, column = self.pixel(self.foot(place))
        return int(self._nearest[0, row, column]), int(self._nearest[1, row, column])

    def wind_at(self, place: Array) -> LocalWind:
        """From the nearest usable vector."""
        vectors, at = self.vectors, self.source(place)
        variance = sum(np.trace(own[:, :, *at]) for own, _ in self._causes) or np.nan
        pressure = np.nan if vectors.pressure is None else vectors.pressure[at]
        doubt = vectors.plane("air_pressure_standard_error")
        return LocalWind(
            vectors.wind[:, *at], variance, pressure, np.nan if doubt is None else doubt[at] ** 2
        )

    def errors(self, place: Array, noise: Array, generator: np.random.Generator) -> Array:
        """``(2, members)`` pixels of one step. Each cause's standard normal ``noise`` moves on."""
        at, total = self.source(place), np.zeros(noise.shape[1:])
        to_wind = self.vectors.budget.to_wind if self.vectors.budget else None
        to_pixels = np.linalg.pinv(PLAIN[..., 0, 0] if to_wind is None else to_wind[:, :, *at])
        for (covariance, length), own in zip(self._causes, noise, strict=False):
            root = to_pixels @ square_root(covariance[:, :, *at])
            total += root @ own
            kept = np.exp(-np.linalg.norm(root / np.maximum(length[::-1], 1e-3)[:, None]))
            own[...] = kept * own + np.sqrt(1 - kept**2) * generator.standard_normal(own.shape)
        return total


def flows_in(dataset: xr.Dataset, backward: bool) -> list[Flow]:
    """Of each layer."""
    return [Flow(own, backward) for own in by_layer(dataset, Choice(tuple(range(MOST_LAYERS))))]


class Parcel:
    """At a ``place``, with its ``members``. Once it cannot go on, ``end`` says why."""

    def __init__(self, place: Array, generator: np.random.Generator) -> None:
        self.place, self.members, self.end = place, np.repeat(place[:, None], DRAWS, 1), ""
        self._generator, self._noise = generator, generator.standard_normal((3, 2, DRAWS))
        self._last: list[LocalWind] = []  # of all layers in the last pair, its own first

    def layer_among(self, flows: list[Flow]) -> Flow | None:
        """The one that it was in. Numbers change from pair to pair, so the winds must tell."""
        now = [own.wind_at(self.place) for own in flows]
        apart = np.array([[np.hypot(*(a.wind - b.wind)) for b in now] for a in self._last])
        apart = np.nan_to_num(apart, nan=np.inf)
        best = int(apart[0].argmin())
        is_level = flows[best].vectors.geometry.level is not None  # which has one wind
        if is_level or (apart[:, best].argmin() == 0 and now[best].may_be(self._last[0])):
            self.end = flows[best].obstacle(self.place)
        else:
            self.end = UNSEEN
        return None if self.end else flows[best]

    def advance(self, flow: Flow, flows: list[Flow]) -> LocalWind:
        """Through one pair. Returns what carried it."""
        others = (own for own in flows if own is not flow and not own.obstacle(self.place))
        self._last = [own.wind_at(self.place) for own in (flow, *others)]
        errors = flow.errors(self.place, self._noise, self._generator)
        self.place, self.members = flow.next(self.place), flow.next(self.members) + errors
        return self._last[0]
