"""Pairs whose motion is known: case files, files that hold winds, and the demo's scenes."""

from collections.abc import Sequence
from importlib import resources

from fastchill.evaluation.simulation import Case, simulate
from fastchill.geo.geometry import Geometry
from fastchill.model.parameters import Model
from fastchill.readers.pairs import Reader
from fastchill.readers.series import Series
from fastchill.references.motion import motion_in
from fastchill.support.types import Interval, PathLike, PixelSize, Selection


def simulated_case(size: int = 96, seed: int = 0) -> Case:
    """Three channels from the model, with a drift and a quarter missing."""
    model = Model(0.1, 1.0, 0.4, 0.5, 0.03)
    return simulate(model, (3, size, size), missing=0.25, drift=(3.0, -1.0), seed=seed)


def shipped_case() -> Case:
    """ERA5 humidity and potential vorticity at 350 hPa, an hour apart, with the model's winds."""
    with resources.as_file(resources.files("fastchill") / "data" / "era5-crop.nc") as path:
        return read_case([path], var=["q", "pv"])


def read_case(
    paths: Sequence[PathLike],
    var: Sequence[str] | None = None,
    select: Selection | None = None,
    time: Sequence[int] | None = None,
    around: tuple[int, int] = (0, 0),
) -> Case:
    """A pair, read as by `fastchill.read`, and the motion that its files give as true."""
    return case_from(Reader(Series(paths), var, select), time, around=around)


def case_from(
    reader: Reader,
    time: Sequence[int] | None,
    interval: Interval = None,
    pixel_size: PixelSize = None,
    around: tuple[int, int] = (0, 0),
) -> Case:
    """A pair of ``reader``'s, with the motion that its own files give.

    ``around`` counts the frames to take before and after it.
    """
    first, second = reader.pair(reader.indices(time))
    geometry = Geometry.of(first, second, interval, pixel_size)
    if "displacement" in reader.series.fields:  # it has no coordinates to crop by
        truth = motion_in(reader.series, Geometry(reader.lead.template()))[:, *reader.window()]
    else:
        truth = motion_in(reader.series, geometry)
    return Case(first, second, truth, further=reader.further(reader.indices(time), *around))
