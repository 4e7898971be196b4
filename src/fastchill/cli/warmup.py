"""``fastchill warmup``."""

import time
import warnings
from argparse import Namespace

import numpy as np
import xarray as xr

from fastchill.errors import FastchillWarning, InputError
from fastchill.estimation import estimate
from fastchill.evaluation.cases import simulated_case
from fastchill.kernels import heights
from fastchill.kernels.policy import OPTIONS


def warmup(options: Namespace) -> None:
    """Compile the kernels of both solvers, sequences, layers and heights, on small scenes."""
    if not OPTIONS["cache"]:
        raise InputError("No folder can hold the compiled kernels; set NUMBA_CACHE_DIR to one.")
    began, case = time.perf_counter(), simulated_case(32)
    start, hour = np.datetime64("2024-01-01", "ns"), np.timedelta64(1, "h")
    grid = {"latitude": np.linspace(50, 45, 32), "longitude": np.linspace(0, 5, 32)}
    images = [case.first[0], case.second[0], np.roll(case.second[0], 3, axis=1)]
    frames = xr.DataArray(260 + np.array(images), {"time": start + hour * np.arange(3), **grid})
    level = xr.DataArray([1000.0, 200.0], dims="level", attrs={"units": "hPa"})
    column = xr.zeros_like(frames[0]) + level.copy(data=[290.0, 220.0])
    air = xr.Dataset({name: column.copy() for name in "tuv"}, {"level": level})
    for name, unit in zip("tuv", ("K", "m/s", "m/s"), strict=True):
        air[name].attrs["units"] = unit
    with warnings.catch_warnings(action="ignore", category=FastchillWarning):
        for solver in ("reduced", "full"):
            for threads in (1, None):  # chains share the cores in another way than kernels do
                estimate(case.first, case.second, solver=solver, threads=threads).to_xarray()
            estimate(
                frames[0], frames[1], after=[frames[2]], solver=solver, profile=air
            ).to_xarray()
        estimate(frames[0], frames[1], after=[frames[2]], layers=2, profile=air)
    folder = heights.medians.stats.cache_path
    print(
        f"The kernels are compiled, after {time.perf_counter() - began:.0f} s, and kept in {folder}"
    )
