"""Writing results piece by piece, so that no process holds more than a tile of them."""

import json
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import h5netcdf
import numpy as np
import xarray as xr

from fastchill.batch.entries import Entry
from fastchill.batch.parts import Parts, Tiling
from fastchill.geo import cf
from fastchill.storage.files import replacing
from fastchill.storage.layer_format import AXIS, COUNT, gridded, layers_in, whole, with_layers
from fastchill.storage.netcdf import netcdf_bytes
from fastchill.storage.result_format import BATCH_FORMAT, VERSION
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


def corner(result: xr.Dataset) -> xr.Dataset:
    """One pixel of it, without its layers: enough to tell its variables."""
    return whole(result).isel(dict.fromkeys(result.dx.dims, slice(1))).assign_attrs({COUNT: 0})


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
    example = corner(example)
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


def write_result(path: PathLike, entry: Entry, tiling: Tiling, parts: Parts, **more: str) -> None:
    """Write a pair that is in tiles as an ordinary result, with ``more`` attributes."""
    first, second = (moment.date for moment in entry.moments)
    attrs, layers = entry.attrs | more, entry.attrs[COUNT]
    frame = cf.dataset(
        {},
        tiling.grid,
        None if first is None else (first, second),
        attrs | {COUNT: np.int32(layers)},
    )
    with (
        parts.tile(entry.key, 0) as example,
        open_for_filling(path, frame, tiling.grid, example, (), parts.aside, layers) as target,
    ):
        for core in tiling.layout.cores:
            for name, values in parts.on(entry.key, core, tiling.layout, layers).items():
                target[name][(..., *core)] = values


def batch_frame(
    grid: xr.DataArray,
    dates: Sequence[tuple[Time, Time]],
    levels: xr.DataArray | None,
    statuses: Sequence[str],
    records: Sequence[Record],
    attrs: Record,
) -> xr.Dataset:
    """A batch's file less its gridded variables. Pairs are listed by time and then by level."""
    shared = {key: value for key, value in attrs.items() if key not in OWN_ATTRIBUTES}
    shared |= {"format": BATCH_FORMAT, "format_version": np.int32(VERSION)}
    scalar = [] if levels is None else [levels.name]
    frame = cf.dataset({}, grid.drop_vars(scalar, errors="ignore"), None, shared)
    if dates[0][0] is None:
        frame["time"] = ("time", np.arange(len(dates), dtype=np.int32), {"long_name": "pair"})
    else:
        both: Array = np.array(dates).T
        frame["time"] = cf.time_variable(("time",), both[0], standard_name="time")
        for name, values in zip(cf.TIMES, both, strict=True):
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
