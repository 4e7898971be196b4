"""A forecast or a sounding, as columns of air over a scene."""

import math
import re
from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from fastchill.errors import InputError
from fastchill.geo import axes, units
from fastchill.geo.axes import CHANNEL
from fastchill.geo.geometry import Geometry
from fastchill.readers import selection
from fastchill.readers.discovery import is_path, origin_of
from fastchill.readers.field import Field, Frame
from fastchill.readers.formats.base import check_unpacks
from fastchill.readers.series import Series
from fastchill.readers.tables import Table
from fastchill.references.regridding import resampled, time_weights, window_over
from fastchill.support.types import Array, Source, Time

NAMES = {
    "t": ("air_temperature", "t", "ta", "temp", "temperature", "tmp"),
    "u": ("eastward_wind", "u", "ua", "ugrd"),
    "v": ("northward_wind", "v", "va", "vgrd"),
    "z": ("geopotential_height", "geopotential", "gh", "z", "zg", "hgt"),
}
SYNONYMS = {name: key for key in "tuv" for name in NAMES[key]}
SYNONYMS |= dict.fromkeys(("p", "pres", "air_pressure", "level"), "pressure")
SYNONYMS |= {
    f"{n}_{u}": f"pressure {u}" for n in ("pressure", "p") for u in ("hpa", "pa", "mb", "kpa")
}
SYNONYMS |= {f"{n}_{u}": f"t {u}" for n in NAMES["t"] for u in ("k", "c", "degc", "celsius", "f")}
HEADER = (
    r"(?=.*\b(p|pres|(air_)?pressure|level)(\b|_))"
    r"(?=.*\b(t|ta|temp|(air_)?temperature)(\b|_))"
)
NEAR_SECONDS, LONGEST_STEP = 3 * 3600.0, 24 * 3600.0  # beyond a forecast's ends; between its times
KELVIN, HECTOPASCALS = (150.0, 350.0), (100.0, 1100.0)  # of any level; of the lowest
HIGHEST = 30.0  # hPa; no cloud is above
GRAVITY, GAS = 9.80665, 287.05
STABLE, LOWEST_TROPOPAUSE = 2e-3, 500.0  # K/m, by the WMO's rule; hPa


class Profile(NamedTuple):
    """Columns ``(rows, columns, levels)`` on the geometry's coarse grid, or ``(1, 1, levels)``.

    ``levels`` are in hPa, from the ground up. ``kelvin`` is NaN above the tropopause.
    """

    levels: Array
    kelvin: Array
    height: Array
    winds: tuple[Array, Array] | None


def profile_on(source: Source, geometry: Geometry) -> Profile:
    """``source`` is a CSV file, or anything with temperatures on pressure levels."""
    origin = origin_of(source)
    is_table = is_path(source) and Path(source).suffix.lower() in (".csv", ".tsv", ".txt")
    levels, fields = (_sounding if is_table else _forecast)(source, geometry)
    if len(np.unique(levels)) < max(len(levels), 2) or levels.min() <= 0:
        raise InputError(f"{origin} needs two or more pressures above zero, each of them once.")
    if not HECTOPASCALS[0] < levels.max() < HECTOPASCALS[1]:
        raise InputError(
            f"The pressure in {origin} reaches {levels.max():g} hPa. State its true unit."
        )
    order = np.argsort(-levels)[: max(np.sum(levels >= HIGHEST), 2)]
    levels, fields = (
        levels[order],
        {k: np.ascontiguousarray(v[..., order]) for k, v in fields.items()},
    )
    kelvin = fields["t"]
    if (odd := kelvin[(kelvin < KELVIN[0]) | (kelvin > KELVIN[1])]).size:
        raise InputError(
            f"{origin} has a temperature of {odd[0]:g} K. State its true unit, such as Celsius, "
            "and leave missing values empty."
        )
    # The hypsometric equation, from the standard atmosphere's height of the lowest level.
    between = np.nan_to_num((kelvin[..., 1:] + kelvin[..., :-1]) / 2, nan=273.0)
    thickness = GAS / GRAVITY * between * np.log(levels[:-1] / levels[1:])
    lowest = 44330.8 * (1 - (levels[0] / 1013.25) ** 0.190263)
    height = lowest + np.cumsum(np.concatenate([0 * thickness[..., :1], thickness], -1), -1)
    height = np.where(np.isnan(fields.get("z", np.nan)), height, fields.get("z", np.nan))
    # The tropopause is the lowest level from which the air stays stable for 2 km.
    is_above = np.zeros(kelvin.shape, bool)
    for k in np.flatnonzero(levels[:-1] <= LOWEST_TROPOPAUSE):
        rise = height[..., k + 1 :] - height[..., k, None]
        cools = kelvin[..., k, None] - kelvin[..., k + 1 :] > STABLE * rise
        is_stable = ~(cools & ((rise <= 2000) | (rise == rise[..., :1]))).any(axis=-1)
        is_above[..., k + 1 :] |= is_stable[..., None]
    winds = (fields["u"], fields["v"]) if fields.keys() >= {"u", "v"} else None
    return Profile(levels, np.where(is_above, np.nan, kelvin), height, winds)


