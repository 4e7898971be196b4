"""The scenes and parameter grids that benchmarks share."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

import fastchill as fc
from fastchill.evaluation.simulation import simulate
from fastchill.kernels.policy import allowed_threads

OPEN = fc.Model(0.1, 1.0, 0.4, 0.5, 0.03)
PERIODIC = replace(OPEN, boundary="periodic")
THREADS = sorted({1, allowed_threads()})


def grid(*axes):
    """Every combination; or, for a smoke test, the first value on each axis."""
    is_smoke = os.environ.get("FASTCHILL_BENCH_SMOKE")
    return [list(axis[:1] if is_smoke else axis) for axis in axes]


def scene(size, channels=3, model=PERIODIC):
    """A scene from the model with a quarter missing."""
    return simulate(model, (channels, size, size), missing=0.25, seed=0)


def reference_files(pattern):
    """Those of the reference data. Without any, asv skips the benchmark."""
    folder = Path(os.environ.get("FASTCHILL_DATA", Path(__file__).parents[2] / "shared"))
    if not (paths := sorted(folder.glob(pattern))):
        raise NotImplementedError(f"no {pattern} in {folder}; set FASTCHILL_DATA")
    return paths


def goes_files():
    return reference_files("files/goes16/*.nc")


def goes_crop(size, top=300, left=600):
    crop = f"{top}:{top + size},{left}:{left + size}"
    return [np.asarray(image) for image in fc.read(*goes_files(), crop=crop)]


def true_state(case):
    return np.concatenate([case.displacement, case.image])
