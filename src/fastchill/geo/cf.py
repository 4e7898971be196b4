"""Putting variables on an input's own coordinates, in the form that CF checkers accept."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from fastchill.geo import axes, units
from fastchill.geo.geolocation import positions
from fastchill.geo.projection import in_cf_terms, is_mapping, mapping_of
from fastchill.support.types import Record, Time

TIMES = ("first_time", "second_time")
_KEPT_ATTRIBUTES = ("standard_name", "long_name", "units", "axis", "positive")
_DEGREES = {"latitude": "degrees_north", "longitude": "degrees_east"}


def dataset(
    variables: Mapping[str, xr.Variable],
    grid: xr.DataArray,
    times: tuple[Time, Time] | None,
    attrs: Record,
) -> xr.Dataset:
    """``variables`` with the coordinates and grid mapping of ``grid``, and both images' times."""
    variables, coordinates = dict(variables), {}
    grid, attrs = _completed(grid), dict(attrs)
    for name, source in grid.coords.items():
        if name in variables:
            continue
        if is_mapping(source):
            for variable in variables.values():
                if variable.ndim:
                    variable.attrs["grid_mapping"] = name
            variables[str(name)] = xr.Variable((), np.int32(0), _mapping_attributes(grid, source))
        else:
            coordinates[name] = coordinate(source)
    for name, axis, size in zip(axes.INDICES, grid.dims, grid.shape, strict=True):
        about = {"long_name": f"{name.removeprefix('source_')} in the run", "units": "1"}
        coordinates[name] = xr.Variable((axis,), np.arange(size, dtype=np.int32), about)
    if any("angular" in c.attrs.get("standard_name", "") for c in coordinates.values()):
        attrs["Conventions"] = "CF-1.9"
    if times:
        coordinates["time"] = time_variable((), times[0], standard_name="time")
        for name, time in zip(TIMES, times, strict=True):
            variables[name] = time_variable((), time, long_name=f"time of the {name[:-5]} image")
    return xr.Dataset(variables, coordinates, attrs)


def _completed(grid: xr.DataArray) -> xr.DataArray:
    """Add what older readers look for: metres beside scan angles, and a rotated grid's places."""
    about = {} if (mapping := mapping_of(grid)) is None else mapping.attrs
    if about.get("grid_mapping_name") == "rotated_latitude_longitude":
        if axes.coordinate(grid, "latitude") is None and (places := positions(grid)):
            names = zip(("longitude", "latitude"), places, strict=True)
            return grid.assign_coords({name: (grid.dims, values) for name, values in names})
    elif height := about.get("perspective_point_height"):
        for kind, name in zip("xy", axes.IN_METRES, strict=True):
            axis = axes.coordinate(grid, kind)
            if axis is not None and (angle := units.radians(axis.attrs.get("units"))):
                metres = angle * float(height) * np.asarray(axis, float)
                attrs = {"standard_name": f"projection_{kind}_coordinate", "units": "m"}
                grid = grid.assign_coords({name: (axis.dims, metres, attrs)})
    return grid


def time_variable(axis: tuple[str, ...], values: Any, **attrs: str) -> xr.Variable:
    """Dates, stored as seconds since the day of the earliest, which keeps their last digits."""
    variable = xr.Variable(axis, np.asarray(values), attrs)
    day = str(np.min(values))[:10]
    variable.encoding = {"units": f"seconds since {day}", "dtype": "float64", "_FillValue": None}
    if variable.dtype.kind == "M":
        variable.encoding["calendar"] = "standard"
    return variable


def coordinate(source: xr.DataArray) -> xr.Variable:
    """A copy without packing, and without attributes that point to variables left behind."""
    kind, values = axes.role(source), source.to_numpy()
    attrs = {key: source.attrs[key] for key in _KEPT_ATTRIBUTES if key in source.attrs}
    attrs.setdefault("long_name", str(source.name))
    if attrs.get("standard_name") == "unknown":
        del attrs["standard_name"]
    if kind in _DEGREES and units.radians(attrs.get("units") or "degree") == math.radians(1):
        attrs |= {"standard_name": kind, "units": _DEGREES[kind]}
    elif kind == "level" and axes.pascals(source):
        attrs |= {"standard_name": "air_pressure", "positive": "down"}
    elif kind in ("x", "y") and "units" in attrs and source.ndim == 1:
        if source.name not in axes.IN_METRES:
            attrs.setdefault("axis", kind.upper())
        if "degree" not in axes.units_of(source):
            attrs.setdefault("standard_name", f"projection_{kind}_coordinate")
        if units.radians(attrs["units"]) and "projection" in attrs.get("standard_name", ""):
            attrs["standard_name"] = f"projection_{kind}_angular_coordinate"
    if values.dtype.kind == "u" or values.dtype == np.int64:  # older readers have neither
        values = values.astype(np.int32 if np.abs(values).max() < 2**31 else float)
    has_gaps = values.dtype.kind == "f" and np.isnan(values).any()
    return xr.Variable(source.dims, values, attrs, {} if has_gaps else {"_FillValue": None})


def _mapping_attributes(grid: xr.DataArray, mapping: xr.DataArray) -> Record:
    """The mapping's attributes; one that is only a PROJ string is rewritten in CF's terms."""
    attrs = {key: value for key, value in mapping.attrs.items() if not key.startswith("_")}
    attrs.pop("coordinates", None)
    return in_cf_terms(grid, attrs)
