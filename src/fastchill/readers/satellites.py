"""Satellite files through Satpy, and Satpy's DataArrays."""

import logging
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from types import ModuleType

import xarray as xr

from fastchill.errors import InputError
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


def _satpy() -> ModuleType:
    logging.getLogger("satpy").setLevel(logging.CRITICAL)
    return require("satpy", "Reading with --reader", "satpy")


@dataclass(frozen=True)
class Scan:
    """The ``files`` of one time, of which Satpy's ``reader`` is to load some ``channels``."""

    reader: str
    files: tuple[str, ...]
    channels: tuple[str, ...]

    def __str__(self) -> str:
        return self.files[0]

    def open(self) -> list[xr.Dataset]:
        """A lazy Dataset for each channel. Radiances are tracked, as from the native files."""
        with reading(str(self)):
            scene = _satpy().Scene(reader=self.reader, filenames=self.files)
            known = scene.available_dataset_names()
            names = self.channels or known
            if set(names) - set(known) or len(names) > max(len(self.channels), 1):
                raise InputError(f"{self} has the channels {listed(known)}; choose with --var.")
            datasets = []
            for name in names:
                scene.load([name])
                image = scene[name]
                if image.attrs.get("calibration") == "brightness_temperature":
                    other = _satpy().Scene(reader=self.reader, filenames=self.files)
                    with suppress(KeyError):
                        other.load([name], calibration="radiance")
                        image = other[name].assign_coords({THERMAL: image.variable})
                datasets.append(from_satpy(image))
            return datasets


def scans(
    sources: Sequence[Source], reader: str | None, var: str | Sequence[str] | None
) -> list[Source]:
    """``sources`` grouped by time for Satpy's ``reader``; unchanged if there is none."""
    if reader is None:
        return list(sources)
    _satpy()
    if not all(isinstance(path, str | os.PathLike) and os.path.exists(path) for path in sources):
        raise InputError(f"--reader takes files that exist; check the paths: {listed(sources)}.")
    try:
        from satpy.readers.core.grouping import group_files

        groups = group_files([os.path.abspath(path) for path in sources], reader=reader)
    except ValueError as error:
        raise InputError(
            f"Satpy's reader {reader!r} cannot take these files: {str(error)[:300]}. Check its "
            "name, and keep the files' original names."
        ) from None
    channels = (var,) if isinstance(var, str) else tuple(var or ())
    return [Scan(reader, tuple(sorted(group[reader])), channels) for group in groups]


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
