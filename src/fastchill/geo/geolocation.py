"""Where pixels lie on the Earth, and how many metres they span."""

import re
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

from fastchill.errors import InputError
from fastchill.geo import axes
from fastchill.geo.grids import is_mapping
from fastchill.support.checks import require
from fastchill.support.types import Array, Record

EARTH_RADIUS = 6_371_229.0  # metres; the sphere of ECMWF's grids
_METRES = {"m": 1.0, "meter": 1.0, "metre": 1.0, "km": 1e3, "kilometer": 1e3, "kilometre": 1e3}


def coordinate(image: xr.DataArray, kind: str) -> xr.DataArray | None:
    """The coordinate of ``image`` ``(rows, columns)`` with that `axes.role`, if it has one."""
    found = [c for c in image.coords.values() if c.ndim and c.dtype.kind in "iuf"]
    return next((c for c in found if axes.role(c) == kind), None)


def _on_grid(values: xr.DataArray, image: xr.DataArray) -> Array:
    """``values`` with both of the grid's axes, of length one where they do not vary."""
    lacking = [axis for axis in image.dims if axis not in values.dims]
    return np.asarray(
        values.variable.set_dims([*lacking, *values.dims]).transpose(*image.dims), float
    )


def positions(image: xr.DataArray) -> tuple[Array, Array] | None:
    """Longitude and latitude in degrees, broadcastable to the grid; NaN off the Earth."""
    longitude, latitude = coordinate(image, "longitude"), coordinate(image, "latitude")
    if longitude is None or latitude is None:
        return _projected_positions(image)
    east, north = _on_grid(longitude, image), _on_grid(latitude, image)
    if axes.units_of(latitude).startswith("rad"):
        east, north = np.degrees(east), np.degrees(north)
    return np.where(abs(east) <= 720, east, np.nan), np.where(abs(north) < 90.01, north, np.nan)


def _projected_positions(image: xr.DataArray) -> tuple[Array, Array] | None:
    mapping = next((c for c in image.coords.values() if is_mapping(c)), None)
    x, y = coordinate(image, "x"), coordinate(image, "y")
    if mapping is None or x is None or y is None:
        return None
    pyproj = require("pyproj", "Finding east and north on a projected grid", "geo")
    if (crs := _reference_system(pyproj, mapping.attrs)) is None:
        return None
    if crs.is_geographic:
        unit, target = 1.0, crs.source_crs or crs
    else:
        is_angle = axes.units_of(x).startswith("rad")
        height = float(mapping.attrs.get("perspective_point_height", np.nan))
        native = crs.axis_info[0].unit_conversion_factor
        metres = height if is_angle else _METRES.get(axes.units_of(x), native)
        unit, target = metres / native, crs.geodetic_crs
    grids = np.broadcast_arrays(
        unit * _on_grid(_unpacked(x), image), unit * _on_grid(_unpacked(y), image)
    )
    found = np.array(pyproj.Transformer.from_crs(crs, target, always_xy=True).transform(*grids))
    found[:, ~np.isfinite(found).all(axis=0)] = np.nan
    return found[0], found[1]


def _unpacked(axis: xr.DataArray) -> xr.DataArray:
    """An evenly spaced axis without the jitter of single precision, which slopes would magnify."""
    values = np.asarray(axis, float)
    if axis.ndim != 1:
        return axis
    even = np.linspace(values[0], values[-1], len(values))
    is_even = np.abs(values - even).max() < 0.02 * abs(even[1] - even[0])
    return axis.copy(data=even) if is_even else axis


def _proj_strings(attrs: Record) -> list[str]:
    return [value for value in attrs.values() if isinstance(value, str) and "+proj=" in value]


def _reference_system(pyproj: ModuleType, attrs: Record) -> Any:
    """From CF attributes or, failing those, a PROJ string among them."""
    texts = _proj_strings(attrs)
    for build, source in [(pyproj.CRS.from_cf, attrs), *((pyproj.CRS, text) for text in texts)]:
        try:
            return build(source)
        except (pyproj.exceptions.CRSError, KeyError, ValueError):
            continue
    return None


def _slope(degrees: Array, axis: int) -> Array:
    """Radians per pixel along ``axis``, across the date line too."""
    if degrees.shape[axis] == 1:
        return np.zeros_like(degrees)
    line = np.unwrap(degrees.ravel(), period=360)
    even = _unpacked(xr.DataArray(line)).to_numpy()
    return np.radians(np.gradient(even)).reshape(degrees.shape)


def unit_vectors(longitude: Array, latitude: Array) -> tuple[Array, Array, Array]:
    """Positions as points on the unit sphere."""
    lon, lat = np.broadcast_arrays(np.radians(longitude), np.radians(latitude))
    return np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)


