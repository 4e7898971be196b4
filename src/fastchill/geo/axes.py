"""Telling what each axis of a variable is, whatever its name, case or place."""

import re
from collections.abc import Hashable, Sequence
from contextlib import suppress

import numpy as np
import xarray as xr
from cf_xarray.criteria import coordinate_criteria
from xarray.coding.times import encode_cf_datetime

from fastchill.geo.units import hectopascals, seconds
from fastchill.support.types import Array, Time

CHANNEL, COLOUR = "channel", "colour"  # the latter is the axis of red, green and blue
# Coordinates that readers add: a record of the instrument; kelvin; seconds after the image's time.
SENSOR, THERMAL, ROW_DELAY = "sensor_record", "top_temperature", "row_delay"
# Of several thermal channels: each one's kelvin, and micrometres. Other channels have NaN.
BAND_THERMAL, WAVELENGTH = "band_temperature", "band_micrometres"
NO_ECHO = "no_echo"  # in that record: the values that a radar declares to be data, though constant
TEMPERATURES = (THERMAL, BAND_THERMAL)
IN_METRES = ("x_in_metres", "y_in_metres")  # what a result adds to scan angles
FROM_ATTRIBUTES = "from_attributes"  # marks a time that may be that of a whole series
OWN_CALENDAR = "own_calendar"  # of dates that are held as NumPy's, but count their days otherwise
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
MOST_PASSES = 4
COARSEST_CLOCK = 0.01  # of the interval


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
    if pascals(variable) or "positive" in attrs:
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
    return size and 100 * size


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


def time_of(image: xr.DataArray, in_own_calendar: bool = False) -> Time:
    """When ``image`` was valid: a date, a duration since some origin, or ``None``."""
    scalars = [c for c in image.coords.values() if c.ndim == 0 and role(c) == "time"]
    scalars.sort(key=validity, reverse=True)
    if any(map(_counts_passes, scalars)):
        return None
    dates = [c for c in scalars if is_date(c) and not c.isnull()]
    spans = [span for span in map(_duration, scalars) if span is not None]
    if not dates:
        return spans[0] if spans else None
    date = dates[0].to_numpy()[()]
    if in_own_calendar and (calendar := dates[0].attrs.get(OWN_CALENDAR)):
        example = xr.date_range("2001-01-01", periods=1, calendar=calendar, use_cftime=True)[0]
        date = of_one_kind([date, example])[0]
    if validity(dates[0]) > 0 or not spans:
        return date
    return date + (spans[0] if isinstance(date, np.datetime64) else spans[0].item())


def _written_as(date: np.datetime64, kind: type) -> Time:
    """The cftime date of that ``kind`` with the same digits as ``date``."""
    stamp = date.astype("M8[us]").item()
    return kind(*stamp.timetuple()[:6], stamp.microsecond)


def of_one_kind(times: Sequence[Time]) -> list[Time]:
    """All in a model's calendar if some must be, as a 30 February must."""
    kind = next((type(time) for time in times if hasattr(time, "calendar")), None)
    with suppress(ValueError):  # that calendar lacks one of the days
        return [_written_as(t, kind) if kind and isinstance(t, np.datetime64) else t for t in times]
    return list(times)


def is_at(image: xr.DataArray, time: Time) -> bool:
    """Whether ``image`` was valid at that ``time``."""
    own, time = of_one_kind([time_of(image), time])
    return type(own) is type(time) and bool(own == time)


def elapsed(first: xr.DataArray, second: xr.DataArray) -> float | None:
    """The seconds between two images, by their own calendar, if both have one kind of time."""
    for in_own_calendar in (True, False):
        start, end = (time_of(image, in_own_calendar) for image in (first, second))
        if start is not None and type(start) is type(end):
            return seconds_between(start, end)
    return None


def issue_of(image: xr.DataArray) -> float:
    """When a forecast began, in seconds since 1970; minus infinity if it does not say."""
    dates = [c for c in image.coords.values() if c.ndim == 0 and c.dtype.kind == "M"]
    starts = [c.to_numpy()[()] for c in dates if validity(c) <= 0 and not c.isnull()]
    return seconds_between(np.datetime64(0, "s"), min(starts)) if starts else -np.inf


def validity(time: xr.DataArray) -> int:
    """How surely a date is when the image was valid; negative if it is when a forecast began."""
    words = f"{time.name} {time.attrs.get('standard_name')} {time.attrs.get('long_name')}".lower()
    if "valid" in str(time.name).lower() or time.attrs.get("standard_name") == "time":
        return 2 + ("valid" in str(time.name).lower())
    if re.search("reference|reftime|init|analysis|base", words):
        return -1
    return int("valid" in words or time.attrs.get("axis") == "T")


def _counts_passes(time: xr.DataArray) -> bool:
    """Some swath products number their passes 1, 2 under the units of a time."""
    limits = np.atleast_1d(time.attrs.get("valid_range", 0))
    return limits.dtype.kind in "iuf" and limits[0] == 1 and limits[-1] <= MOST_PASSES


def _duration(time: xr.DataArray) -> np.timedelta64 | None:
    if time.dtype.kind == "m":
        return np.timedelta64(int(time.to_numpy().astype("m8[us]").astype(int)), "us")
    unit = seconds(units_of(time).partition(" since")[0])
    if time.dtype.kind not in "iuf" or not unit or not np.isfinite(time):
        return None
    return np.timedelta64(round(float(time) * unit * 1e6), "us")


def seconds_between(earlier: Time, later: Time) -> float:
    """The interval between two results of `time_of`."""
    return float(np.timedelta64(later - earlier) / np.timedelta64(1, "s"))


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


def clock_note(first: xr.DataArray, second: xr.DataArray) -> str:
    """Why the interval between two images is unknown or doubtful, if their times are to blame."""
    time, interval = time_of(first), elapsed(first, second)
    for clock in (c for c in first.coords.values() if c.ndim == 0 and role(c) == "time"):
        if time is None and units_of(clock) and not _counts_passes(clock):
            return (
                f"The time {clock.name} is in {clock.attrs['units']!r}, which is no known unit of "
                "fixed length, so there are no winds in m/s; give --interval."
            )
        if interval is not None and (step := _rounding(clock)) > COARSEST_CLOCK * abs(interval):
            return (
                f"The times are stored as float32, which rounds them to {step:g} s, and they are "
                f"{abs(interval):g} s apart. Speeds may be off by that share; give --interval."
            )
    return ""


def _rounding(clock: xr.DataArray) -> float:
    """The seconds to which single precision has rounded a date."""
    unit = str(clock.encoding.get("units", ""))
    if clock.encoding.get("dtype") != np.float32 or not is_date(clock) or " since" not in unit:
        return 0.0
    calendar = clock.encoding.get("calendar")
    number = np.float32(encode_cf_datetime(clock.to_numpy(), unit, calendar, np.dtype(float))[0])
    if number % 1 == 0 and np.spacing(number) < 1:  # a whole number was meant, and is exact
        return 0.0
    return abs(float(np.spacing(number))) * (seconds(unit.split()[0]) or 0.0)
