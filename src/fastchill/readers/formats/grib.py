"""GRIB 1 and 2. cfgrib stacks the messages, and ecCodes says where their values lie."""

import logging
from collections.abc import Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

from fastchill.errors import InputError
from fastchill.readers.formats.base import Format, Key, check_unpacks, lazy
from fastchill.storage.files import stamp
from fastchill.support.checks import require
from fastchill.support.types import Array, Record, Source

KEYS = ["md5GridSection", "discipline", "parameterCategory", "parameterNumber"]
PROJECTED = ("lambert", "polar_stereographic", "mercator", "lambert_azimuthal_equal_area")
BYTES_PER_POINT = 48  # the values, both coordinates, and cfgrib's copies


class _Messages(Mapping[Any, Any]):
    """Those at some ``offsets`` of a ``stream``. cfgrib would scan it all for each variable."""

    def __init__(self, stream: Mapping[Any, Any], offsets: list[Any]) -> None:
        self._stream, self._offsets = stream, offsets

    def __getitem__(self, offset: Any) -> Any:
        message = self._stream[offset]
        if message.get("second"):  # ecCodes would drop it, and complain
            message["second"] = 0
        return message

    def __iter__(self) -> Iterator[Any]:
        return iter(self._offsets)

    def __len__(self) -> int:
        return len(self._offsets)


def _stacked(cfgrib: ModuleType, messages: Source, chosen: Record) -> list[xr.Dataset]:
    """The ``chosen`` messages of one variable, in as many parts as it takes to stack them."""
    options = {"errors": "warn", "read_keys": KEYS, "filter_by_keys": chosen}
    try:
        found = xr.open_dataset(messages, engine="cfgrib", cache=False, backend_kwargs=options)
        found.encoding["kind"] = "".join(f"-{value}" for value in chosen.values())  # such as a mean
        return [found]
    except cfgrib.DatasetBuildError as error:
        choices = error.args[2]
    return [part for own in choices for part in _stacked(cfgrib, messages, own)]


def _grib(path: Path) -> list[xr.Dataset]:
    return [dataset.copy() for dataset in _indexed(path.absolute(), stamp(path))]


@lru_cache(maxsize=8)  # every tile opens the forecasts and the first guess again
def _indexed(path: Path, state: str) -> list[xr.Dataset]:
    cfgrib = require("cfgrib", "Reading GRIB", "formats")
    logging.getLogger("cfgrib").setLevel(logging.CRITICAL)
    layouts: dict[str, Record | None] = {}
    groups: dict[tuple[str, tuple[int, ...], str, int], list[Any]] = {}
    # This also finds a truncated message, which cfgrib would skip in silence. It writes no index
    # beside the input: cfgrib's are pickles.
    stream = cfgrib.messages.FileStream(str(path), errors="raise")
    for offset, message in stream.items():
        points = message["numberOfDataPoints"]
        check_unpacks(points * BYTES_PER_POINT, f"The grid of {points:,} points in {path}")
        if (grid := message["md5GridSection"]) not in layouts:
            layouts[grid] = _unusual_layout(message, path)
        # Parameters that ecCodes does not know all have the paramId 0.
        local = [message.get(key, 0) if not message["paramId"] else 0 for key in KEYS[1:]]
        key = message.get("typeOfLevel", ""), (message["paramId"], *local), grid
        groups.setdefault((*key, message.get("second", 0)), []).append(offset)
    datasets, kind = [], None
    unknown = len({parameter for _, parameter, *_ in groups if not parameter[0]})
    for (level_type, parameter, grid, second), offsets in sorted(groups.items()):
        for dataset in _stacked(cfgrib, _Messages(stream, offsets), {}):
            if "values" in dataset.dims:
                kind = next(iter(dataset.values())).attrs["GRIB_gridType"]
                continue
            for name in {"time", "valid_time"} & set(dataset.coords) if second else ():
                clock = dataset[name].variable
                dataset.coords[name] = (
                    clock.dims,
                    clock.values + np.timedelta64(second, "s"),
                    clock.attrs,
                )
            datasets.append(_laid_out(dataset, layout) if (layout := layouts[grid]) else dataset)
            numbers = "" if parameter[0] else "-{}-{}-{}".format(*parameter[1:])
            datasets[-1].encoding["level_type"] = (
                level_type + numbers * (unknown > 1) + dataset.encoding["kind"]
            )
    if kind and not datasets:
        raise InputError(
            f"{path} is on a grid of type {kind}, whose rows differ in length or do not exist, as "
            "on a reduced Gaussian grid. Put it on a regular one, as with: cdo setgridtype,regular"
        )
    return datasets


def _unusual_layout(message: Mapping[str, Any], path: Path) -> Record | None:
    """The coordinates of a grid that is scanned in an order that cfgrib does not follow."""
    kind, by_column = message["gridType"], message.get("jPointsAreConsecutive")
    westward, northward = message.get("iScansNegatively"), message.get("jScansPositively")
    is_projected = kind in PROJECTED
    if kind == "space_view" or not (by_column or westward or (is_projected and not northward)):
        return None
    if by_column and message.get("alternativeRowScanning"):
        raise InputError(f"{path} scans its columns in alternate directions; convert it to netCDF.")
    shape = message["Nj"], message["Ni"]
    if is_projected:
        proj = require("pyproj", "Placing this GRIB grid", "geo").Proj(message["projString"])
        x, y = proj(
            *(message[f"{name}OfFirstGridPointInDegrees"] for name in ("longitude", "latitude"))
        )
        dx, dy = (message.get(f"D{a}InMetres") or message[f"D{b}InMetres"] for a, b in ("xi", "yj"))
        rows, columns = np.indices(shape)
        east, north = proj(
            x + dx * columns * (-1 if westward else 1),
            y + dy * rows * (1 if northward else -1),
            inverse=True,
        )
    else:
        east, north = (
            _in_rows(message[key], shape, by_column) for key in ("longitudes", "latitudes")
        )
    return {"longitude": east, "latitude": north, "by_column": by_column}


def _in_rows(values: Array, shape: tuple[int, ...], by_column: object) -> Array:
    """``values``, whose last axes are in the order of scanning, as ``(..., rows, columns)``."""
    lead = np.shape(values)[:-2]
    if by_column:
        return np.reshape(values, (*lead, *shape[::-1])).swapaxes(-1, -2)
    return np.reshape(values, (*lead, *shape))


def _laid_out(dataset: xr.Dataset, layout: Record) -> xr.Dataset:
    east, north = layout["longitude"], layout["latitude"]

    def relaid(old: xr.Variable) -> xr.Variable:
        def read(key: Key) -> Array:
            planes = _in_rows(old[key[:-2]].to_numpy(), east.shape, layout["by_column"])
            return planes[..., *key[-2:]]

        new = lazy(old.dims, old.shape, old.dtype, read)
        new.attrs = old.attrs
        return new

    places = (east[0], north[:, 0]) if dataset.latitude.ndim == 1 else (east, north)
    return dataset.assign({name: relaid(v.variable) for name, v in dataset.items()}).assign_coords(
        {
            name: (dataset[name].dims, values, dataset[name].attrs)
            for name, values in zip(("longitude", "latitude"), places, strict=True)
        }
    )


GRIB = Format("GRIB", lambda path, head: b"GRIB" in head, _grib)  # perhaps after a bulletin header
