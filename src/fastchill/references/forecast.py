"""A forecast on pressure levels, as columns over a scene."""

import math
import re
from dataclasses import replace

import numpy as np

from fastchill.errors import InputError
from fastchill.geo import axes, units
from fastchill.geo.axes import CHANNEL
from fastchill.geo.geometry import Geometry
from fastchill.geo.units import GRAVITY
from fastchill.readers import selection
from fastchill.readers.field import Field, Frame
from fastchill.readers.formats.base import check_unpacks
from fastchill.readers.series import Series
from fastchill.references import variables
from fastchill.references.regridding import Regridder, shares_in_time
from fastchill.references.variables import PRESSURES, Winds, pressure_axis, pressures
from fastchill.support.types import Array

Columns = tuple[Array, Array]
"""Pressures in hPa, from the ground up, and values ``(..., rows, columns, levels)`` at them."""


class Forecast:
    """The variables of a ``series`` at a scene's first time, on its coarse grid."""

    def __init__(self, series: Series, geometry: Geometry) -> None:
        self._series, self._geometry = series, geometry
        self._regridders: dict[object, Regridder] = {}

    def on_levels(self, key: str) -> bool:
        """Whether that variable is on pressure levels."""
        return pressure_axis(self._series.fields[key][0]) is not None

    def _in_time(self, key: str, levels: Array) -> list[tuple[float, Array, Regridder]]:
        """For each time that counts: its share, and the planes at ``levels`` on their own grid."""
        origin, parts = self._series.origin, list[Field]()
        for item in self._series.fields[key]:
            axis, own = pressure_axis(item), pressures(item)
            if not np.isin(levels, own).all():
                raise InputError(f"The levels of {key} differ between files; give ones that match.")
            item = item.at({axis: np.array([np.flatnonzero(own == p)[0] for p in levels])})
            stacked = replace(item, data=item.data.drop_vars([axis]).rename({axis: CHANNEL}))
            parts += selection.split_in_time(stacked, False)
        if axes.time_of(parts[0].data) is not None:
            parts.sort(key=lambda part: axes.time_of(part.data))
        times, found = [axes.time_of(part.data) for part in parts], []
        for index, share in shares_in_time(times, self._geometry, origin).items():
            frame = Frame(None, (parts[index],))
            if (grid := (parts[index].grid, frame.shape[1:])) not in self._regridders:
                self._regridders[grid] = Regridder(
                    frame.template(), self._geometry.coarse[0], origin
                )
            regridder = self._regridders[grid]
            check_unpacks(40 * len(levels) * math.prod(regridder.grid.shape), f"{key} in {origin}")
            found.append((share, frame.read(regridder.window).to_numpy(), regridder))
        return found

    def _levels(self, *keys: str) -> Array:
        """Those that all have, and that clouds reach."""
        each = [pressures(self._series.fields[key][0]) for key in keys]
        if len(np.unique(each[0])) < len(each[0]):
            raise InputError(f"{self._series.origin} must have its pressures each of them once.")
        levels = np.sort(each[0][np.isin(each[0], each[-1])])[::-1]
        return levels[: max(np.sum(levels >= PRESSURES[0]), 2)]

    def columns(self, key: str) -> Columns:
        """In the variable's own unit."""
        levels = self._levels(key)
        total = sum(w * regridder(planes) for w, planes, regridder in self._in_time(key, levels))
        return levels, np.moveaxis(np.asarray(total), 0, -1)

    def kelvin(self, key: str) -> Columns:
        """Of a temperature."""
        unit = self._series.fields[key][0].data.attrs.get("units")
        if (offset := units.kelvin_offset(unit)) is None:
            raise InputError(
                f"The temperature in {self._series.origin} has the unit {unit!r}; state K or degC."
            )
        levels, values = self.columns(key)
        return levels, values + offset

    def metres(self, key: str) -> Columns | None:
        """Of a geopotential or its height, if its unit is known."""
        unit = str(self._series.fields[key][0].data.attrs.get("units"))
        is_energy = re.sub(r"[\s*^.]", "", unit) in ("m2s-2", "m2/s2")
        if not (size := 1 / GRAVITY if is_energy else units.metres(unit.replace("gpm", "m"))):
            return None
        levels, values = self.columns(key)
        return levels, size * values

    def winds(self, winds: Winds) -> Columns:
        """East and north, in m/s."""
        levels, origin, parts = self._levels(*winds.keys), self._series.origin, []
        each = [self._in_time(key, levels) for key in winds.keys]
        if [own[0] for own in each[0]] != [own[0] for own in each[1]]:
            raise InputError(f"The two parts of the wind in {origin} differ in time; mend that.")
        for (share, one, regridder), (_, other, staggered) in zip(*each, strict=True):
            if staggered is regridder:
                pair = np.array([*map(regridder, winds.components(one, other, origin))])
            else:
                pair = winds.components(regridder(one), staggered(other), origin)
            parts.append(share * winds.on_earth(pair, regridder))
        return levels, np.moveaxis(np.sum(parts, axis=0), 1, -1)


def air_in(series: Series, geometry: Geometry) -> tuple[dict[str, Columns], tuple[str, ...]]:
    """Temperature ``t``, and any height ``z`` and winds ``u`` and ``v``; and notes for the user."""
    if geometry.positions is None:
        raise InputError(
            "The images have no place on the Earth, so give the profile as a CSV file."
        )
    forecast, winds = Forecast(series, geometry), variables.winds_in(series)
    key, height = (variables.named(series, n) for n in (variables.TEMPERATURE, variables.HEIGHT))
    if not key or not forecast.on_levels(key):
        raise InputError(
            f"{series.origin} has no air temperature on pressure levels, whose unit is stated. "
            "Give such a forecast, or a CSV file with pressure_hPa and temperature_K."
        )
    found = {"t": forecast.kelvin(key)}
    if height and forecast.on_levels(height) and (metres := forecast.metres(height)):
        found["z"] = metres
    if winds and all(map(forecast.on_levels, winds.keys)):
        levels, (u, v) = forecast.winds(winds)
        return found | {"u": (levels, u), "v": (levels, v)}, ()
    if not (lone := variables.lone_wind(series)):
        return found, ()
    return found, (
        f"The wind {lone} in {series.origin} is not on pressure levels, or lacks its other half, "
        "so there is no shear_error or best_fit_pressure.",
    )
