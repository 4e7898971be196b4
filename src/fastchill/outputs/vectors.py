"""What every output shows of a result's Dataset."""

import numpy as np
import xarray as xr

from fastchill.sampling.moments import mean_length
from fastchill.storage.result_format import geometry_of, wind_covariance_in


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
        if names := geometry.wind_names:
            self.speed, self.units = np.hypot(*(dataset[n].to_numpy() for n in names)), "m/s"
            if (covariance := wind_covariance_in(dataset, names)) is not None:
                self.error = mean_length(covariance)
