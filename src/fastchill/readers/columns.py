"""The columns of a table of winds or of a sounding, under the names that people give them."""

import re
import warnings

import numpy as np

from fastchill.errors import FastchillWarning, InputError
from fastchill.geo import moisture, units
from fastchill.geo.compass import components
from fastchill.readers.tables import Table
from fastchill.support.types import Array, PathLike

Points = dict[str, Array]
"""Columns of one length, as far as they are known: those of `ON_EARTH` or `IN_PIXELS`, ``time``,
``pressure`` in hPa, ``t`` in kelvin, ``z`` in metres, ``humidity`` as a share of saturation and
``quality`` in per cent."""
ON_EARTH, IN_PIXELS = ("latitude", "longitude", "u", "v"), ("row", "column", "dx", "dy")
NAMES = {
    "latitude": "lat",
    "longitude": "lon long",
    "pressure": "p pres press air_pressure level",
    "t": "air_temperature ta temp temperature tmp",
    "z": "geopotential_height hght gph gh",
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
    "time": "datetime",
}
SYNONYMS = {name: usual for usual, names in NAMES.items() for name in (usual, *names.split())}
SYNONYMS |= {"sknt": "speed knot"}
SYNONYMS |= {f"{n}_{u}": f"pressure {u}" for n in ("pressure", "p") for u in ("hpa", "pa", "mb")}
SYNONYMS |= {f"{n}_{u}": f"t {u}" for n in ("temperature", "temp", "t") for u in ("k", "c", "f")}
SYNONYMS |= {f"{n}_{u}": f"dew_point {u}" for n in ("dew_point", "td") for u in ("k", "c")}
# The best first: lists round a specific humidity to 0 aloft.
HUMIDITIES = {"dew_point": "dew", "relative_humidity": "relative", "specific_humidity": "specific"}
FASTEST_WIND = 200.0  # m/s; more is a code for a missing value, or another unit
WINDLIKE = r"wind|speed|direction|knot|^[uv](_|$)|^heading$"


def _any_of(*usual: str) -> str:
    names = (name for name, own in SYNONYMS.items() if own.partition(" ")[0] in usual)
    return rf"(?=.*\b({'|'.join(n.replace('_', '[_ ]?') for n in (*usual, *names))})(\b|_))"


HEADER = (
    f"(?:{_any_of('latitude', 'row')}{_any_of('u', 'speed', 'dx')}"
    f"|{_any_of('pressure')}{_any_of('t', 'u', 'speed')})"
)


def table_in(path: PathLike, text: str, line: int = 0) -> Table:
    """With the usual names. The ``text`` starts after that ``line`` of the file."""
    return Table(path, text, HEADER, SYNONYMS, line)


def columns_of(table: Table, with_air: bool = False) -> Points:
    """Places, times and winds; and ``with_air`` also temperatures and heights."""
    groups = [names for names in (ON_EARTH[:2], IN_PIXELS) if table.has(names)]
    found = {name: table.numbers(name) for names in groups for name in names}
    if table.has(("pressure",)) and (with_air or table.units["pressure"]):
        size = table.unit("pressure", units.hectopascals, None)
        found["pressure"] = size * table.numbers("pressure")
    if table.has(("time",)):
        found["time"] = table.times("time")
    if table.has(("quality",)):
        quality = table.numbers("quality")
        found["quality"] = quality * (1 if (quality > 1).any() else 100)
    if with_air and table.has(("t",)):
        found["t"] = table.numbers("t") + table.unit("t", units.kelvin_offset, None)
    if with_air and table.has(("z",)) and (unit := units.metres(table.units["z"].lstrip("gp"))):
        found["z"] = unit * table.numbers("z")
    if {"t", "pressure"} <= found.keys():
        found |= _humidity(table, found["pressure"], found["t"])
    return found | _winds(table)


def _humidity(table: Table, pressure: Array, kelvin: Array) -> Points:
    """From the first column that has any. It is optional, so a fault in it is only a warning."""
    for name in (name for name in HUMIDITIES if table.has((name,))):
        try:
            values, unit = table.numbers(name), table.units[name]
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
        return table.numbers(name) * table.unit(name, units.metres_per_second, "m/s")

    def check(is_wild: Array, cause: str) -> None:
        if is_wild.any():
            line = table.rows[int(is_wild.argmax())][0]
            raise InputError(f"{table.path}, line {line}: {cause}, and leave missing values empty.")

    name = "direction" if table.has(("direction",)) else "heading"
    if table.has(("u", "v")):
        u, v = speeds("u"), speeds("v")
    elif table.has(("speed", name)):
        speed = speeds("speed")
        turn = np.degrees(table.numbers(name) * table.unit(name, units.radians, "degree"))
        check((speed < 0) | (abs(turn) > 360.01), "no wind has that speed and direction. Mend them")
        u, v = components(speed, turn + 180 * (name == "heading"))
    else:
        return {}
    check(np.hypot(u, v) > FASTEST_WIND, "no wind is that fast. Write m/s")
    return {"u": u, "v": v}


def unread_winds(table: Table, found: Points) -> tuple[str, ...]:
    """A note, if the table seems to have winds and none were ``found``."""
    names = [name for name in table.header if re.search(WINDLIKE, name)]
    if "u" in found or not names:
        return ()
    return (
        f"No winds were read from the columns {', '.join(names)} of {table.path}. Name a pair of "
        "them u and v, or speed and direction, with their units in brackets.",
    )
