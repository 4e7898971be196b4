"""The columns of a table of winds or of a sounding, under the names that people give them."""

import re
import warnings

import numpy as np
import pandas as pd

from fastchill.errors import FastchillWarning, InputError
from fastchill.geo import dates, moisture, units
from fastchill.geo.compass import components
from fastchill.readers.tables import Table
from fastchill.support.types import Array, PathLike

Points = dict[str, Array]
"""Columns of one length, as far as they are known: those of `ON_EARTH` or `IN_PIXELS`, ``time``,
``pressure`` in hPa, a ``level`` of any kind, ``t`` in kelvin, ``z`` in metres, ``humidity`` as a
share of saturation and ``quality`` in per cent."""
ON_EARTH, IN_PIXELS = ("latitude", "longitude", "u", "v"), ("row", "column", "dx", "dy")
NAMES = {
    "latitude": "lat",
    "longitude": "lon long",
    "pressure": "p pres press air_pressure pressure_level plev",
    "level": "lev",
    "t": "air_temperature ta temp temperature tmp",
    "z": "geopotential_height hght gph gh",
    "height": "altitude alt",
    "specific_humidity": "q hus spfh mixing_ratio humidity_mixing_ratio mixr",
    "dew_point": "dew_point_temperature dewpoint_temperature dwpt td",
    "relative_humidity": "rh relh hur",
    "u": "eastward_wind ua ugrd u_wind uwnd wind_u",
    "v": "northward_wind va vgrd v_wind vwnd wind_v",
    "speed": "wind_speed wspd sped spd ws ff",
    "direction": "wind_direction wind_from_direction wind_dir wdir drct dir wd dd",
    "heading": "wind_to_direction",
    "quality": "quality_index qi qifn percent_confidence",
    "station": "station_id station_number stn stid wmo wmo_id",
    "time": "datetime valid_time timestamp obs_time observation_time",
    "date": "valid_date",
}
SYNONYMS = {name: usual for usual, names in NAMES.items() for name in (usual, *names.split())}
SYNONYMS |= {"sknt": "speed knot"}
SYNONYMS |= {f"{n}_{u}": f"pressure {u}" for n in ("pressure", "p") for u in ("hpa", "pa", "mb")}
SYNONYMS |= {f"{n}_{u}": f"t {u}" for n in ("temperature", "temp", "t") for u in ("k", "c", "f")}
SYNONYMS |= {f"{n}_{u}": f"dew_point {u}" for n in ("dew_point", "td") for u in ("k", "c")}
BARE_UNITS = {"hpa": "pressure hPa", "mb": "pressure mb"}  # headings; but titles have them too
# The best first: lists round a specific humidity to 0 aloft.
HUMIDITIES = {"dew_point": "dew", "relative_humidity": "relative", "specific_humidity": "specific"}
FASTEST_WIND = 200.0  # m/s; more is in another unit
NINES = [99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999]  # for no value
# Without a unit, pressures that reach beyond the first are no kPa and no count of model levels.
HECTOPASCALS = (137.0, 1100.0)
LARGE = ("pressure", "level", "height", "z")
CLOCK = ("year", "month", "day", "hour", "minute", "second")
WINDLIKE = r"wind|speed|direction|knot|^[uv](_|$)|^heading$"


def _any_of(*usual: str) -> str:
    names = (name for name, own in SYNONYMS.items() if own.partition(" ")[0] in usual)
    return rf"(?=.*\b({'|'.join(n.replace('_', '[_ ]?') for n in (*usual, *names))})(\b|_))"


HEADER = (
    f"(?:{_any_of('latitude', 'row')}{_any_of('u', 'speed', 'dx')}"
    f"|{_any_of('pressure', 'level')}{_any_of('t', 'u', 'speed')})"
)


def table_in(path: PathLike, text: str, line: int = 0) -> Table:
    """With the usual names. The ``text`` starts after that ``line`` of the file."""
    return Table(path, text, HEADER, SYNONYMS | BARE_UNITS, line)


def columns_of(table: Table, with_air: bool = False) -> Points:
    """Places, levels, times and winds; and ``with_air`` also temperatures and humidities."""
    found = {name: table.numbers(name, False) for name in ON_EARTH[:2] if table.has(*ON_EARTH[:2])}
    if table.has(*IN_PIXELS):
        found |= {name: table.numbers(name) for name in IN_PIXELS[:2]}
        found |= {name: _measured(table, name) for name in IN_PIXELS[2:]}
    found |= _levels(table) | _times(table)
    if table.has("quality"):
        quality = _measured(table, "quality", (-1,))
        found["quality"] = quality * (1 if (quality > 1).any() else 100)
    if with_air and table.has("t"):
        if (kelvin := units.in_kelvin(_measured(table, "t"), table.units["t"])) is None:
            raise table.unknown_unit("t")
        found["t"] = kelvin
    if {"t", "pressure"} <= found.keys():
        found |= _humidity(table, found["pressure"], found["t"])
    return found | _winds(table)


def _measured(table: Table, name: str, signs: tuple[int, ...] = (-1, 1)) -> Array:
    """A column without its codes for no value: -99, and `NINES` of those ``signs``."""
    values = table.numbers(name, may_be_large=name in LARGE)
    return np.where(np.isin(values, [-99, *np.outer(signs, NINES).flat]), np.nan, values)


