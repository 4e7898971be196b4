"""A forecast's fields at a scene's pixels and time."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import ndimage
from scipy.interpolate import RegularGridInterpolator

from fastchill.errors import InputError, Unmatched
from fastchill.geo import axes, geolocation, timing
from fastchill.geo.geometry import Geometry
from fastchill.geo.grids import bare_grid, check_same_grid
from fastchill.readers.soundings import Span
from fastchill.support.types import Array, Time, Window

NEAR_SECONDS, LONGEST_STEP = 3 * 3600.0, 24 * 3600.0  # beyond a forecast's ends; between its times


def time_weights(lags: Array) -> dict[int, float]:
    """The shares of the frames, by index, that lie ``lags`` after the wanted time."""
    place = float(np.interp(0.0, lags, np.arange(len(lags))))
    return {i: 1 - abs(place - i) for i in (int(np.floor(place)), int(np.ceil(place)))}


def shares_in_time(times: list[Time], geometry: Geometry, origin: str) -> dict[int, float]:
    """The shares of a profile's ``times`` at the first image's."""
    if not geometry.times or type(times[0]) is not type(geometry.times[0]):
        if len(times) > 1:
            raise InputError(f"{origin} holds several times, which the images lack; give one.")
        return {0: 1.0}
    lags = np.array([timing.seconds_between(geometry.times[0], time) for time in times])
    weights = time_weights(lags)
    if abs(lags).min() > NEAR_SECONDS and not 0 < np.ptp(lags[[*weights]]) <= LONGEST_STEP:
        raise Unmatched(
            f"{origin} is for {str(times[0])[:16]} to {str(times[-1])[:16]}, and misses the "
            f"images' time, {str(geometry.times[0])[:16]}. Give one within 3 hours of it."
        )
    return weights


def seconds_after(geometry: Geometry, times: Array | np.datetime64) -> Array:
    """After the first image; 0 where either has no date."""
    if not geometry.times or not isinstance(geometry.times[0], np.datetime64):
        return np.zeros(times.shape)
    return np.asarray(np.nan_to_num((times - geometry.times[0]) / np.timedelta64(1, "s")))


def span_around(geometries: Sequence[Geometry]) -> Span:
    """The times at which a sounding could matter to those scenes, if all are dated."""
    times = [own.times[0] if own.times else None for own in geometries]
    if not times or not all(isinstance(time, np.datetime64) for time in times):
        return None
    dates, slack = np.array(times, "M8[s]"), np.timedelta64(int(LONGEST_STEP), "s")
    return dates.min() - slack, dates.max() + slack


class Regridder:
    """Takes planes from a ``grid`` to a scene's pixels, linearly; NaN outside that grid.

    Only the `window` of the grid is needed.
    """

    def __init__(self, grid: xr.DataArray, geometry: Geometry, origin: str) -> None:
        own, self._scene = Geometry(bare_grid(grid)), geometry
        self.window: Window = (slice(None), slice(None))
        self._places: Array | None = None
        self._is_in_degrees = geometry.positions is not None and all(
            (axis := axes.coordinate(own.grid, kind)) is not None and axis.ndim == 1
            for kind in ("longitude", "latitude")
        )
        if self._is_in_degrees:
            self.window = _window_over(own.grid, geometry)
        else:
            self._places = _places(own, geometry, origin)
        if self._places is not None and np.isfinite(self._places).any():
            low, high = (f(self._places, axis=(1, 2)).astype(int) for f in (np.nanmin, np.nanmax))
            low = np.maximum(low - 2, 0)
            self.window = slice(low[0], high[0] + 4), slice(low[1], high[1] + 4)
            self._places -= low[:, None, None]
        self.grid = own.grid[self.window]

    def __call__(self, planes: Array) -> Array:
        """``planes`` is ``(k, rows, columns)``, on the `window`."""
        if self._is_in_degrees:
            return self._by_degrees(planes)
        if self._places is None:
            return planes
        known, out = np.nan_to_num(self._places), []
        for plane in planes:  # a gap spreads only to the places that it has a share in
            values, lost = (
                ndimage.map_coordinates(own, known, float, order=1, mode="nearest")
                for own in (np.nan_to_num(plane), np.isnan(plane).astype(np.float32))
            )
            out.append(np.where((lost > 1e-6) | np.isnan(self._places[0]), np.nan, values))
        return np.array(out)

    def _by_degrees(self, values: Array) -> Array:
        longitude, latitude = (axes.coordinate(self.grid, k) for k in ("longitude", "latitude"))
        east = np.unwrap(np.asarray(longitude, float), period=360)
        if geolocation.wraps_around(self.grid):
            east = np.append(east, 2 * east[-1] - east[-2])
            values = np.dstack([values, values[..., :1]])
        assert self._scene.positions is not None
        at_east, at_north = np.broadcast_arrays(*self._scene.positions)
        west = east.min() - 1e-9
        points = np.stack(
            [at_north, np.maximum(west + (at_east - west) % 360, east.min())], axis=-1
        )
        between = RegularGridInterpolator(
            (np.asarray(latitude, float), east), np.moveaxis(values, 0, -1), bounds_error=False
        )
        return np.moveaxis(between(points), -1, 0)


def _places(own: Geometry, scene: Geometry, origin: str) -> Array | None:
    """The scene's pixels among a grid's ``own``, ``(2, h, w)``; ``None`` if they are the same."""
    grid, places, part = scene.grid, None, own.grid
    is_placed = own.is_placed and scene.is_placed
    try:
        if part.dims == grid.dims and all(d in part.coords and d in grid.coords for d in grid.dims):
            found = [part.get_index(d).get_indexer(grid[d]) for d in grid.dims]  # it may be a crop
            places = np.array(np.meshgrid(*found, indexing="ij"), float)
            places[:, (places < 0).any(axis=0)] = np.nan
            part = part.reindex({d: grid[d] for d in grid.dims})
        check_same_grid(grid, part, origin)
        if places is None or not (is_placed and np.isnan(places).any()):
            return places
    except InputError:
        if not is_placed:
            raise
    assert scene.positions is not None
    return own.pixels_at(*np.broadcast_arrays(*scene.positions))


def _window_over(grid: xr.DataArray, geometry: Geometry) -> Window:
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
