"""Pairs whose motion is known: case files, files that hold winds, and the demo's scenes."""

from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any

import numpy as np
from scipy import ndimage

from fastchill.arrays import Array
from fastchill.errors import InputError
from fastchill.evaluation.simulation import Case, simulate
from fastchill.io import axes
from fastchill.io.files import PathLike
from fastchill.io.formats import reading
from fastchill.io.geometry import Geometry
from fastchill.io.pairs import Reader
from fastchill.io.selection import WIND_NAMES
from fastchill.io.series import Series
from fastchill.model.parameters import Model

TRAJECTORY_STEPS = 12


def simulated_case(size: int = 96, seed: int = 0) -> Case:
    """Three channels from the model, with a drift and a quarter missing."""
    model = Model(0.1, 1.0, 0.4, 0.5, 0.03)
    return simulate(model, (3, size, size), missing=0.25, drift=(3.0, -1.0), seed=seed)


def shipped_case() -> Case:
    """ERA5 humidity and potential vorticity at 350 hPa, an hour apart, with the model's winds."""
    with resources.as_file(resources.files("fastchill") / "data" / "era5-crop.nc") as path:
        return read_case([path], var=["q", "pv"])


def stored_displacement(path: PathLike) -> Array | None:
    """The array ``displacement`` of an ``.npz`` file, if ``path`` is one and has it."""
    with reading(path):
        with open(path, "rb") as file:
            if file.read(2) != b"PK":
                return None
        with np.load(path, allow_pickle=False) as arrays:
            return np.asarray(arrays["displacement"], float) if "displacement" in arrays else None


def read_case(
    paths: Sequence[PathLike],
    var: Sequence[str] | None = None,
    select: Mapping[str, Any] | None = None,
    time: Sequence[int] | None = None,
    crop: Any = None,
    mask: Any = None,
) -> Case:
    """A pair, read as by `fastchill.read`, and the motion that its files give as true.

    That is a case file's ``displacement``, or else trajectories through the files' own winds.
    """
    reader = Reader(Series(paths), var, select, crop, mask)
    indices = reader.indices(time)
    first, second = reader.pair(indices)
    if str(paths[0]).endswith(".npz") and (truth := stored_displacement(paths[0])) is not None:
        if truth.shape != (2, *reader.lead.shape[1:]):
            raise InputError(
                f"displacement in {paths[0]} has shape {truth.shape}; it must be "
                f"{(2, *reader.lead.shape[1:])}, like the images."
            )
        return Case(first, second, truth[:, *reader.window()])
    geometry = Geometry.of(first, second, None, None)
    winds = winds_like(reader.series, select or {}, crop, [first, second])
    return Case(first, second, trajectories([geometry.per_interval(wind) for wind in winds]))


def winds_like(
    series: Series, select: Mapping[str, Any], crop: Any, images: Sequence[Any]
) -> list[Array]:
    """The winds ``(2, h, w)`` that ``series`` holds at the time of each of the ``images``."""
    known = {name.lower(): name for name in series.fields}
    known |= {f[0].data.attrs.get("standard_name"): name for name, f in series.fields.items()}
    names = next(([known[n] for n in pair] for pair in WIND_NAMES if known.keys() >= set(pair)), [])
    if not names:
        raise InputError(
            f"{series.origin} holds no reference motion: neither an array displacement, nor winds "
            "u and v. Add the files that hold them."
        )
    reader = Reader(series, names, select, crop, least_times=1)
    return [reader.image_like(image, axes.time_of(image)).to_numpy() for image in images]


def trajectories(shifts: Sequence[Array]) -> Array:
    """Where parcels go, by the midpoint rule, in a flow that changes evenly between two ``shifts``.

    Each is the flow's displacement per interval, ``(2, h, w)``.
    """
    start, moved = np.indices(shifts[0].shape[1:]), np.zeros(shifts[0].shape)

    def flow(offset: Array, step: float) -> Array:
        blend = shifts[0] + (shifts[1] - shifts[0]) * step / TRAJECTORY_STEPS
        points = start + np.nan_to_num(offset[::-1])
        return np.stack(
            [ndimage.map_coordinates(c, points, order=1, mode="nearest") for c in blend]
        )

    for step in range(TRAJECTORY_STEPS):
        halfway = moved + flow(moved, step) / (2 * TRAJECTORY_STEPS)
        moved = moved + flow(halfway, step + 0.5) / TRAJECTORY_STEPS
    return moved
