"""Whole runs: their time and memory, and figures that do not depend on the machine."""

import tempfile
import warnings
from pathlib import Path

import fastchill as fc

from .scenes import OPEN, THREADS, grid, scene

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