def earth_metric(longitude: Array, latitude: Array) -> Array:
    """Metres east and north per column and per row: ``(2, 2, h, w)``, or broadcastable to it."""
    if 1 in longitude.shape and 1 in latitude.shape:
        cosine = np.cos(np.radians(latitude))
        parts = [cosine * _slope(longitude, axis) for axis in (1, 0)]
        parts += [_slope(latitude, axis) for axis in (1, 0)]
        grids = np.broadcast_arrays(*parts)
        return EARTH_RADIUS * np.reshape(grids, (2, 2, *grids[0].shape))
    # Differences of points in space know no date line and no pole.
    lon, lat = np.broadcast_arrays(np.radians(longitude), np.radians(latitude))
    east = (-np.sin(lon), np.cos(lon), 0.0)
    north = (-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat))
    point = unit_vectors(longitude, latitude)
    metric = np.zeros((2, 2, *lon.shape))
    for along, axis in enumerate((1, 0)):
        for to_east, to_north, part in zip(east, north, point, strict=True):
            step = _difference(part, axis)
            metric[0, along] += EARTH_RADIUS * to_east * step
            metric[1, along] += EARTH_RADIUS * to_north * step
    return metric


def _difference(values: Array, axis: int) -> Array:
    """Centred differences, one-sided beside the limb."""
    centred, steps = np.gradient(values, axis=axis, edge_order=2), np.diff(values, axis=axis)
    for ends in ((0, 1), (1, 0)):
        one_sided = np.pad(steps, [ends if a == axis else (0, 0) for a in range(2)], "edge")
        centred = np.where(np.isnan(centred), one_sided, centred)
    return np.where(np.isnan(values), np.nan, centred)


def plane_metric(image: xr.DataArray) -> Array | None:
    """Metres along x and y per column and per row, if the axes are lengths."""
    x, y = coordinate(image, "x"), coordinate(image, "y")
    if x is None or y is None or not {axes.units_of(x), axes.units_of(y)} <= _METRES.keys():
        return None
    parts = []
    for length in (x, y):
        metres = _METRES[axes.units_of(length)] * _on_grid(_unpacked(length), image)
        for axis in (1, 0):
            parts.append(np.gradient(metres, axis=axis) if metres.shape[axis] > 1 else 0 * metres)
    grids = np.broadcast_arrays(*parts)
    return np.reshape(grids, (2, 2, *grids[0].shape))


def wraps_around(image: xr.DataArray) -> bool:
    """Whether the columns go exactly once around the globe."""
    longitude = coordinate(image, "longitude")
    if longitude is None or longitude.dims != image.dims[1:]:
        return False
    steps = np.diff(np.unwrap(np.asarray(longitude, float), period=360))
    return bool(abs(abs(steps.mean()) * longitude.size - 360) < 0.1 * abs(steps.mean()))


def check_ordered(image: xr.DataArray) -> None:
    """Raise if neighbours in the array are not neighbours on the ground."""
    for kind in ("longitude", "latitude", "x", "y"):
        if (axis := coordinate(image, kind)) is not None and axis.ndim == 1:
            values = np.asarray(axis, float)
            steps = np.diff(np.unwrap(values, period=360) if kind == "longitude" else values)
            usual = np.median(steps)
            if not np.all((steps * usual > 0) & (abs(steps) < 10 * abs(usual))):
                raise InputError(
                    f"The axis {axis.name} is out of order, or has a jump or a repeat. Sort it, "
                    "or take one unbroken part with --crop."
                )


def quantity(name: str, value: object, factors: dict[str, float]) -> float:
    """A non-zero number, or text such as ``"5min"`` whose unit is among ``factors``."""
    text = re.fullmatch(r"\s*([-+]?[\d.]+(?:e[-+]?\d+)?)\s*([a-z]*)\s*", str(value).lower())
    try:
        number = float(text[1]) * {"": 1.0, **factors}[text[2]] if text else np.nan
    except (ValueError, KeyError):
        number = np.nan
    if not np.isfinite(number) or number == 0:
        raise InputError(
            f"{name} must be a non-zero number, with an optional unit ({', '.join(factors)}); "
            f"got {value!r}."
        )
    return number


def in_cf_terms(attrs: Record) -> Record:
    """A grid mapping's attributes; if they are not CF but name a projection, that one in CF."""
    if not _proj_strings(attrs):
        return attrs
    pyproj = require("pyproj", "Writing a projected grid", "geo")
    try:
        pyproj.CRS.from_cf(attrs)
    except (pyproj.exceptions.CRSError, KeyError, ValueError):
        if (crs := _reference_system(pyproj, attrs)) is not None:
            return dict(crs.to_cf())
    return attrs
