"""A small series on two levels, for the tests of batches."""

import zlib
from functools import cache
from pathlib import Path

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
    about = {"units": "K", "standard_name": "toa_brightness_temperature", "wavelength": 11.2}
    return xr.DataArray(np.array(frames), grid, name="window", attrs=about)


def thermal(times):
    """The upper level of `series` as cloud."""
    source = series(times).q.isel(level=0, drop=True)
    about = {"units": "K", "standard_name": "toa_brightness_temperature"}
    return (255 + 8 * source / source.std()).assign_attrs(about)


def forecast(hours, issued=None):
    """For `thermal`, that many ``hours`` after its start. It is warmer the later it was issued."""
    levels, issued = (
        np.array([1000, 850, 700, 500, 300, 200.0]),
        hours[0] if issued is None else issued,
    )
    coordinates = {
        "time": ("time", START + np.array(hours, "m8[h]"), {"standard_name": "time"}),
        "level": ("level", levels, {"units": "hPa"}),
        "latitude": [52.0, 48.0, 44.0],
        "longitude": [-2.0, 3.0, 8.0],
    }
    kelvin = 290 * (levels / 1000) ** 0.19 + 0.1 * np.array(hours)[:, None] + 0.3 * issued
    values = np.broadcast_to(kelvin[..., None, None], (*kelvin.shape, 3, 3))
    air = xr.Dataset({"t": (tuple(coordinates), values, {"units": "K"})}, coordinates)
    return air.assign_coords(forecast_reference_time=START + np.timedelta64(issued, "h"))


def finished(output):
    """By its first time and its level, each finished pair's second time and values."""
    found = {}
    for path in Path(output).glob("*.nc") if Path(output).is_dir() else [Path(output)]:
        batch = xr.load_dataset(path) if path.exists() else xr.Dataset({"status": 1})
        status = batch.get("status", xr.DataArray(0))
        for place in np.argwhere(status.values == 0):
            pair = batch.isel(dict(zip(status.dims, place, strict=True)))
            planes = [
                pair[name].values for name in ("dx", "dy", "air_pressure", "image") if name in pair
            ]
            values = np.concatenate([own[np.isfinite(own)] for own in planes]).astype("f4")
            level = float(pair.level) if "level" in pair.coords else None
            times = [pair[name].values[()] for name in ("first_time", "second_time")]
            found[times[0], level] = times[1], zlib.crc32(values)
    return found
