"""Writing results piece by piece, so that no process holds more than a tile of them."""

import json
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import h5netcdf
import numpy as np
import xarray as xr

from fastchill.batch.tiles import gridded
from fastchill.geo import cf
from fastchill.storage.files import replacing
from fastchill.storage.layer_format import AXIS, COUNT, layers_in, whole, with_layers
from fastchill.storage.netcdf import netcdf_bytes
from fastchill.storage.result_format import BATCH_FORMAT
from fastchill.support.types import Array, PathLike, Record, Time

STATUSES = ("done", "blank", "failed")
OWN_ATTRIBUTES = (
    "model",
    "settings",
    "diagnostics",
    "geometry",
    COUNT,
)  # that differ between pairs
CHUNK = 256


@contextmanager
def open_for_filling(
    path: PathLike,
    frame: xr.Dataset,
    grid: xr.DataArray,
    example: xr.Dataset,
    axes: Sequence[Hashable],
    aside: Path,
    layers: int,
) -> Iterator[Mapping[str, h5netcdf.Variable]]:
    """Write ``frame``, and yield room for the gridded variables of ``example`` along ``axes``.

    If there are ``layers``, so many get room too.
    """
    example = whole(example).isel(dict.fromkeys(example.dx.dims, slice(1))).assign_attrs({COUNT: 0})
    if layers:
        example = with_layers(example, layers_in(example) * layers, np.zeros((1, 1)))
    auxiliary = " ".join(str(name) for name in frame.coords if name not in frame.dims)
    frame = frame.reset_coords()  # the variables that name them are not there yet
    with replacing(path, aside) as file:
        file.write(netcdf_bytes(frame))
        file.flush()
        with h5netcdf.File(file, "r+") as target:
            for axis, size in {**example.sizes, **grid.sizes}.items():
                if axis not in target.dimensions:
                    target.dimensions[axis] = size
            for name, variable in gridded(example).items():
                sizes = [
                    1 if axis == AXIS else min(CHUNK, target.dimensions[axis].size)
                    for axis in variable.dims
                ]
                made = target.create_variable(
                    name,
                    (*axes, *variable.dims),
                    variable.dtype,
                    fillvalue=np.nan if variable.dtype.kind == "f" else None,
                    chunks=(*[1] * len(axes), *sizes),
                )
                made.attrs.update(
                    variable.attrs | ({"coordinates": auxiliary} if auxiliary else {})
                )
            yield target.variables


def batch_frame(
    grid: xr.DataArray,
    times: Sequence[Time],
    levels: xr.DataArray | None,
    statuses: Sequence[str],
    records: Sequence[Record],
    attrs: Record,
) -> xr.Dataset:
    """A batch's file less its gridded variables. Pairs are listed by time and then by level."""
    shared = {key: value for key, value in attrs.items() if key not in OWN_ATTRIBUTES}
    scalar = [] if levels is None else [levels.name]
    frame = cf.dataset({}, grid.drop_vars(scalar), None, {**shared, "format": BATCH_FORMAT})
    if (dates := _without_holes(times)) is None:
        frame["time"] = ("time", np.arange(len(times) - 1, dtype=np.int32), {"long_name": "pair"})
    else:
        frame["time"] = cf.time_variable(("time",), dates[:-1], standard_name="time")
        for name, values in zip(cf.TIMES, (dates[:-1], dates[1:]), strict=True):
            frame[name] = cf.time_variable(("time",), values, long_name=name.replace("_", " "))
    axes = ("time", *scalar)
    if levels is not None:
        frame[levels.name] = cf.coordinate(levels)
    shape = [frame.sizes[axis] for axis in axes]
    flags = {
        "flag_values": np.arange(len(STATUSES), dtype=np.int8),
        "flag_meanings": " ".join(STATUSES),
    }
    codes = np.array([STATUSES.index(status) for status in statuses], np.int8)
    frame["status"] = (axes, codes.reshape(shape), {"long_name": "outcome of the pair", **flags})
    texts = np.array([json.dumps(record) for record in records]).reshape(shape)
    frame["record"] = (axes, texts, {"long_name": "message, model and diagnostics, as JSON"})
    return frame


def _without_holes(times: Sequence[Time]) -> Array | None:
    """The frames' dates, if they have any. An unreadable frame is placed evenly among the rest."""
    known = [i for i, time in enumerate(times) if not isinstance(time, np.timedelta64 | None)]
    if len(known) < 2:
        return None
    dates = []
    for index, time in enumerate(times):
        after = int(np.clip(np.searchsorted(known, index), 1, len(known) - 1))
        a, b = known[after - 1], known[after]
        dates.append(
            times[a] + (times[b] - times[a]) * (index - a) // (b - a) if time is None else time
        )
    return np.array(dates)
