"""Finding the gridded variables of a file or an xarray object."""

import os
from collections import Counter
from dataclasses import replace

import xarray as xr

from fastchill.errors import InputError
from fastchill.geo import axes
from fastchill.readers.conventions import auxiliaries, with_coordinates, with_own_mapping, with_time
from fastchill.readers.field import Address, Field
from fastchill.readers.formats import open_datasets
from fastchill.readers.producers import QUIRKS
from fastchill.readers.satellites import Scan, from_satpy
from fastchill.readers.validity import missing_codes_in, quality_flags
from fastchill.support.types import Source


def is_path(source: object) -> bool:
    """Whether ``source`` names a file."""
    return isinstance(source, str | os.PathLike)


def fields_in(source: Source) -> dict[str, list[Field]]:
    """The gridded variables of a file, Dataset or DataArray. A case has two, one for each time."""
    origin, found = origin_of(source), []
    for dataset in _datasets(source):
        group, kind = dataset.encoding.get("group"), dataset.encoding.get("level_type")
        dataset = with_coordinates(dataset)
        bounds, ancillary = auxiliaries(dataset)
        no_images = bounds | set(dataset.encoding.get("borrowed", ()))
        for name, variable in dataset.data_vars.items():
            is_numeric = variable.dtype.kind in "biuf" and name not in no_images
            if is_numeric and (grid := axes.grid_axes(variable)):
                variable = with_time(with_own_mapping(variable, dataset.attrs), grid, dataset.attrs)
                variable = variable.copy(deep=False)
                variable.attrs = missing_codes_in(dataset.attrs) | variable.attrs
                variable.encoding |= {"grid_axes": grid, "is_ancillary": name in ancillary}
                item = Field(variable, origin, quality_flags(variable, dataset))
                for quirk in QUIRKS:
                    item = quirk(item, dataset)
                key = f"{group}/{name}" if group else str(name)
                found.append((key, kind, item))
    count = Counter(key for key, _, _ in found)
    named = {f"{key}@{kind}" if count[key] > 1 else key: [item] for key, kind, item in found}
    if {"first", "second"} <= named.keys():
        pair = named.pop("first") + named.pop("second")
        images = [replace(f, data=f.data.rename("image")) for f in pair]
        named = {"image": images} | {k: v for k, v in named.items() if k == "displacement"}
    return {
        name: [replace(item, address=Address(source, name, i)) for i, item in enumerate(items)]
        for name, items in named.items()
    }


def _datasets(source: Source) -> list[xr.Dataset]:
    if is_path(source):
        return open_datasets(source)
    if isinstance(source, Scan):
        return source.open()
    if isinstance(source, xr.DataArray):
        name = "image" if source.name is None or source.name in source.coords else source.name
        is_satpy = hasattr(source.attrs.get("area"), "get_lonlats")
        return [from_satpy(source) if is_satpy else source.to_dataset(name=name)]
    if not isinstance(source, xr.Dataset):
        raise InputError(f"Give file names, Datasets or DataArrays; got a {type(source).__name__}.")
    return [source]


def origin_of(source: Source) -> str:
    """``source``, for a message."""
    return str(source) if is_path(source) or isinstance(source, Scan) else "the dataset"
