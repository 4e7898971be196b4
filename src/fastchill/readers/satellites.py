"""Satellite files through Satpy, and Satpy's DataArrays."""

import datetime
import logging
import os
import re
import warnings
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib import import_module
from types import ModuleType
from typing import Any

import xarray as xr

from fastchill.errors import FastchillWarning, InputError
from fastchill.geo import axes
from fastchill.geo.axes import COLOUR, THERMAL
from fastchill.readers.formats.base import check_sides
from fastchill.readers.numbering import in_order_of_numbers
from fastchill.readers.selection import listed
from fastchill.storage.netcdf import reading
from fastchill.support.checks import require
from fastchill.support.types import Record, Source

# Attributes that Satpy has acted on already, or that the coordinates replace.
APPLIED = (
    "area",
    "grid_mapping",
    "ancillary_variables",
    "scale_factor",
    "add_offset",
    "valid_range",
)
OF_DELIVERY = "creat|proc|suffix|version|environment|compress"  # fields of a file's name


def _satpy() -> ModuleType:
    logging.getLogger("satpy").setLevel(logging.CRITICAL)
    # FCI's compression. Importing it serves only h5py, and netCDF4 has its own copy of HDF5.
    with suppress(ImportError, AttributeError, RuntimeError):
        plugins, netcdf = import_module("hdf5plugin").PLUGIN_PATH, import_module("netCDF4")
        if plugins not in (known := netcdf.get_plugin_path()):
            netcdf.set_plugin_path([*known, plugins])
    return require("satpy", "Reading with --reader", "satpy")


@dataclass(frozen=True)
class Scan:
    """The ``files`` of one time, of which Satpy's ``reader`` is to load some ``channels``.

    If any was delivered twice, ``earlier`` has the first deliveries, in case the last do not open.
    """

    reader: str
    files: tuple[str, ...]
    channels: tuple[str, ...]
    earlier: tuple[str, ...] = ()

    def __str__(self) -> str:
        return self.files[0]

    def open(self) -> list[xr.Dataset]:
        """A lazy Dataset for each channel. Radiances are tracked, as from the native files."""
        if self.earlier:
            with suppress(InputError):
                return replace(self, earlier=()).open()
            return Scan(self.reader, self.earlier, self.channels).open()
        with reading(str(self)):
            scene = _satpy().Scene(reader=self.reader, filenames=self.files)
            known = scene.available_dataset_names()
            names = self.channels or known
            if set(names) - set(known) or len(names) > max(len(self.channels), 1):
                remedy = "give the files of the others, or " * bool(self.channels)
                raise InputError(
                    f"{self} has the channels {listed(known)}; {remedy}choose with --var."
                )
            datasets = []
            for name in names:
                scene.load([name])
                _check_once(image := scene[name], str(self))
                if image.attrs.get("calibration") == "brightness_temperature":
                    other = _satpy().Scene(reader=self.reader, filenames=self.files)
                    with suppress(KeyError):
                        other.load([name], calibration="radiance")
                        image = other[name].assign_coords({THERMAL: image.variable})
                datasets.append(from_satpy(image, name))
            return datasets


def _check_once(image: xr.DataArray, origin: str) -> None:
    """Satpy stacks whatever files it is given, also two that show the same rows."""
    extents = [tuple(part.area_extent) for part in getattr(image.attrs.get("area"), "defs", ())]
    if len(set(extents)) < len(extents):
        raise InputError(f"{origin} and another file show the same scan; give only one of them.")


def scans(
    sources: Sequence[Source],
    reader: str | None,
    var: str | Sequence[str] | None,
    tolerant: bool = False,
) -> list[Source]:
    """``sources`` grouped by time for Satpy's ``reader``; without one, `in_order_of_numbers`.

    If ``tolerant``, a file that has gone, or is none of that reader's, is left out with a warning.
    """
    if reader is None:
        return in_order_of_numbers(sources)
    _satpy()
    from satpy.readers.core.config import configs_for_reader
    from satpy.readers.core.grouping import group_files
    from satpy.readers.core.loading import load_reader
    from yaml import YAMLError

    there = [s for s in sources if isinstance(s, str | os.PathLike) and os.path.exists(s)]
    if not there or (len(there) < len(sources) and not tolerant):
        raise InputError(f"--reader takes files that exist; check the paths: {listed(sources)}.")
    paths = {os.path.abspath(path) for path in there}
    try:
        named = _named(load_reader(next(configs_for_reader(reader))), paths)
        groups = group_files([*named] if tolerant and named else [*paths], reader=reader)
    except ValueError as error:
        raise InputError(
            f"Satpy's reader {reader!r} cannot take these files: {str(error)[:300]}. Check its "
            "name, and keep the files' original names."
        ) from None
    except YAMLError as error:  # that is how Satpy fails to import a reader
        raise InputError(
            f"Satpy's reader {reader!r} lacks a package: {getattr(error, 'problem', error)}. "
            "Install it; pip install 'fastchill[satpy]' brings those of the geostationary imagers."
        ) from None
    if strays := [source for source in sources if os.path.abspath(source) not in named]:
        message = f"Left out, as gone or not named as {reader}'s files are: {listed(strays)}."
        warnings.warn(message, FastchillWarning, stacklevel=2)
    channels, found = (var,) if isinstance(var, str) else tuple(var or ()), list[Source]()
    parts, cycles = {path: _part(*own) for path, own in named.items()}, dict[Hashable, list[str]]()
    for number, group in enumerate(groups):
        for path in group[reader]:
            cycles.setdefault(_cycle(named[path][1]) or number, []).append(path)
    for cycle in cycles.values():
        files = sorted(cycle, key=lambda path: (os.path.basename(path), path))
        last, first = (
            tuple(sorted({parts[path]: path for path in own}.values()))
            for own in (files, files[::-1])
        )
        found.append(Scan(reader, last, channels, first * (first != last)))
    return found