def _levels(table: Table) -> Points:
    found = {}
    if table.has("level") and not table.units["level"]:
        found["level"] = _measured(table, "level", (-1,))
    for name in filter(table.has, ("level", "height", "z")):
        if size := units.metres(table.units[name]):
            found["z"] = size * _measured(table, name, (-1,))
    is_alone = not (found or table.has("pressure") or table.has("level"))
    if is_alone and table.has("height") and table.texts("height").nunique() > 1:
        raise table.unknown_unit("height")
    name = "pressure" if table.has("pressure") else "level"
    if table.has("pressure") or (table.has("level") and not units.metres(table.units["level"])):
        values, usual = _measured(table, name, (-1,)), None
        if not np.any(values > HECTOPASCALS[1]):
            usual = "hPa" if np.any(values > HECTOPASCALS[0]) or np.isnan(values).all() else None
        elif name == "pressure" and np.any(values > 100 * HECTOPASCALS[0]):
            usual = "Pa"
        if name == "pressure" or usual or table.units[name]:
            found["pressure"] = values * table.unit(name, units.hectopascals, usual)
    return found


def _times(table: Table) -> Points:
    """From one column, a date and a time of day, or a column for each part."""
    dated = [str(name) for name, own in table.cells.items() if _holds_dates(str(name), own)]
    if table.has(*CLOCK[:3]) and not dated:
        parts = pd.DataFrame({name: table.numbers(name) for name in filter(table.has, CLOCK)})
        found = np.array(pd.to_datetime(parts, errors="coerce"), "M8[s]")
        table.check(
            "day", np.isnat(found) & parts["day"].notna().to_numpy(), "a day of a whole year"
        )
        return {"time": found - table.offset(*filter(table.has, CLOCK))}
    # A column of such a name that holds no dates is refused by its first cell.
    named: list[str] = [name for name in ("time", "date") if name in dated]
    named += ["date"] * table.has("date")
    if not (dated := named[:1] or dated or ["time"] * table.has("time")):
        return {}
    if len(dated) > 1:
        raise InputError(
            f"{table.path} has dates in {' and '.join(dated)}; name the right one time."
        )
    of_day = [name for name in ("time", "hour") if table.has(name) and name not in dated][:1]
    if not of_day or table.texts(dated[0]).str.contains(r":|T\d|\d{10}").any():
        return {"time": table.times(*dated)}
    if not table.texts(of_day[0]).str.fullmatch(r"\d{0,2}").all():
        return {"time": table.times(*dated, *of_day)}
    minutes = 60 * table.numbers(of_day[0]) + (
        table.numbers("minute") if table.has("minute") else 0
    )
    shift = table.offset(*dated) - table.offset(*dated, *of_day)  # a zone counts once
    return {"time": table.times(*dated) + shift + np.nan_to_num(minutes).astype("m8[m]")}


def _holds_dates(name: str, texts: pd.Series) -> bool:
    """By its first cell. Digits alone could also be a station's number."""
    first = next(iter(texts[texts != ""]), "")
    is_named = re.search("time|date", name) or not first.isdigit()
    return bool(is_named and re.match(dates.WHOLE_DATE, first))


def _humidity(table: Table, pressure: Array, kelvin: Array) -> Points:
    """From the first column that has any. It is optional, so a fault in it is only a warning."""
    for name in (name for name in HUMIDITIES if table.has(name)):
        try:
            values, unit = _measured(table, name, (-1,)), table.units[name]
            with np.errstate(all="ignore"):  # a wrong temperature is refused later
                found = moisture.relative(HUMIDITIES[name], values, unit, pressure, kelvin)
            if found is None:
                raise InputError(f"{table.path}: state the unit of {name} in brackets.")
        except InputError as error:
            warnings.warn(f"That humidity was not used. {error}", FastchillWarning, stacklevel=2)
        else:
            if np.isfinite(found).any():
                return {"humidity": found}
    return {}


def _winds(table: Table) -> Points:
    def speeds(name: str) -> Array:
        return _measured(table, name) * table.unit(name, units.metres_per_second, "m/s")

    name = "direction" if table.has("direction") else "heading"
    if table.has("u", "v"):
        u, v = speeds("u"), speeds("v")
    elif table.has("speed", name):
        speed, turn = speeds("speed"), _measured(table, name, (-1,))
        turn[np.isin(turn, NINES[2:])] = np.nan
        turn = np.degrees(turn * table.unit(name, units.radians, "degree"))
        table.check("speed", speed < 0, "no negative speed, and leave missing values empty")
        table.check(name, abs(turn) > 360.01, "degrees up to 360, and leave missing values empty")
        u, v = components(speed, turn + 180 * (name == "heading"))
    else:
        return {}
    table.check(
        "u" if table.has("u", "v") else "speed",
        np.hypot(u, v) > FASTEST_WIND,
        "m/s, as no wind is that fast; and leave missing values empty",
    )
    return {"u": u, "v": v}


def unread_winds(table: Table, found: Points) -> tuple[str, ...]:
    """A note, if the table seems to have winds and none were ``found``."""
    names = [name for name in table.units if re.search(WINDLIKE, name)]
    if "u" in found or not names:
        return ()
    return (
        f"No winds were read from the columns {', '.join(names)} of {table.path}. Name a pair of "
        "them u and v, or speed and direction, with their units in brackets.",
    )
