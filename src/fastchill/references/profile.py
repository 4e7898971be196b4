"""A forecast or a sounding, as columns of air over a scene."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from fastchill.errors import InputError, Unmatched
from fastchill.geo.geometry import Geometry
from fastchill.geo.units import GRAVITY
from fastchill.readers.discovery import is_path, origin_of
from fastchill.readers.series import Series
from fastchill.readers.winds import reports_in
from fastchill.references.ascents import air_from
from fastchill.references.climatology import standard_air
from fastchill.references.forecast import Columns, air_in, at_levels
from fastchill.references.regridding import span_around
from fastchill.settings import STANDARD
from fastchill.support.types import Array, Source

KELVIN, HECTOPASCALS = (150.0, 350.0), (150.0, 1100.0)  # of any level; of the lowest
GAS, KAPPA = 287.05, 0.2857  # of dry air
MOST_UNSTABLE = 8.0  # kelvin by which the potential temperature may fall with height
STABLE, LOWEST_TROPOPAUSE = 2e-3, 500.0  # K/m, by the WMO's rule; hPa


class Profile(NamedTuple):
    """Columns ``(rows, columns, levels)`` on the geometry's coarse grid, or ``(1, 1, levels)``.

    ``levels`` are in hPa, from the ground up. ``kelvin`` is NaN above the tropopause. ``humidity``
    is a share of saturation, over ice where it freezes. ``doubt`` is the kelvin by which the
    scene's own air may differ, if this is another place's or another day's.
    """

    levels: Array
    kelvin: Array
    height: Array
    winds: tuple[Array, Array] | None
    humidity: Array | None
    notes: tuple[str, ...] = ()
    doubt: float = 0.0


def is_standard(source: Source) -> bool:
    """Whether it names the climatology. A file of that name is ``./standard``."""
    return isinstance(source, str) and source == STANDARD


def profile_on(source: Source, geometry: Geometry) -> Profile:
    """``source`` holds soundings, or temperatures on pressure levels; or is a list of such."""
    sources = list(source) if isinstance(source, list | tuple) and source else [source]
    origin, span = origin_of(sources[0]), span_around([geometry])
    files = (own for own in sources if is_path(own) and not is_standard(own))
    reports = [reports_in(own, span, as_profile=True) for own in files]
    notes: tuple[str, ...] = ()
    if any(map(is_standard, sources)):
        if len(sources) > 1:
            raise InputError("The standard profile takes the place of files; give it alone.")
        air, doubt = standard_air(geometry)
    elif soundings := [own.soundings for own in reports if own]:
        if len(soundings) < len(sources):
            raise InputError(
                f"{origin} and the others mix forecasts with soundings; give one kind."
            )
        air, notes, doubt = air_from([own for each in soundings for own in each], geometry, origin)
    else:
        (air, notes), doubt = air_in(Series(sources), geometry), 0.0
    if len(own := air["t"][0]) < 2 or own.min() <= 0:
        raise InputError(f"{origin} needs two or more pressures above zero, each of them once.")
    if not HECTOPASCALS[0] < own.max() < HECTOPASCALS[1]:
        raise InputError(
            f"The pressure in {origin} reaches {own.max():g} hPa. State its true unit, such as "
            "kPa or Pa."
        )
    levels = np.unique(np.concatenate([air[key][0] for key in air if key != "z"]))[::-1]
    levels = np.ascontiguousarray(levels[(levels <= own.max()) & (levels >= own.min())])
    fields = _without_gaps(air, levels, geometry, origin)
    kelvin = fields["t"]
    if (odd := kelvin[(kelvin < KELVIN[0]) | (kelvin > KELVIN[1])]).size:
        raise InputError(
            f"{origin} has a temperature of {odd[0]:g} K. State its true unit, such as Celsius, "
            "and leave missing values empty."
        )
    _check_stable(levels, kelvin, origin)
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
    winds = (fields["u"], fields["v"]) if "u" in fields else None
    kelvin = np.where(is_above, np.nan, kelvin)
    return Profile(levels, kelvin, height, winds, fields.get("humidity"), notes, doubt)


def _check_stable(levels: Array, kelvin: Array, origin: str) -> None:
    """Raise unless the air could exist. Fahrenheit taken for Celsius cools too fast with height."""
    mean = np.ma.masked_invalid(kelvin).mean(axis=(0, 1)).filled(np.nan)
    potential = mean * (1000 / levels) ** KAPPA
    if levels[0] - levels[1] < 50:  # sunlit ground heats the air next to it beyond that
        potential[levels > levels[0] - 10] = np.nan
    if (is_odd := np.fmax.accumulate(potential) - potential > MOST_UNSTABLE).any():
        raise InputError(
            f"The air of {origin} would overturn: at {levels[is_odd][0]:g} hPa it is too cold for "
            "what lies below. State the true unit of its temperature, such as Fahrenheit."
        )


def _without_gaps(
    air: dict[str, Columns], levels: Array, geometry: Geometry, origin: str
) -> dict[str, Array]:
    """The ``air`` at common ``levels``, carried into the few places that it misses."""
    fields = {key: np.ascontiguousarray(at_levels(own, levels), float) for key, own in air.items()}
    gaps, on_earth = np.isnan(fields["t"]).all(axis=-1), ~geometry.coarse[0].off_earth
    if (missed := np.sum(gaps & on_earth) / max(on_earth.sum(), 1)) > 0.01:
        raise Unmatched(
            f"{origin} does not cover the scene's place: it misses {missed:.0%} of it. Give a "
            "wider one, or --crop."
        )
    if gaps.any() and not gaps.all():  # as beside the limb
        nearest = ndimage.distance_transform_edt(gaps, None, False, True)
        fields = {key: values[*nearest] for key, values in fields.items()}
    return fields