def _sounding(path: Source, geometry: Geometry) -> tuple[Array, dict[str, Array]]:
    table = Table(path, HEADER, SYNONYMS)
    if not table.has(("pressure", "t")):
        raise InputError(f"{path} needs the columns pressure_hPa and temperature_K.")
    levels = table.numbers("pressure") * table.unit("pressure", units.hectopascals, None)
    fields = {"t": table.numbers("t") + table.unit("t", units.kelvin_offset, None)}
    for name in "uv" if table.has(("u", "v")) else "":
        fields[name] = table.numbers(name) * table.unit(name, units.metres_per_second, "m/s")
    if table.has(("time",)) and geometry.times and table.rows:
        _weights(list(np.unique(table.times("time"))[:1]), geometry, str(path))
    known = np.isfinite(levels + fields["t"])
    return levels[known], {name: values[None, None, known] for name, values in fields.items()}


def _weights(times: list[Time], geometry: Geometry, origin: str) -> dict[int, float]:
    """The shares of a profile's ``times`` at the first image's."""
    if not geometry.times or type(times[0]) is not type(geometry.times[0]):
        if len(times) > 1:
            raise InputError(f"{origin} holds several times, which the images lack; give one.")
        return {0: 1.0}
    lags = np.array([axes.seconds_between(geometry.times[0], time) for time in times])
    weights = time_weights(lags)
    if abs(lags).min() > NEAR_SECONDS and not 0 < np.ptp(lags[[*weights]]) <= LONGEST_STEP:
        raise InputError(
            f"{origin} is for {str(times[0])[:16]} to {str(times[-1])[:16]}, and misses the "
            f"images' time, {str(geometry.times[0])[:16]}. Give a profile within 3 hours of it."
        )
    return weights


def _pressure_axis(item: Field) -> Hashable | None:
    return next((axis for axis in item.other_axes if axes.pascals(item.data[axis])), None)


def _forecast(source: Source, geometry: Geometry) -> tuple[Array, dict[str, Array]]:
    series, coarse = Series([source]), geometry.coarse[0]
    if geometry.positions is None:
        raise InputError(
            "The images have no place on the Earth, so give the profile as a CSV file."
        )
    found: dict[str, Field] = {}
    for item in (items[0] for items in series.fields.values()):
        names = {item.data.attrs.get("standard_name"), str(item.data.name).lower()}
        for key in (key for key in NAMES if names & set(NAMES[key]) and _pressure_axis(item)):
            found.setdefault(key, item)
    if "t" not in found:
        raise InputError(
            f"{series.origin} has no air temperature on pressure levels, whose unit is stated. "
            "Give such a forecast, or a CSV file with pressure_hPa and temperature_K."
        )
    fields, levels = {}, np.zeros(0)
    for key in (key for key in NAMES if key in found):
        item, axis = found[key], _pressure_axis(found[key])
        own = np.asarray(item.data[axis], float) * (axes.pascals(item.data[axis]) or 0) / 100
        levels, unit = own if key == "t" else levels, item.data.attrs.get("units")
        scale, offset = _conversion(key, unit)
        if key == "t" and offset is None:
            raise InputError(
                f"The temperature in {series.origin} has the unit {unit!r}; state K or degC."
            )
        if not scale or not np.array_equal(own, levels):
            continue
        stacked = replace(item, data=item.data.drop_vars([axis]).rename({axis: CHANNEL}))
        parts = selection.split_in_time(stacked, False)
        if axes.time_of(parts[0].data) is not None:
            parts.sort(key=lambda part: axes.time_of(part.data))
        shares = _weights([axes.time_of(part.data) for part in parts], geometry, series.origin)
        window = window_over(Frame(None, (parts[0],)).template(), coarse)
        shape = Frame(None, (parts[0],)).template(window).shape
        check_unpacks(40 * len(own) * math.prod(shape), f"The profile in {series.origin}")
        each = [
            w * resampled(Frame(None, (parts[i],)).read(window), coarse, series.origin)
            for i, w in shares.items()
        ]
        fields[key] = np.moveaxis(scale * np.sum(each, axis=0) + (offset or 0.0), 0, -1)
    missed = np.isnan(fields["t"]).all(axis=-1) & ~coarse.off_earth
    if missed.sum() > 0.01 * np.sum(~coarse.off_earth):
        raise InputError(
            f"{series.origin} does not cover the scene's place: it misses "
            f"{missed.sum() / np.sum(~coarse.off_earth):.0%} of it. Give a wider one, or --crop."
        )
    if (gaps := np.isnan(fields["t"]).all(axis=-1)).any() and not gaps.all():  # as beside the limb
        nearest = ndimage.distance_transform_edt(gaps, None, False, True)
        fields = {key: values[*nearest] for key, values in fields.items()}
    return levels, fields


def _conversion(key: str, unit: object) -> tuple[float | None, float | None]:
    """The factor and the offset that lead to kelvin, m/s or metres."""
    if key == "t":
        return 1.0, units.kelvin_offset(unit)
    if key != "z":
        return units.metres_per_second(unit), 0.0
    is_energy = re.sub(r"[\s*^]", "", str(unit)) in ("m2s-2", "m2/s2")
    return 1 / GRAVITY if is_energy else units.metres(str(unit).replace("gpm", "m")), 0.0
