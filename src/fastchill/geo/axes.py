"""Telling what each axis of a variable is, whatever its name, case or place."""

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from fastchill.support.types import Time

CHANNEL, COLOUR = "channel", "colour"  # the latter is the axis of red, green and blue
_NAMES = {
    "latitude": r"(x|nav_|g\d_)?lat(itude)?s?(_?\d+)?",
    "longitude": r"(x|nav_|g\d_)?lon(g|gitude)?s?(_?\d+)?",
    "y": r"n?yc?(_?\d+)?|n?j|rlat|rows?|lines?|northing|south_north",
    "x": r"n?xc?(_?\d+)?|n?i|rlon|col(umn)?s?|elements?|easting|west_east",
    "time": r"(valid_?|date_?|x)?times?(_?\d+|_counter)?|t|date|step|frames?|lead_?time",
    "level": r"(pressure|model)?_?lev(el)?s?|plev|p|pres(sure)?|isobaric.*|hybrid|height|altitude",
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
_UNITS = {"latitude": r"degrees?_?n(orth)?", "longitude": r"degrees?_?e(ast)?"}
_PASCALS = {"pa": 1.0, "hpa": 100.0, "mb": 100.0, "mbar": 100.0, "millibar": 100.0, "kpa": 1e3}
_SECONDS = {"s": 1.0, "sec": 1.0, "second": 1.0, "min": 60.0, "minute": 60.0}
_SECONDS |= {"h": 3600.0, "hr": 3600.0, "hour": 3600.0, "d": 86400.0, "day": 86400.0}
MOST_PASSES = 4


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
    """Which key of `_NAMES` a coordinate is. Its attributes count for more than its name."""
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
    if pascals(variable) or "positive" in attrs:
        return "level"
    return {"X": "x", "Y": "y", "Z": "level", "T": "time"}.get(str(attrs.get("axis")).upper())


def is_unnamed(axis: Hashable) -> bool:
    """Whether a library, not the file, named ``axis``."""
    return str(axis).startswith(("dim_", "phony_dim_"))


def pascals(level: xr.DataArray) -> float | None:
    """The pascals in one unit of ``level``, if it is a pressure."""
    return _PASCALS.get(units_of(level))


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


def time_of(image: xr.DataArray) -> Time:
    """When ``image`` was valid: a date, a duration since some origin, or ``None``."""
    scalars = [c for c in image.coords.values() if c.ndim == 0 and role(c) == "time"]
    scalars.sort(
        key=lambda c: ("valid" not in str(c.name).lower(), c.attrs.get("standard_name") != "time")
    )
    if any(map(_counts_passes, scalars)):
        return None
    dates = [c for c in scalars if is_date(c) and not c.isnull()]
    spans = [span for span in map(_duration, scalars) if span is not None]
    if not dates:
        return spans[0] if spans else None
    date = dates[0].to_numpy()[()]
    is_origin = "valid" not in str(dates[0].name) and dates[0].attrs.get("standard_name") != "time"
    return date + spans[0] if is_origin and spans and dates[0].dtype.kind == "M" else date


def _counts_passes(time: xr.DataArray) -> bool:
    """Some swath products number their passes 1, 2 under the units of a time."""
    limits = np.atleast_1d(time.attrs.get("valid_range", 0))
    return limits.dtype.kind in "iuf" and limits[0] == 1 and limits[-1] <= MOST_PASSES


def _duration(time: xr.DataArray) -> np.timedelta64 | None:
    if time.dtype.kind == "m":
        return np.timedelta64(int(time.to_numpy().astype("m8[us]").astype(int)), "us")
    unit = units_of(time).partition(" since")[0]
    seconds = _SECONDS.get(unit) or _SECONDS.get(unit.removesuffix("s"))
    if time.dtype.kind not in "iuf" or not seconds or not np.isfinite(time):
        return None
    return np.timedelta64(round(float(time) * seconds * 1e6), "us")


def seconds_between(earlier: Time, later: Time) -> float:
    """The interval between two results of `time_of`."""
    return float(np.timedelta64(later - earlier) / np.timedelta64(1, "s"))
