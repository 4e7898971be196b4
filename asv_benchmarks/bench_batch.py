"""A batch's peak memory, and a rerun's time. Neither may grow with what is done."""

import inspect
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import fastchill as fc

from .scenes import OPEN, grid, scene

TILE, COUNTS = 96, [4, 40]
APART = 1e-4  # so that no frame repeats another, which a batch would pass over


class Batches:
    params = grid(COUNTS)
    param_names = ("count",)

    def setup_cache(self):
        case = scene(TILE, 1)
        pair = np.concatenate([case.first, case.second])
        for count in COUNTS:
            for name, repeats in (("pairs", (count, 1, 1)), ("tiles", (1, 2, count // 2))):
                images = np.tile(pair, repeats)[: count + 1]
                images += APART * np.arange(len(images))[:, None, None]
                xr.DataArray(images, dims=("time", "y", "x")).to_netcdf(f"{name}-{count}.nc")
        # This is a process of its own, so compiling here keeps that memory out of the peaks.
        self.run(f"tiles-{COUNTS[0]}", tile=TILE)
        self.run(f"pairs-{COUNTS[0]}")
        for output in Path().glob("*-out.nc"):
            output.unlink()

    def run(self, name, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fc.FastchillWarning)
            model = fc.Model.recommended(**{k: v for k, v in vars(OPEN).items() if v})
            fc.run_batch(f"{name}.nc", f"{name}-out.nc", model=model, chains=2, **options)

    def peakmem_pairs(self, count):
        self.run(f"pairs-{count}")

    def peakmem_tiles(self, count):
        self.run(f"tiles-{count}", tile=TILE)


class Rerun:
    """One more frame arrives, for a folder that holds that many pairs."""

    params = grid([10, 100])
    param_names = ("done",)
    number, repeat, warmup_time, timeout = 1, 3, 0, 600

    def setup_cache(self):
        case = scene(TILE // 2, 1)
        for n in range(max(self.params[0]) + 2):
            time = np.datetime64("2024-03-01", "ns") + np.timedelta64(5 * n, "m")
            image = (case.first, case.second)[n % 2][0] + APART * n
            xr.DataArray(image, {"time": time}, ("y", "x")).to_netcdf(f"frame-{n:03d}.nc")

    def run(self, done, frames):
        with warnings.catch_warnings(action="ignore", category=fc.FastchillWarning):
            paths = sorted(Path().glob("frame-*.nc"))[:frames]
            return fc.run_batch(paths, f"winds-{done}/", method="map")

    def setup(self, done):
        if "prune" not in inspect.signature(fc.run_batch).parameters:
            raise NotImplementedError("this release writes no folders")
        for path in sorted(Path(f"winds-{done}").glob("*.nc"))[done:]:
            path.unlink()
        self.run(done, done + 1)

    def time_one_new_pair(self, done):
        assert sum(outcome.computed for outcome in self.run(done, done + 2)) == 1
