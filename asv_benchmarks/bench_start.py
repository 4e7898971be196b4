"""The cost of starting a process."""

from .scenes import grid

ONE_KERNEL = """
import numpy, fastchill.kernels.vectors
fastchill.kernels.vectors.dot(numpy.ones(3), numpy.ones(3))
"""
RUN = """
import numpy, fastchill
image = numpy.random.default_rng(0).normal(size=(12, 12)).cumsum(0).cumsum(1)
fastchill.estimate(image[:, 1:], image[:, :-1])
"""


class Start:
    rounds, repeat = 1, (1, 3, 10.0)

    def timeraw_import_command(self):
        return "import fastchill.cli.main"

    def timeraw_import_engine(self):
        return "import fastchill.estimation"

    def timeraw_compile_and_run(self):
        empty_cache = """
import os, tempfile
folder = tempfile.TemporaryDirectory()
os.environ["NUMBA_CACHE_DIR"] = folder.name
"""
        return grid([ONE_KERNEL, RUN])[0][-1], empty_cache

    def timeraw_run_from_cache(self):
        return RUN
