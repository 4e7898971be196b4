"""The run that docs/goes.md recommends: three bands over four frames, with layers."""

from pathlib import Path

import xarray as xr

import fastchill as fc
from fastchill.kernels.policy import allowed_threads

from .commands import BANDS, RECOMMENDED, measured_run, mosaic_file
from .scenes import grid, reference_files


class Scenes:
    """Real ones, on one core. Scene 1 stays one layer, and the others are split."""

    params, param_names = grid([10, 1, 7]), ("scene",)
    number, rounds, repeat, warmup_time, timeout = 1, 1, (1, 3, 10.0), 0, 300

    def setup(self, number):
        (path,) = reference_files(f"clouds/scene-{number:02d}.nc")
        scene = xr.load_dataset(path)[BANDS]
        self.frames = [scene.isel(time=time) for time in range(4)]
        small = [own.to_dataarray().values[:, :32, :32] for own in self.frames]
        fc.estimate(*small[2:], before=small[:2], layers=2, chains=2)

    def time_one_core(self, number):
        fc.estimate(*self.frames[2:], before=self.frames[:2], threads=1)

    def peakmem_one_core(self, number):
        self.time_one_core(number)


class Mosaic:
    """Nine of them as one scene, file to file."""

    timeout = 1200

    def setup_cache(self):
        try:
            (script,), side = reference_files("clouds/mosaic.py"), grid([1, 3])[0][-1]
        except NotImplementedError:  # only `setup` can skip
            return ()
        arguments = mosaic_file(script, side, "."), *RECOMMENDED, "-o", "out.nc"
        measured_run(*arguments, "--crop", ":32,:32", "--layers", 2)  # compiles
        alone = measured_run(*arguments, "--threads", 1)[0]
        return alone, *measured_run(*arguments), Path("out.nc").stat().st_size / (256 * side) ** 2

    def setup(self, found):
        reference_files("clouds/mosaic.py")

    def track_seconds(self, found):
        return found[1]

    def track_memory_of_all_processes(self, found):
        return found[2]

    def track_slowdown_from_perfect_scaling(self, found):
        return found[1] * allowed_threads() / found[0]

    def track_file_size_per_pixel(self, found):
        return found[3]

    track_seconds.unit = "seconds"
    track_memory_of_all_processes.unit = track_file_size_per_pixel.unit = "bytes"
    track_slowdown_from_perfect_scaling.unit = "factor"
