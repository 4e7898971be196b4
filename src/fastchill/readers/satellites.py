"""Satellite files through Satpy, and Satpy's DataArrays."""

import datetime
import logging
import os
import re
import warnings
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import xarray as xr

from fastchill.errors import FastchillWarning, InputError
from fastchill.geo.axes import COLOUR, THERMAL
from fastchill.readers.formats.base import check_sides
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
                datasets.append(from_satpy(image))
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
    """``sources`` grouped by time for Satpy's ``reader``; unchanged if there is none.

    If ``tolerant``, a file that has gone, or is none of that reader's, is left out with a warning.
    """
    if reader is None:
        return list(sources)
    _satpy()
    from satpy.readers.core.config import configs_for_reader
    from satpy.readers.core.grouping import group_files
    from satpy.readers.core.loading import load_reader

    there = [s for s in sources if isinstance(s, str | os.PathLike) and os.path.exists(s)]
    if not there or (len(there) < len(sources) and not tolerant):
        raise InputError(f"--reader takes files that exist; check the paths: {listed(sources)}.")
    paths = {os.path.abspath(path) for path in there}
    try:
        parts = _parts(load_reader(next(configs_for_reader(reader))), paths)
        groups = group_files([*parts] if tolerant and parts else [*paths], reader=reader)
    except ValueError as error:
        raise InputError(
            f"Satpy's reader {reader!r} cannot take these files: {str(error)[:300]}. Check its "
            "name, and keep the files' original names."
        ) from None
    if strays := [source for source in sources if os.path.abspath(source) not in parts]:
        message = f"Left out, as gone or not named as {reader}'s files are: {listed(strays)}."
        warnings.warn(message, FastchillWarning, stacklevel=2)
    channels, found = (var,) if isinstance(var, str) else tuple(var or ()), list[Source]()
    for group in groups:
        files = sorted(group[reader], key=lambda path: (os.path.basename(path), path))
        last, first = (
            tuple(sorted({parts[path]: path for path in own}.values()))
            for own in (files, files[::-1])
        )
        found.append(Scan(reader, last, channels, first * (first != last)))
    return found


def _parts(reader: Any, paths: set[str]) -> dict[str, Hashable]:
    """What each file's name says that it shows. Two deliveries of one part have the same."""
    found: dict[str, Hashable] = {}
    for kind, about in reader.sorted_filetype_items():
        for path, fields in reader.filename_items_for_filetype(paths - found.keys(), about):
            own = {
                (key, value)
                for key, value in fields.items()
                if not re.search(OF_DELIVERY, key)
                and (key == "start_time" or not isinstance(value, datetime.date))
            }
            # Without a start, any of its times may tell the parts apart.
            found[path] = kind, frozenset(own if "start_time" in fields else fields.items())
    return found


def from_satpy(image: xr.DataArray) -> xr.Dataset:
    """``image`` with its ``area`` as CF coordinates."""
    area = image.attrs["area"]
    places: Record
    rows, columns = (axis for axis in image.dims if axis != "bands" and image.sizes[axis] > 1)
    is_regular = hasattr(area, "projection_x_coords")
    is_cut = (image.sizes[rows], image.sizes[columns]) != tuple(area.shape)
    if is_cut and not (is_regular and rows in image.coords and columns in image.coords):
        raise InputError(
            f"{image.name} has shape {image.shape} and its area has {area.shape}. Crop the Scene, "
            "or slice the area alike."
        )
    if is_regular:
        check_sides(area.shape, str(image.name))
        unit = {"units": "degrees" if area.crs.is_geographic else area.crs.axis_info[0].unit_name}
        places = {
            "x": ("x", image[columns].to_numpy() if is_cut else area.projection_x_coords, unit),
            "y": ("y", image[rows].to_numpy() if is_cut else area.projection_y_coords, unit),
            "crs": ((), 0, area.crs.to_cf()),
        }
    else:
        lazily = area.get_lonlats(chunks=2048)
        places = {
            n: (("y", "x"), v) for n, v in zip(("longitude", "latitude"), lazily, strict=True)
        }
    kept: Record = {n: image[n].variable for n in (THERMAL, "acq_time") if n in image.coords}
    attrs = {key: value for key, value in image.attrs.items() if key not in APPLIED}
    plain = xr.DataArray(image.data, kept, image.dims, attrs=attrs)
    names = {rows: "y", columns: "x", "bands": COLOUR}
    plain = plain.rename({a: b for a, b in names.items() if a != b and a in plain.dims})
    return plain.assign_coords(places).to_dataset(
        name=image.attrs.get("name") or image.name or "image"
    )
