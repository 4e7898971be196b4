"""A small series on two levels, for the tests of batches."""

from functools import cache

import numpy as np
import xarray as xr
from files import START
from scenes import QUICK, shifted

FLAGS = ("--method", "laplace", "--chains", 8, "--threads", 1)
OPTIONS = {**QUICK, "threads": 1}


@cache
def series(times=5):
    """Patterns that move one column an hour on the upper level, and two on the lower."""
    texture = shifted((20, 60), 0, 0, noise=0)[0]
    frames = [[texture[:, 30 - v * t :][:, :24] for v in (1, 2)] for t in range(times)]
    coordinates = {
        "time": START + np.arange(times).astype("m8[h]"),
        "level": ("level", [300, 500], {"units": "hPa"}),
        "latitude": 50 - 0.25 * np.arange(20),
        "longitude": 0.25 * np.arange(24),
    }
    noise = 0.02 * np.random.default_rng(0).normal(size=np.shape(frames))
    return xr.Dataset({"q": (tuple(coordinates), frames + noise)}, coordinates)


def one_file_per_time(folder):
    paths = [folder / f"{index}.nc" for index in range(5)]
    for index, path in enumerate(paths):
        series().isel(time=index, level=0).to_netcdf(path)
    return paths


def fields(path):
    return xr.load_dataset(path).drop_vars("record", errors="ignore")


def cloud_series(frames):
    """Thermal ``frames``, ten minutes and about 2 km apart."""
    times = np.datetime64("2024-01-01", "ns") + np.timedelta64(10, "m") * np.arange(len(frames))
    rows, columns = (0.02 * np.arange(size) for size in frames[0].shape)
    grid = {"time": times, "latitude": 20 - rows, "longitude": columns}
    about = {"units": "K", "standard_name": "toa_brightness_temperature"}
    return xr.DataArray(np.array(frames), grid, name="window", attrs=about)
