"""A forecast's fields at a scene's pixels and time."""

import numpy as np
import xarray as xr
from scipy.interpolate import RegularGridInterpolator

from fastchill.geo import axes, geolocation
from fastchill.geo.geometry import Geometry
from fastchill.geo.grids import bare_grid, check_same_grid
from fastchill.support.types import Array, Window


def time_weights(lags: Array) -> dict[int, float]:
    """The shares of the frames, by index, that lie ``lags`` after the wanted time."""
    place = float(np.interp(0.0, lags, np.arange(len(lags))))
    return {i: 1 - abs(place - i) for i in (int(np.floor(place)), int(np.ceil(place)))}


def regridded(fields: xr.DataArray, geometry: Geometry, origin: str) -> Array:
    """``fields`` ``(k, rows, columns)`` at the scene's pixels; NaN outside their own grid."""
    own, grid = bare_grid(fields), geometry.grid
    longitude, latitude = (axes.coordinate(own, kind) for kind in ("longitude", "latitude"))
    if longitude is None or latitude is None or longitude.ndim > 1 or geometry.positions is None:
        if own.dims == grid.dims and all(d in own.coords and d in grid.coords for d in own.dims):
            fields = fields.reindex({d: grid[d] for d in own.dims})  # the scene may be a crop
        check_same_grid(grid, fields, origin)
        return fields.to_numpy()
    east, values = np.unwrap(np.asarray(longitude, float), period=360), fields.to_numpy()
    if geolocation.wraps_around(own):
        east, values = (
            np.append(east, 2 * east[-1] - east[-2]),
            np.dstack([values, values[..., :1]]),
        )
    at_east, at_north = np.broadcast_arrays(*geometry.positions)
    west = east.min() - 1e-9
    points = np.stack([at_north, np.maximum(west + (at_east - west) % 360, east.min())], axis=-1)
    between = RegularGridInterpolator(
        (np.asarray(latitude, float), east), np.moveaxis(values, 0, -1), bounds_error=False
    )
    return np.moveaxis(between(points), -1, 0)


def resampled(fields: xr.DataArray, geometry: Geometry, origin: str) -> Array:
    """As `regridded`; but a grid with a projection of its own gives its nearest points."""
    own = Geometry(bare_grid(fields))
    if own.positions is None or geometry.positions is None or 1 in own.positions[0].shape:
        return regridded(fields, geometry, origin)
    places = np.rint(own.pixels_at(*np.broadcast_arrays(*geometry.positions)))
    values = fields.to_numpy()[:, *np.nan_to_num(places).astype(int)]
    return np.where(np.isnan(places[0]), np.nan, values)


def window_over(grid: xr.DataArray, geometry: Geometry) -> Window:
    """The part of a forecast's ``grid`` that a scene needs, if its axes are plain degrees."""
    parts, places = [], geometry.positions
    for axis in grid.dims:
        kind, part = axes.role(grid[axis]), slice(None)
        if places and kind in ("longitude", "latitude") and axis in grid.coords:
            own, wanted = np.asarray(grid[axis], float), places[kind == "latitude"]
            wanted = wanted[np.isfinite(wanted)]
            if kind == "longitude":
                own = np.unwrap(own, period=360)
                wanted = own.min() + (wanted - own.min()) % 360
            reach = 1.5 * np.abs(np.diff(own)).max(initial=0)
            low, high = wanted.min(initial=np.inf) - reach, wanted.max(initial=-np.inf) + reach
            near = np.flatnonzero((own >= low) & (own <= high))
            if near.size > 1 and wanted.max() <= own.max():  # beyond its end, a globe wraps
                part = slice(near[0], near[-1] + 1)
        parts.append(part)
    return parts[0], parts[1]
