"""What every output shows of a result's Dataset."""

import numpy as np
import xarray as xr

from fastchill.geo.geometry import carried
from fastchill.sampling.moments import mean_length
from fastchill.storage.result_format import covariance_in, geometry_of


class Vectors:
    """The motion, and its error: calibrated if it can be, and in m/s where there are winds."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self.geometry = geometry = geometry_of(dataset)
        self.displacement = np.stack([dataset.dx, dataset.dy])
        self.is_calibrated = "calibrated_error" in dataset
        stored = dataset.get("calibrated_error" if self.is_calibrated else "expected_error")
        self.error = None if stored is None else stored.to_numpy()
        self.speed, self.units = np.hypot(*self.displacement), "pixels"
        if names := geometry.wind_names:
            self.speed, self.units = np.hypot(*(dataset[n].to_numpy() for n in names)), "m/s"
            covariance = covariance_in(dataset, "calibrated_" * self.is_calibrated)
            if covariance is not None:
                self.error = mean_length(carried(geometry.to_wind(self.displacement), covariance))
