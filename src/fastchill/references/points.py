"""Reference vectors at scattered points, matched to a scene's pixels."""

import numpy as np

from fastchill.errors import InputError, Unmatched
from fastchill.geo.geometry import EARTH_WINDS, Geometry
from fastchill.readers.columns import IN_PIXELS, ON_EARTH, Points
from fastchill.support.types import Array

NEAR_HECTOPASCALS, NEAR_SECONDS = 25.0, 3600.0


def screened(points: Points, least: float, origin: str) -> Points:
    """Without those whose own quality index is under the ``least``. Those that have none stay."""
    if "quality" not in points:
        return points
    if (is_poor := points["quality"] < least).all() and is_poor.size:
        raise Unmatched(
            f"Every wind of {origin} has a quality index under {least:g}; lower --min-quality."
        )
    return {name: values[~is_poor] for name, values in points.items()}


def matched(points: Points, geometry: Geometry, origin: str) -> tuple[Array, Points]:
    """The rows and columns ``(2, n)`` of the points in the scene, and those points.

    Points far from its time or its level are left out.
    """
    on_earth = geometry.wind_names == EARTH_WINDS and "u" in points
    if not on_earth and "dx" not in points:
        raise InputError(
            f"{origin} needs the columns {', '.join(IN_PIXELS)}; or, for images with positions and "
            f"times, {', '.join(ON_EARTH)}. Speed and direction may stand for u and v."
        )
    columns = np.array([points[name] for name in (ON_EARTH if on_earth else IN_PIXELS)])
    kept, places = np.isfinite(columns).all(axis=0), np.full(columns[:2].shape, -1)
    if "time" in points and geometry.times and isinstance(geometry.times[0], np.datetime64):
        times, slack = points["time"], np.timedelta64(int(NEAR_SECONDS), "s")
        kept &= (times >= min(geometry.times) - slack) & (times <= max(geometry.times) + slack)
    some = columns[:2, kept]
    places[:, kept] = np.nan_to_num(
        np.rint(geometry.pixels_at(*some[::-1]) if on_earth else some), nan=-1
    )
    kept &= ((places >= 0) & (places < np.array(geometry.grid.shape)[:, None])).all(axis=0)
    if "pressure" in points and geometry.level_pressure is not None:
        kept &= abs(points["pressure"] - geometry.level_pressure) <= NEAR_HECTOPASCALS
    elif "level" in points and (level := geometry.level) is not None and level.dtype.kind in "iuf":
        kept &= np.isclose(points["level"], float(level))
    if not kept.any():
        raise Unmatched(
            f"No point of {origin} lies in the scene, near its time and level; it has {kept.size}."
        )
    return places[:, kept], {name: values[kept] for name, values in points.items()}


def points_on(points: Points, geometry: Geometry, origin: str) -> Array:
    """The displacement ``(2, h, w)``, NaN but at the pixels nearest to the `matched` points."""
    places, points = matched(points, geometry, origin)
    on_earth = geometry.wind_names == EARTH_WINDS and "u" in points
    names = (ON_EARTH if on_earth else IN_PIXELS)[2:]
    return field_of(places, np.array([points[name] for name in names]), geometry, on_earth)


def field_of(places: Array, vectors: Array, geometry: Geometry, are_winds: bool = True) -> Array:
    """The displacement ``(2, h, w)``, with the mean of the ``vectors`` at their ``places``."""
    flat = np.ravel_multi_index(tuple(places), shape := geometry.grid.shape)
    count = np.bincount(flat, minlength=np.prod(shape))
    totals = np.array([np.bincount(flat, part, count.size) for part in vectors])
    field = (totals / np.where(count, count, np.nan)).reshape(2, *shape)
    return geometry.per_interval(field, geometry.per_interval(field)) if are_winds else field
