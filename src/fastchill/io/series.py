"""A time series of images, gathered from files or xarray objects and read window by window."""

import os
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from fastchill.errors import InputError
from fastchill.io import axes, selection
from fastchill.io.formats import open_datasets, reading
from fastchill.io.rasters import COLOUR
from fastchill.io.validity import unusable, valid_values

CHANNEL = "channel"
Window = tuple[slice, slice]
WHOLE: Window = (slice(None), slice(None))


@dataclass(frozen=True)
class Field:
    """A variable that has not been read. ``averages`` holds weights along axes to average over."""

    data: xr.DataArray
    origin: str
    quality: xr.DataArray | None = None
    averages: dict[Hashable, Any] = field(default_factory=dict)

    def at(self, indices: Mapping[Hashable, Any]) -> "Field":
        """A part of this field."""
        quality = self.quality
        if quality is not None:
            quality = quality.isel(indices, missing_dims="ignore")
        return replace(self, data=self.data.isel(indices), quality=quality)

    @property
    def grid(self) -> tuple[Hashable, Hashable]:
        """The axes of rows and of columns."""
        return self.data.encoding["grid_axes"]  # type: ignore[no-any-return]

    @property
    def other_axes(self) -> list[Hashable]:
        """The axes that are neither the grid's nor averaged over."""
        return [d for d in self.data.dims if d not in self.grid and d not in self.averages]

    def labels(self, count: int) -> list[tuple[str, str]]:
        """The name and units of each of ``count`` channels."""
        data = self.data
        names = [f"{data.name}{f'_{index}' * (count > 1)}" for index in range(count)]
        units = [str(data.attrs.get("units", ""))] * count
        if "channel_units" in data.coords and data["channel_units"].size == count:
            names, units = (np.ravel(data[key]).tolist() for key in (CHANNEL, "channel_units"))
        return list(zip(names, units, strict=True))

    def read_whole(self) -> Any:
        """The values as they are stored."""
        with reading(self.origin):
            return self.data.to_numpy()

    def values(self, window: Window) -> xr.DataArray:
        """Read ``window``: ``(channels, rows, columns)``, NaN where missing."""
        part = self.at(dict(zip(self.grid, window, strict=True)))
        with reading(self.origin):
            image = xr.DataArray(valid_values(part.data), dims=part.data.dims)
            if part.quality is not None:
                image = image.where(~xr.DataArray(unusable(part.quality), dims=part.quality.dims))
        for axis, weights in self.averages.items():
            image = (image * xr.DataArray(weights, dims=[axis])).sum([axis], skipna=False)
        if "expver" in image.dims:  # ERA5 and its early release ERA5T, each NaN where the other is
            image = image.max("expver") if image.size else image.isel(expver=0)
        if COLOUR in image.dims and np.array_equal(image.max(COLOUR), image.min(COLOUR), True):
            image = image.isel({COLOUR: 0})  # grey stored as colour is one sighting, not three
        values = image.transpose(..., *self.grid).to_numpy()
        return xr.DataArray(values.reshape(-1, *values.shape[-2:]))


@dataclass(frozen=True)
class Frame:
    """The fields of one time. ``problem`` says why a frame has none."""

    time: Any
    fields: tuple[Field, ...]
    problem: str | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        """Channels, rows and columns, from the headers."""
        lead = self.fields[0]
        count = sum(
            int(np.prod([f.data.sizes[axis] for axis in f.other_axes if axis != "expver"]))
            for f in self.fields
        )
        return count, lead.data.sizes[lead.grid[0]], lead.data.sizes[lead.grid[1]]

    def template(self, window: Window = WHOLE) -> xr.DataArray:
        """The frame's coordinates on ``window``, around values that take no memory."""
        lead = self.fields[0].at(dict(zip(self.fields[0].grid, window, strict=True)))
        names = ("y", "x") if any(map(axes.is_unnamed, lead.grid)) else lead.grid
        sizes = [lead.data.sizes[axis] for axis in lead.grid]
        with reading(lead.origin):
            coordinates = {
                name: coordinate.variable.compute()
                for name, coordinate in lead.data.coords.items()
                if set(coordinate.dims) <= set(lead.grid) and name != CHANNEL
            }
        empty = xr.DataArray(np.broadcast_to(np.nan, sizes), coordinates, lead.grid)
        return empty.rename({a: b for a, b in zip(lead.grid, names, strict=True) if a != b})

    def read(self, window: Window = WHOLE) -> xr.DataArray:
        """The images ``(channel, rows, columns)`` on ``window``, with their coordinates."""
        template, stacks = self.template(window), [f.values(window) for f in self.fields]
        labels = [
            pair for f, s in zip(self.fields, stacks, strict=True) for pair in f.labels(len(s))
        ]
        names, units = zip(*labels, strict=True)
        coordinates = {**template.coords, CHANNEL: list(names)}
        coordinates["channel_units"] = (CHANNEL, list(units))
        return xr.DataArray(np.concatenate(stacks), coordinates, (CHANNEL, *template.dims))


def is_path(source: Any) -> bool:
    """Whether ``source`` names a file."""
    return isinstance(source, str | os.PathLike)


def fields_in(source: Any) -> dict[str, list[Field]]:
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
                quality = dataset.get("DQF") if name != "DQF" else None
                if quality is not None and not set(quality.dims) <= set(variable.dims):
                    quality = None
                key = f"{group}/{name}" if group else str(name)
                found.append((key, kind, Field(variable, origin, quality)))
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


def is_mapping(variable: xr.DataArray) -> bool:
    """Whether ``variable`` describes a map projection."""
    keys = {"grid_mapping_name", "crs_wkt", "spatial_ref", "proj4", "proj_params"}
    return bool(keys & set(variable.attrs))


