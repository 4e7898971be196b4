"""Whole runs: their time and memory, and figures that do not depend on the machine."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import fastchill as fc

from .scenes import OPEN, THREADS, goes_crop, goes_files, grid, scene

warnings.simplefilter("ignore", fc.FastchillWarning)


def warm_up():
    """Load the compiled kernels."""
    small = scene(16, 1)
    fc.estimate(small.first, small.second, chains=2)


class Runs:
    params = grid([32, 128], THREADS)
    param_names = ("size", "threads")
    number, rounds, repeat, warmup_time = 1, 1, (1, 3, 5.0), 0

    def setup(self, size, threads):
        warm_up()
        self.case = scene(size, model=OPEN)

    def run(self, threads, **options):
        return fc.estimate(self.case.first, self.case.second, threads=threads, **options)

    def time_map(self, size, threads):
        self.run(threads, method="map")

    def time_default(self, size, threads):
        self.run(threads)

    def time_default_with_checkpoint(self, size, threads):
        with tempfile.TemporaryDirectory() as folder:
            self.run(threads, checkpoint=Path(folder) / "run.h5")

    def peakmem_default(self, size, threads):
        self.run(threads)


class RealScenes:
    """Crops of the GOES pair. The last has ten times the pixels of the one before."""

    params = grid([128, 380, 1200], THREADS)
    param_names = ("size", "threads")
    number, rounds, repeat, warmup_time, timeout = 1, 1, (1, 3, 10.0), 0, 300

    def setup(self, size, threads):
        self.pair = goes_crop(size)
        fc.estimate(*goes_crop(64), chains=2)

    def time_default(self, size, threads):
        fc.estimate(*self.pair, threads=threads)

    def peakmem_default(self, size, threads):
        fc.estimate(*self.pair, threads=threads)


class FileToFile:
    params, param_names = grid(["0:128,900:1028", ":,:"]), ("crop",)
    number, rounds, repeat, warmup_time, timeout = 1, 1, 1, 0, 1200

    def setup(self, crop):
        fc.estimate(*goes_crop(64), chains=2).to_xarray()

    def time_goes(self, crop):
        with tempfile.TemporaryDirectory() as folder:
            fc.estimate(*fc.read(*goes_files(), crop=crop)).save(Path(folder) / "out.nc")

    def peakmem_goes(self, crop):
        self.time_goes(crop)


class Quality:
    """asv takes a rise for a regression, so honesty is the factor by which errors are off."""

    def setup_cache(self):
        case = scene(grid([32, 128])[0][-1], model=OPEN)
        result = fc.estimate(case.first, case.second)
        return result.diagnostics.operator_count, fc.score(result, case.displacement)

    def track_operator_count(self, found):
        return found[0]

    def track_endpoint_error(self, found):
        return found[1]["standard"]

    def track_expected_to_true_factor(self, found):
        ratio = found[1]["expected"] / found[1]["standard"]
        return max(ratio, 1 / ratio)

    track_operator_count.unit = "applications"
    track_endpoint_error.unit = "pixels"
    track_expected_to_true_factor.unit = "factor"


class Sequences:
    """Time and memory should grow no faster than the number of frames, or of bands."""

    params, param_names = grid([2, 4, 8], [1, 3], THREADS), ("frames", "bands", "threads")
    number, rounds, repeat, warmup_time, timeout = 1, 1, (1, 3, 5.0), 0, 300

    def setup(self, frames, bands, threads):
        image = scene(grid([32, 128])[0][-1], channels=bands).second
        noise = np.random.default_rng(0).normal(0, 0.05, (frames, *image.shape))
        self.frames = [np.roll(image, 2 * n, axis=2) for n in range(frames)] + noise
        small = self.frames[..., :32, :32]
        fc.estimate(small[0], small[1], after=small[2:3], chains=2)

    def time_default(self, frames, bands, threads):
        fc.estimate(*self.frames[:2], after=self.frames[2:], threads=threads)

    def peakmem_default(self, *parameters):
        self.time_default(*parameters)


class Layers:
    """Two decks from a pair, and thin cloud from four frames; and the same taken as one layer."""

    params = grid(["two decks", "cirrus"], ["auto", 1], THREADS)
    param_names = ("sky", "layers", "threads")
    number, rounds, repeat, warmup_time, timeout = 1, 1, (1, 3, 5.0), 0, 300

    def setup(self, name, layers, threads):
        try:
            from fastchill.evaluation.skies import SKIES, sky
        except ImportError:
            raise NotImplementedError("this release has no layers") from None
        frames = sky(SKIES[name], size=grid([64, 256])[0][-1]).frames
        self.frames = frames if name == "cirrus" else frames[1:3]
        small = self.frames[:, :32, :32]
        fc.estimate(*small[:2], after=small[2:], layers=2, chains=2)

    def time_sky(self, name, layers, threads):
        fc.estimate(*self.frames[:2], after=self.frames[2:], layers=layers, threads=threads)

    def peakmem_sky(self, *parameters):
        self.time_sky(*parameters)


class Heights:
    """Thin cloud in a window band, alone or beside a vapour band; with a profile and without."""

    params = grid([1, 2], [True, False])
    param_names = ("bands", "profile")
    number, rounds, repeat, warmup_time, timeout = 1, 1, (1, 3, 5.0), 0, 300

    def setup(self, bands, profile):
        case = scene(grid([32, 256])[0][-1], channels=1)
        level = xr.DataArray([1000.0, 500, 200], dims="level", attrs={"units": "hPa"})
        places = {name: np.linspace(0, 5, case.first.shape[-1]) for name in ("lat", "lon")}
        zero = xr.DataArray(np.zeros(case.first.shape[-2:]), places)
        air = (zero + level.copy(data=[290.0, 255, 215])).assign_attrs(units="K")
        self.profile = xr.Dataset({"t": air}, {"level": level}) if profile else None
        views = [(11.2, 265, 8), (6.2, 238, 2)][:bands]
        self.frames = [
            xr.Dataset(
                {
                    f"band_{n}": (zero + mean + size * image[0]).assign_attrs(
                        units="K", wavelength=micrometres
                    )
                    for n, (micrometres, mean, size) in enumerate(views)
                }
            )
            for image in (case.first, case.second)
        ]
        self.time_map(bands, profile)

    def time_map(self, bands, profile):
        fc.estimate(*self.frames, method="map", profile=self.profile)
