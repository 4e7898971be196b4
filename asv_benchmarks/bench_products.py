"""What is made from a result of three bands and two layers."""

import xarray as xr

import fastchill as fc

from .commands import BANDS
from .scenes import grid, reference_files

SIDE = grid([64, 256])[0][-1]


class Products:
    number, rounds, repeat, warmup_time, timeout = 1, 1, (1, 3, 10.0), 0, 300

    def setup_cache(self):
        try:
            (path,) = reference_files("clouds/scene-07.nc")
        except NotImplementedError:  # only `setup` can skip
            return
        frames = fc.read(xr.load_dataset(path), var=BANDS, crop=f":{SIDE},:{SIDE}")
        fc.estimate(*frames, layers=2, profile="standard").save("result.nc")

    def setup(self):
        reference_files("clouds/scene-07.nc")
        self.result = fc.load("result.nc")

    def time_superobs(self):
        self.result.export("means.csv", spacing="60km", average=True)

    def time_kinematics(self):
        self.result.kinematics("60km")

    def time_nowcast(self):
        self.result.nowcast("30min")
