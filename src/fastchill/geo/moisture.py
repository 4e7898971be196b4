"""Water vapour in air. Pressures are in hPa; Magnus's constants are those of WMO-No. 8."""

import numpy as np

from fastchill.geo import units
from fastchill.support.types import Array

MASS_RATIO = 0.622  # of water to dry air
# What none exceeds, which tells the unit where none is stated: kg/kg or g/kg; 1 or per cent.
_UNSTATED = {"specific": (0.05, 1e-3), "relative": (1.5, 0.01)}


def over_water(kelvin: Array) -> Array:
    """The pressure of saturated vapour."""
    return np.asarray(6.112 * np.exp(17.62 * (kelvin - 273.15) / (kelvin - 30.03)))


def saturation(kelvin: Array) -> Array:
    """The same over ice, where that is lower."""
    over_ice = 6.112 * np.exp(22.46 * (kelvin - 273.15) / (kelvin - 0.53))
    return np.minimum(over_water(kelvin), over_ice)


def at_dew_point(dew_point: Array, kelvin: Array) -> Array:
    """The share of `saturation`; NaN where the ``dew_point`` is a code for a missing value."""
    return over_water(np.where(abs(dew_point - 240) < 100, dew_point, np.nan)) / saturation(kelvin)


def specific(vapour_pressure: Array, pressure: Array) -> Array:
    """The specific humidity, in kg/kg."""
    return MASS_RATIO * vapour_pressure / pressure


def relative(kind: str, values: Array, unit: str, pressure: Array, kelvin: Array) -> Array | None:
    """The share of `saturation`, from a ``"specific"`` or ``"relative"`` humidity or a dew point.

    A relative one is over water, as sondes report it. ``None`` if the ``unit`` is unknown.
    """
    if kind not in _UNSTATED:
        dew_point = units.in_kelvin(values, unit)
        return None if dew_point is None else at_dew_point(dew_point, kelvin)
    most, smaller = _UNSTATED[kind]
    # Parts per million are by volume, which is not the share of mass.
    size = None if unit.lower().startswith("pp") else units.size_in(unit, "1")
    if not unit:
        size = smaller if np.any((values > most) & (smaller * values <= most)) else 1.0
    if size is None:
        return None
    whole = over_water(kelvin) if kind == "relative" else pressure / MASS_RATIO
    share = np.where((values >= 0) & (size * values <= most), size * values, np.nan)
    return share * whole / saturation(kelvin)
