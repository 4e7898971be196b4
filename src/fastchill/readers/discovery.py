"""Finding the gridded variables of a file or an xarray object."""

import os
from collections import Counter
from dataclasses import replace

import xarray as xr

from fastchill.errors import InputError
from fastchill.geo import axes
from fastchill.geo.grids import is_mapping
from fastchill.readers.field import Field
from fastchill.readers.formats import open_datasets
from fastchill.readers.producers import QUIRKS
from fastchill.support.types import Source


def is_path(source: object) -> bool:
    """Whether ``source`` names a file."""
    return isinstance(source, str | os.PathLike)


def fields_in(source: Source) -> dict[str, list[Field]]:
    """The gridded variables of a file, Dataset or DataArray. A case has two, one for each time."""
    if isinstance(source, xr.DataArray):
        name = "image" if source.name is None or source.name in source.coords else source.name
        source = source.to_dataset(name=name)
    if not (is_path(source) or isinstance(source, xr.Dataset)):
        raise InputError(f"Give file names, Datasets or DataArrays; got a {type(source).__name__}.")
    origin = str(source) if is_path(source) else "the dataset"
    found = []
    for dataset in open_datasets(source) if is_path(source) else [source]:
        dataset = _with_coordinates(dataset)
        group, kind = dataset.encoding.get("group"), dataset.encoding.get("level_type")
        for name, variable in dataset.data_vars.items():
            if variable.dtype.kind in "biuf" and (grid := axes.grid_axes(variable)):
                variable = _with_own_mapping(variable.copy(deep=False))
                variable.encoding["grid_axes"] = grid
                item = Field(variable, origin)
                for quirk in QUIRKS:
                    item = quirk(item, dataset)
                key = f"{group}/{name}" if group else str(name)
                found.append((key, kind, item))
    count = Counter(key for key, _, _ in found)
    named = {f"{key}@{kind}" if count[key] > 1 else key: [item] for key, kind, item in found}
    if {"first", "second"} <= named.keys():
        pair = named.pop("first") + named.pop("second")
        images = [replace(f, data=f.data.rename("image")) for f in pair]
        return {"image": images} | {k: v for k, v in named.items() if k == "displacement"}
    return named


def _with_coordinates(dataset: xr.Dataset) -> xr.Dataset:
    """Promote the positions, times and grid mappings that a file stores as plain variables."""
    promoted = [
        name
        for name, variable in dataset.data_vars.items()
        if (variable.ndim in (1, 2) and axes.role(variable) in ("latitude", "longitude"))
        or (variable.ndim < 2 and axes.role(variable) in ("time", "x", "y", "level"))
        or (variable.ndim == 0 and is_mapping(variable))
    ]
    return dataset.set_coords(promoted)


def _with_own_mapping(variable: xr.DataArray) -> xr.DataArray:
    own = variable.attrs.get("grid_mapping", variable.encoding.get("grid_mapping"))
    if own not in variable.coords:
        return variable
    return variable.drop_vars([n for n, c in variable.coords.items() if is_mapping(c) and n != own])
