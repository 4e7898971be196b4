"""Winds at scattered points: a CSV table, BUFR, or NOAA's derived-wind netCDF."""

from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import xarray as xr

from fastchill.errors import InputError
from fastchill.geo.units import hectopascals, metres_per_second
from fastchill.readers.formats import open_datasets
from fastchill.readers.tables import Table
from fastchill.storage.netcdf import reading
from fastchill.support.checks import require
from fastchill.support.types import Array, PathLike

Points = dict[str, Array]
"""Columns of `ON_EARTH` or `IN_PIXELS`, or both; and perhaps ``time`` and ``pressure`` in hPa."""
ON_EARTH, IN_PIXELS = ("latitude", "longitude", "u", "v"), ("row", "column", "dx", "dy")
SYNONYMS = {"lat": "latitude", "lon": "longitude", "eastward_wind": "u", "northward_wind": "v"}
SYNONYMS |= {"pressure_hpa": "pressure hPa", "pressure_pa": "pressure Pa"}
HEADER = r"(?=.*\b(lat|latitude|row)\b)(?=.*\b(u|eastward_wind|dx)\b)"
FASTEST_WIND = 200.0  # m/s; more is a code for a missing value, or another unit
CLOCK = ("year", "month", "day", "hour", "minute", "second")


def points_in(path: PathLike) -> Points | None:
    """The file's winds, or ``None`` if it is of another kind."""
    if Path(path).suffix.lower() in (".csv", ".tsv", ".txt"):
        return _from_table(path)
    head = b""
    with suppress(OSError), open(path, "rb") as file:  # the other readers will name the cause
        head = file.read(256)
    with reading(path):
        if head.startswith((b"\x89HDF", b"CDF")):
            return _from_noaa(open_datasets(path)[0], path) if _has_measures(path, head) else None
        is_bufr = b"BUFR" in head and b"GRIB" not in head  # perhaps after a bulletin's header
        return _from_bufr(path) if is_bufr else None


def _from_table(path: PathLike) -> Points:
    table = Table(path, HEADER, SYNONYMS)
    names = [name for own in (ON_EARTH, IN_PIXELS) if table.has(own) for name in own]
    points = {name: table.numbers(name) for name in names}
    if table.has(ON_EARTH):
        for name in "uv":
            points[name] *= table.unit(name, metres_per_second, "m/s")
        if (wild := np.flatnonzero(np.hypot(points["u"], points["v"]) > FASTEST_WIND)).size:
            raise InputError(
                f"{path}, line {table.rows[wild[0]][0]}: no wind is that fast. Write m/s, and "
                "leave missing values empty."
            )
    if table.has(("pressure",)) and table.units["pressure"]:
        points["pressure"] = table.numbers("pressure") * table.unit("pressure", hectopascals, None)
    return points | ({"time": table.times("time")} if table.has(("time",)) else {})


def _components(speed: Array, direction: Array) -> Points:
    """A direction is where the wind comes from."""
    return {
        "u": -speed * np.sin(np.radians(direction)),
        "v": -speed * np.cos(np.radians(direction)),
    }


def _has_measures(path: PathLike, head: bytes) -> bool:
    if head.startswith(b"CDF"):
        return b"nMeasures" in head
    with h5py.File(path) as file:
        return "wind_direction" in file and file["wind_direction"].ndim == 1


def _from_noaa(data: xr.Dataset, path: PathLike) -> Points:
    def column(name: str, size: float | None = 1.0) -> Array:
        if name not in data.variables or not size:
            raise InputError(f"{path} lacks {name}, or its unit is unknown; give NOAA's own file.")
        values = data[name].to_numpy().astype(float)
        return np.where(values == -999, np.nan, size * values)

    unit = {name: data[name].attrs.get("units") for name in data.variables}
    speed = column("wind_speed", metres_per_second(unit.get("wind_speed") or "m/s"))
    points = {"latitude": column("lat"), "longitude": column("lon")}
    points |= _components(speed, column("wind_direction"))
    if "pressure" in unit:
        points["pressure"] = column("pressure", hectopascals(unit["pressure"] or "hPa"))
    if "time" in unit and data.time.dtype.kind == "M":
        points["time"] = np.broadcast_to(data.time.to_numpy(), speed.shape)
    is_good = column("DQF") == 0 if "DQF" in unit else np.ones(speed.shape, bool)
    return {name: values[is_good] for name, values in points.items()}


def _from_bufr(path: PathLike) -> Points:
    codes = require("eccodes", "Reading BUFR", "formats")
    keys = ("latitude", "longitude", "pressure", "windSpeed", "windDirection", *CLOCK)
    found: dict[str, list[Array]] = {key: [] for key in keys}

    def column(message: int, key: str) -> Array:
        """The first value of that name in each subset, which is the wind's own."""
        count = codes.codes_get(message, "numberOfSubsets")
        is_flat = count == 1 or codes.codes_get(message, "compressedData")
        names = [f"#1#{key}"] if is_flat else [f"/subsetNumber={n + 1}/{key}" for n in range(count)]
        if not codes.codes_is_defined(message, key):
            if key != "second":
                raise InputError(
                    f"{path} has no {key}; give satellite winds, as in sequence 3 10 077."
                )
            return np.zeros(count)
        parts = [codes.codes_get_array(message, name, float) for name in names]
        values = parts[0] if is_flat else np.array([part[0] for part in parts])
        return np.broadcast_to(
            np.where(values == codes.CODES_MISSING_DOUBLE, np.nan, values), count
        )

    with open(path, "rb") as file:
        while (message := codes.codes_bufr_new_from_file(file)) is not None:
            try:
                codes.codes_set(message, "unpack", 1)
                for key in keys:
                    found[key].append(column(message, key))
            finally:
                codes.codes_release(message)
    table = {key: np.concatenate(parts) for key, parts in found.items()}
    clock = pd.DataFrame({key: table[key] for key in CLOCK}).fillna({"second": 0})
    return {
        "latitude": table["latitude"],
        "longitude": table["longitude"],
        **_components(table["windSpeed"], table["windDirection"]),
        "pressure": table["pressure"] / 100,
        "time": pd.to_datetime(clock, errors="coerce").to_numpy(),
    }