def _named(reader: Any, paths: set[str]) -> dict[str, tuple[str, Record]]:
    """Each file's kind, and the fields of its name."""
    found: dict[str, tuple[str, Record]] = {}
    for kind, about in reader.sorted_filetype_items():
        for path, fields in reader.filename_items_for_filetype(paths - found.keys(), about):
            found[path] = kind, fields
    return found


def _part(kind: str, fields: Record) -> Hashable:
    """What a file's name says that it shows. Two deliveries of one part have the same."""
    own = {
        (key, value)
        for key, value in fields.items()
        if not re.search(OF_DELIVERY, key)
        and (key == "start_time" or not isinstance(value, datetime.date))
    }
    # Without a start, any of its times may tell the parts apart.
    return kind, frozenset(own if "start_time" in fields else fields.items())


def _cycle(fields: Record) -> Hashable:
    """The scan of one of FCI's chunks, each of which has its own start."""
    if (cycle := fields.get("repeat_cycle_in_day")) is None or "start_time" not in fields:
        return None
    # A day's first cycle may begin just before midnight, and its last may end just after.
    inside = fields["start_time"] + datetime.timedelta(minutes=2 if cycle <= 1 else -2)
    return inside.date(), cycle, fields.get("spacecraft_id"), fields.get("coverage")


def is_from_satpy(image: xr.DataArray) -> bool:
    """Whether it has an ``area``; or, as after arithmetic, only Satpy's coordinate ``crs``."""
    has_crs = "crs" in image.coords and image.crs.ndim == 0 and hasattr(image.crs.item(), "to_cf")
    return has_crs or hasattr(image.attrs.get("area"), "get_lonlats")


def from_satpy(image: xr.DataArray, name: Hashable) -> xr.Dataset:
    """``image`` with its ``area`` as CF coordinates."""
    others = [axis for axis in image.dims if axis == "bands" or axes.role(image[axis]) == "time"]
    rows, columns = [axis for axis in image.dims if axis not in others and image.sizes[axis] > 1][
        -2:
    ]
    area: Any = image.attrs.get("area")
    shape = image.sizes[rows], image.sizes[columns]
    has_axes = rows in image.coords and columns in image.coords
    is_whole = hasattr(area, "get_lonlats") and shape == tuple(area.shape)
    crs = getattr(area, "crs", None) or image.crs.item()
    places: Record
    if is_whole and not hasattr(area, "projection_x_coords"):
        lazily = zip(("longitude", "latitude"), area.get_lonlats(chunks=2048), strict=True)
        places = {key: (("y", "x"), own) for key, own in lazily}
    elif is_whole or has_axes:
        check_sides(shape, str(name))
        unit = {"units": "degrees" if crs.is_geographic else crs.axis_info[0].unit_name}
        x, y = (
            (area.projection_x_coords, area.projection_y_coords)
            if is_whole
            else (image[columns].to_numpy(), image[rows].to_numpy())
        )
        places = {"x": ("x", x, unit), "y": ("y", y, unit), "crs": ((), 0, crs.to_cf())}
    else:
        raise InputError(
            f"{name} has shape {image.shape}, and no area of that shape. Crop the Scene, or slice "
            "the area alike."
        )
    kept: Record = {
        str(key): own.variable
        for key, own in image.coords.items()
        if key == THERMAL or own.dtype.kind == "M"
    }
    attrs = {key: value for key, value in image.attrs.items() if key not in APPLIED}
    plain = xr.DataArray(image.data, kept, image.dims, attrs=attrs)
    names = {rows: "y", columns: "x", "bands": COLOUR}
    plain = plain.rename({a: b for a, b in names.items() if a != b and a in plain.dims})
    return plain.assign_coords(places).to_dataset(name=name)
