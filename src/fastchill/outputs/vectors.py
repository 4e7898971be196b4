"""What every output shows of a result's Dataset."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from fastchill.budget import Budget
from fastchill.sampling.moments import mean_length
from fastchill.storage.layer_format import DOMINANT, SEEN, is_layered, layers_in
from fastchill.storage.result_format import geometry_of
from fastchill.support.types import Array


class Vectors:
    """The motion, and its error: the wind's in m/s where there are winds; calibrated if it is."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self.geometry = geometry = geometry_of(dataset)
        self.displacement = np.stack([dataset.dx, dataset.dy])
        self.is_calibrated = "calibrated_error" in dataset
        stored = dataset.get("calibrated_error" if self.is_calibrated else "expected_error")
        self.error = None if stored is None else stored.to_numpy()
        self.speed, self.units = np.hypot(*self.displacement), "pixels"
        flag = dataset.get("quality_flag", 1 - dataset.tracked)  # version 1 has only the latter
        self.usable = flag.to_numpy() == 0
        self.budget = Budget.stored(dataset, geometry)
        if names := geometry.wind_names:
            self.speed, self.units = np.hypot(*(dataset[n].to_numpy() for n in names)), "m/s"
            if self.budget:
                self.error = mean_length(self.budget.wind_covariance())


def by_layer(dataset: xr.Dataset) -> Iterator[tuple[xr.Dataset, Array | int, Array]]:
    """Each layer, its number and where it is seen; then the result itself, for all other pixels."""
    is_left = np.ones(dataset.dx.shape, bool)
    for number, layer in enumerate(layers_in(dataset) if is_layered(dataset) else ()):
        is_seen = layer.presence.to_numpy() >= SEEN
        is_left &= ~is_seen
        yield layer, number, is_seen
    yield dataset, dataset[DOMINANT].to_numpy() if is_layered(dataset) else 0, is_left
