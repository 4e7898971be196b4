"""Telling what each axis of a variable is, whatever its name, case or place."""

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr
from cf_xarray.criteria import coordinate_criteria

from fastchill.geo.units import hectopascals, metres
from fastchill.support.types import Array

CHANNEL, COLOUR = "channel", "colour"  # the latter is the axis of red, green and blue
# Coordinates that readers add: a record of the instrument; kelvin; seconds after the image's time.
SENSOR, THERMAL, ROW_DELAY = "sensor_record", "top_temperature", "row_delay"
# Of several thermal channels: each one's kelvin, and micrometres. Other channels have NaN.
BAND_THERMAL, WAVELENGTH = "band_temperature", "band_micrometres"
NO_ECHO = "no_echo"  # in that record: the values that a radar declares to be data, though constant
TOP_ROW_FIRST = "top_row_first"  # and that the image is a picture, whose y grows upwards
# Of bands that differ in resolution: the channels that are tracked, as a coordinate; and in that
# record those that are not, the wavelength that is, and the pixels along each of a temperature's.
IS_TRACKED, UNTRACKED, TRACKED_WAVELENGTH = "is_tracked", "untracked", "tracked_wavelength"
THERMAL_PIXEL = "thermal_pixel"
THINNED = "thinned"  # and the rows and columns of a run to each that a subset of its result kept
TEMPERATURES = (THERMAL, BAND_THERMAL)
IN_METRES = ("x_in_metres", "y_in_metres")  # what a result adds to scan angles
INDICES = ("source_row", "source_column")  # and what tells how a subset of it was taken
FROM_ATTRIBUTES = "from_attributes"  # marks a time that may be that of a whole series
_NAMES = {
    "latitude": r"(x|nav_|g\d_)?lat(itude)?s?(_?\d+)?",
    "longitude": r"(x|nav_|g\d_)?lon(g|gitude)?s?(_?\d+)?",
    "y": r"n?yc?(_?\d+)?|n?j|rlat|rows?|lines?|northing|south_north",
    "x": r"n?xc?(_?\d+)?|n?i|rlon|col(umn)?s?|elements?|easting|west_east",
    "time": r"(valid_?|date_?|x)?times?(_?\d+|_counter)?|t|date|step|frames?|lead_?time",
    "level": r"(pressure|model)?_?lev(el)?s?|plev|p|pres(sure)?|isobaric.*|hybrid|height|altitude"
    r"|bottom_top(_stag)?",
    "channel": rf"channels?|bands?|variables?|{COLOUR}",
}
_STANDARD_NAMES = {
    "latitude": "latitude",
    "longitude": "longitude",
    "grid_latitude": "y",
    "grid_longitude": "x",
    "projection_y_coordinate": "y",
    "projection_x_coordinate": "x",
    "projection_y_angular_coordinate": "y",
    "projection_x_angular_coordinate": "x",
    "time": "time",
    "forecast_period": "time",
    "air_pressure": "level",
}
_CF_AXES = {"X": "x", "Y": "y", "Z": "level", "T": "time", "vertical": "level"}
_UNITS = {"latitude": r"degrees?_?n(orth)?", "longitude": r"degrees?_?e(ast)?"}
_OF_INSTRUMENT = "satellite|platform|spacecraft|sensor|orbit"


def units_of(variable: xr.DataArray) -> str:
    """The units in lower case, without a plural s."""
    units = str(variable.attrs.get("units", "")).strip().lower()
    return units.removesuffix("s") if len(units) > 2 else units


def is_date(variable: xr.DataArray) -> bool:
    """Whether ``variable`` holds dates, of any calendar."""
    if variable.dtype.kind == "O" and variable.size:
        return hasattr(variable.to_numpy().flat[0], "calendar")
    return variable.dtype.kind == "M"


def role(variable: xr.DataArray) -> str | None:
    """Which key of `_NAMES` a coordinate is. The instrument's own height is no level."""
    kind, words = _role(variable), f"{variable.name} {variable.attrs.get('long_name')}"
    is_orbit = kind == "level" and variable.size == 1 and re.search(_OF_INSTRUMENT, words.lower())
    return None if is_orbit and not pascals(variable) else kind