def _with_own_mapping(variable: xr.DataArray) -> xr.DataArray:
    own = variable.attrs.get("grid_mapping", variable.encoding.get("grid_mapping"))
    if own not in variable.coords:
        return variable
    return variable.drop_vars([n for n, c in variable.coords.items() if is_mapping(c) and n != own])


def selected(item: Field, select: Mapping[str, Any], between: bool) -> Field:
    """``item`` at the values that ``select`` asks for, on those of its axes that it names."""
    for key, wanted in select.items():
        if (axis := selection.axis_for(item.data, key)) is None:
            continue
        coordinate = item.data[axis]
        indices, weights, value = selection.weights_along(coordinate, wanted, between)
        if len(indices) > 1:
            layer = item.at({axis: indices})
            data = layer.data.drop_vars([axis], errors="ignore").rename({axis: f"dim_{axis}"})
            data = data.assign_coords({axis: ((), value, coordinate.attrs)})
            data.encoding = item.data.encoding
            item = replace(layer, data=data, averages={**item.averages, f"dim_{axis}": weights})
        elif axis in item.data.dims:
            item = item.at({axis: indices[0]})
    return item


def _split_in_time(item: Field, is_alone: bool) -> list[Field]:
    """One field per time. The first unnamed axis of an array that comes alone is its time."""
    item = item.at({axis: 0 for axis in item.other_axes if item.data.sizes[axis] == 1})
    data = item.data
    clocks = {c.dims[0] for c in data.coords.values() if c.ndim == 1 and axes.role(c) == "time"}
    timed = [a for a in item.other_axes if a in clocks or axes.role(data[a]) == "time"]
    unnamed = [axis for axis in item.other_axes if axes.is_unnamed(axis)]
    along = timed[-1] if timed else unnamed[0] if unnamed and is_alone else None
    for axis in item.other_axes:
        if axis not in (along, "expver", *unnamed) and axes.role(data[axis]) != "channel":
            values = data[axis].to_numpy()
            raise InputError(
                f"{data.name} in {item.origin} has several values of {axis}: "
                f"{selection.listed(values)}. Choose one or a range with --select (select= in "
                f"Python), as in --select {axis}={selection.listed(values[:1])}."
            )
    return [item.at({along: i}) for i in range(data.sizes[along])] if along else [item]


class Series:
    """The frames of ``sources``, in order of time if they have one.

    If ``tolerant``, an unreadable file becomes a frame with a problem, in its place among the rest.
    """

    def __init__(self, sources: Sequence[Any], tolerant: bool = False) -> None:
        self._entries: list[dict[str, list[Field]] | str] = []
        for source in sources:
            try:
                self._entries.append(fields_in(source))
            except InputError as error:
                if not tolerant:
                    raise
                self._entries.append(str(error))
        self.fields: dict[str, list[Field]] = {}
        for entry in self._entries:
            for name, items in entry.items() if isinstance(entry, dict) else ():
                self.fields.setdefault(name, []).extend(items)
        if not self.fields and isinstance(self._entries[0], str):
            raise InputError(self._entries[0])
        self.origin = str(sources[0]) if is_path(sources[0]) else "the dataset"

    @property
    def has_one_time(self) -> bool:
        """Whether the only source has variables with a time, and all with just one."""
        clocks = [
            coordinate.size
            for items in self.fields.values()
            for coordinate in items[0].data.coords.values()
            if axes.role(coordinate) == "time"
        ]
        is_alone = len(self._entries) == 1 and all(len(f) == 1 for f in self.fields.values())
        return is_alone and set(clocks) == {1}

    def names(self, asked: Sequence[str] | None) -> list[str]:
        """The variables to use."""
        available = {name: items[0].data for name, items in self.fields.items()}
        return selection.chosen_names(available, asked, self.origin)

    def frames(
        self, names: Sequence[str], select: Mapping[str, Any], between: bool = False
    ) -> list[Frame]:
        """The frames of the variables ``names``, perhaps interpolated ``between`` two levels."""
        leads = [self.fields[name][0].data for name in names]
        for key in select:
            if all(selection.axis_for(data, key) is None for data in leads):
                raise InputError(
                    f"{self.origin} has no axis {key!r} to select on; its axes are "
                    f"{selection.listed(leads[0].dims)}."
                )
        columns = [self._timeline(name, select, between) for name in names]
        times = [time for time, _ in columns[0]]
        for name, column in zip(names, columns, strict=True):
            if [time for time, _ in column] != times:
                raise InputError(f"{name} and {names[0]} have different times; choose one of them.")
        frames = [Frame(t, tuple(c[i][1] for c in columns)) for i, t in enumerate(times)]
        return self._with_unreadable(frames)

    def _timeline(
        self, name: str, select: Mapping[str, Any], between: bool
    ) -> list[tuple[Any, Field]]:
        items = self.fields[name]
        parts = [
            p for f in items for p in _split_in_time(selected(f, select, between), len(items) == 1)
        ]
        with reading(items[0].origin):
            line = [(axes.time_of(part.data), part) for part in parts]
        if len({type(time) for time, _ in line}) > 1:
            raise InputError(f"Some images of {name} have a time and others none; give all one.")
        return line if line[0][0] is None else sorted(line, key=lambda entry: entry[0])

    def _with_unreadable(self, frames: list[Frame]) -> list[Frame]:
        """Put each unreadable file after the frames of the file that was named before it."""
        place = 0
        for entry in self._entries:
            if isinstance(entry, str):
                frames.insert(place, Frame(None, (), entry))
                place += 1
                continue
            origins = {item.origin for items in entry.values() for item in items}
            own = [i for i, f in enumerate(frames) if f.fields and f.fields[0].origin in origins]
            place = own[-1] + 1 if own else place
        return frames
