"""The one pass from a file or an xarray object to described fields."""

import os
from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import replace

import xarray as xr

from fastchill.errors import InputError
from fastchill.geo import axes
from fastchill.readers.conventions import auxiliaries, with_coordinates, with_own_mapping, with_time
from fastchill.readers.field import UNNAMED, Address, Field
from fastchill.readers.formats import open_datasets
from fastchill.readers.levels import Fields, Stack, stacked
from fastchill.readers.producers import QUIRKS
from fastchill.readers.satellites import Scan, from_satpy, is_from_satpy
from fastchill.readers.validity import missing_codes_in, quality_flags
from fastchill.support.types import Source


def is_path(source: object) -> bool:
    """Whether ``source`` names a file."""
    return isinstance(source, str | os.PathLike)


def fields_in(source: Source) -> Fields:
    """The gridded variables of a source. One may come in parts, each for other times."""
    if isinstance(source, Stack):
        return addressed(stacked([*map(fields_in, source.sources)]), source)
    found = [
        (f"{group}/" * bool(group) + str(item.data.name), own.encoding.get("level_type"), item)
        for own in _datasets(source)
        for group in [own.encoding.get("group")]
        for item in _described(own, origin_of(source))
    ]
    kinds, named = Counter(key for key, _ in {own[:2] for own in found}), Fields()
    for key, kind, item in found:
        named.setdefault(f"{key}@{kind}" if kinds[key] > 1 else key, []).append(item)
    if {"first", "second"} <= named.keys():
        pair = named.pop("first") + named.pop("second")
        images = [replace(f, data=f.data.rename("image")) for f in pair]
        named = {"image": images} | {k: v for k, v in named.items() if k == "displacement"}
    return addressed(named, source)


def addressed(named: Fields, source: Source) -> Fields:
    """With the addresses at which another process finds them."""
    return {
        name: [replace(item, address=Address(source, name, i)) for i, item in enumerate(items)]
        for name, items in named.items()
    }


def _described(dataset: xr.Dataset, origin: str) -> Iterator[Field]:
    """Each image with its place, time, missing values and instrument. Later steps only choose."""
    dataset = with_coordinates(dataset)
    bounds, ancillary = auxiliaries(dataset)
    no_images = bounds | set(dataset.encoding.get("borrowed", ()))
    for name, variable in dataset.data_vars.items():
        is_numeric = variable.dtype.kind in "biuf" and name not in no_images
        if not (is_numeric and (grid := axes.grid_axes(variable))):
            continue
        variable = with_own_mapping(variable, dataset.attrs)
        variable = with_time(variable, grid, dataset).copy(deep=False)
        variable.attrs = missing_codes_in(dataset.attrs) | variable.attrs
        variable.encoding |= {"grid_axes": grid, "is_ancillary": name in ancillary}
        item = Field(variable, origin, _roles(variable), quality_flags(variable, dataset))
        for quirk in QUIRKS:
            item = quirk(item, dataset)
        yield item


def _roles(variable: xr.DataArray) -> dict[Hashable, str | None]:
    scalars = [name for name, own in variable.coords.items() if own.ndim == 0]
    roles = {name: axes.role(variable[name]) for name in (*variable.dims, *scalars)}
    roles |= {name: UNNAMED for name, kind in roles.items() if not kind and axes.is_unnamed(name)}
    clocks = (c for c in variable.coords.values() if c.ndim == 1 and axes.role(c) == "time")
    return roles | {clock.dims[0]: "time" for clock in clocks}


def _datasets(source: Source) -> list[xr.Dataset]:
    if is_path(source):
        return open_datasets(source)
    if isinstance(source, Scan):
        return source.open()
    if isinstance(source, xr.DataArray):
        if is_from_satpy(source):
            return [from_satpy(source, source.attrs.get("name") or source.name or "image")]
        name = "image" if source.name is None or source.name in source.coords else source.name
        return [source.to_dataset(name=name)]
    if not isinstance(source, xr.Dataset):
        raise InputError(f"Give file names, Datasets or DataArrays; got a {type(source).__name__}.")
    each = {name: own.assign_attrs(source.attrs | own.attrs) for name, own in source.items()}
    if scenes := {name: own for name, own in each.items() if own.ndim > 1 and is_from_satpy(own)}:
        return [from_satpy(own, name) for name, own in scenes.items()]
    return [source]


def origin_of(source: Source) -> str:
    """``source``, for a message."""
    if isinstance(source, Stack):
        return f"{origin_of(source.sources[0])} with the other levels"
    return str(source) if is_path(source) or isinstance(source, Scan) else "the dataset"
