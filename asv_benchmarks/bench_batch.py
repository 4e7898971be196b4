"""Peak memory of a batch, which must not grow with its pairs or its tiles."""

import warnings

import numpy as np
import xarray as xr

import fastchill as fc

from .scenes import OPEN, grid, scene

TILE, COUNTS = 96, [4, 40]


class Batches:
    params = grid(COUNTS)
    param_names = ("count",)

    def setup_cache(self):
        case = scene(TILE, 1)
        pair = np.concatenate([case.first, case.second])
        for count in COUNTS:
            for name, repeats in (("pairs", (count, 1, 1)), ("tiles", (1, 2, count // 2))):
                images = np.tile(pair, repeats)[: count + 1]
                xr.DataArray(images, dims=("time", "y", "x")).to_netcdf(f"{name}-{count}.nc")

    def run(self, name, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fc.FastchillWarning)
            model = fc.Model.recommended(**{k: v for k, v in vars(OPEN).items() if v})
            fc.run_batch(f"{name}.nc", f"{name}-out.nc", model=model, chains=2, **options)

    def peakmem_pairs(self, count):
        self.run(f"pairs-{count}")

    def peakmem_tiles(self, count):
        self.run(f"tiles-{count}", tile=TILE)