def _role(variable: xr.DataArray) -> str | None:
    """Attributes count for more than the name."""
    attrs = variable.attrs
    if is_date(variable) or variable.dtype.kind == "m":
        return "time"
    if found := _STANDARD_NAMES.get(str(attrs.get("standard_name"))):
        return found
    for kind, pattern in _UNITS.items():
        if re.fullmatch(pattern, str(attrs.get("units", "")).lower()):
            return kind
    for kind, pattern in _NAMES.items():
        if re.fullmatch(pattern, str(variable.name).lower()):
            return kind
    if hectopascals(attrs.get("units")) or "positive" in attrs:
        return "level"
    for key, kind in _CF_AXES.items():
        if any(str(attrs.get(name)) in codes for name, codes in coordinate_criteria[key].items()):
            return kind
    return _CF_AXES.get(str(attrs.get("axis")).upper())


def is_unnamed(axis: Hashable) -> bool:
    """Whether a library, not the file, named ``axis``."""
    return str(axis).startswith(("dim_", "phony_dim_"))


def pascals(level: xr.DataArray) -> float | None:
    """The pascals in one unit of ``level``, if it is a pressure."""
    size = hectopascals(level.attrs.get("units"))
    return 100 * size if size and level_kind(level) == "pressure" else None


def level_kind(level: xr.DataArray) -> str | None:
    """``"pressure"``, ``"height"`` or ``"model level"``, if the attributes tell.

    Hybrid levels are often labelled by the pressure that they would have over the sea.
    """
    attrs = level.attrs
    words = f"{level.name} {attrs.get('standard_name')} {attrs.get('long_name')}".lower()
    if re.search("hybrid|sigma|model.level|pressure.difference", words) or "formula_terms" in attrs:
        return "model level"
    if hectopascals(attrs.get("units")) and not re.search("sea.?water|dbar|decibar", f"{attrs}"):
        return "pressure"
    return "height" if metres(attrs.get("units")) else None


def grid_axes(variable: xr.DataArray) -> tuple[Hashable, Hashable] | None:
    """The axes of rows and of columns, or ``None`` if ``variable`` is no image."""
    roles = {axis: role(variable[axis]) for axis in variable.dims}
    for coordinate in variable.coords.values():
        if coordinate.ndim == 1 and roles[coordinate.dims[0]] is None:
            roles[coordinate.dims[0]] = role(coordinate)
    rows = [axis for axis, kind in roles.items() if kind in ("latitude", "y")]
    columns = [axis for axis, kind in roles.items() if kind in ("longitude", "x")]
    if len(rows) == len(columns) == 1:
        return rows[0], columns[0]
    for coordinate in variable.coords.values():
        if coordinate.ndim == 2 and role(coordinate) == "latitude":
            return coordinate.dims[0], coordinate.dims[1]
    rest = [axis for axis, kind in roles.items() if kind not in ("time", "level", "channel")]
    rest = [axis for axis in rest if variable.sizes[axis] > 1]
    return (rest[-2], rest[-1]) if len(rest) > 1 else None


def coordinate(image: xr.DataArray, kind: str) -> xr.DataArray | None:
    """The coordinate of ``image`` ``(rows, columns)`` with that `role`, if it has one."""
    found = [c for c in image.coords.values() if c.ndim and c.dtype.kind in "iuf"]
    return next((c for c in found if role(c) == kind), None)


def on_grid(values: xr.DataArray, image: xr.DataArray) -> Array:
    """``values`` with both of the grid's axes, of length one where they do not vary."""
    lacking = [axis for axis in image.dims if axis not in values.dims]
    return np.asarray(
        values.variable.set_dims([*lacking, *values.dims]).transpose(*image.dims), float
    )


def evened(axis: xr.DataArray) -> xr.DataArray:
    """An evenly spaced axis without the jitter of single precision, which slopes would magnify."""
    if axis.ndim != 1 or axis.size < 2:
        return axis
    values = np.asarray(axis, float)
    even = np.linspace(values[0], values[-1], len(values))
    is_even = np.abs(values - even).max() < 0.02 * abs(even[1] - even[0])
    return axis.copy(data=even) if is_even else axis
