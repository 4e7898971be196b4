"""Where and when a pair was seen: all that turns pixels into metres per second."""

import datetime
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from scipy import ndimage

from fastchill.errors import InputError
from fastchill.geo import axes, geolocation
from fastchill.geo.axes import CHANNEL
from fastchill.geo.grids import bare_grid, check_same_grid, is_mapping
from fastchill.support.types import Array, Interval, PixelSize, Time

EARTH_WINDS, GRID_WINDS = ("eastward_wind", "northward_wind"), ("x_wind", "y_wind")


@dataclass(frozen=True, eq=False)
class Geometry:
    """A pair's place and time. Whatever is unknown is ``None``.

    Attributes:
        grid: An empty image ``(rows, columns)`` with the input's coordinates.
        times: The dates of both images.
        interval: Seconds from the first image to the second.
        pixel_size: Metres per column and per row, if the user gave them.
        channels: Each channel's name and units.
    """

    grid: xr.DataArray
    times: tuple[Time, Time] | None = None
    interval: float | None = None
    pixel_size: tuple[float, float] | None = None
    channels: tuple[tuple[str, str], ...] = ()

    @classmethod
    def of(
        cls, first: xr.DataArray, second: xr.DataArray, interval: Interval, pixel_size: PixelSize
    ) -> "Geometry":
        """From two images as `read` returns them. ``interval`` and ``pixel_size`` overrule them."""
        check_same_grid(first, second, "the second image")
        times = axes.time_of(first), axes.time_of(second)
        is_timed = times[0] is not None and type(times[0]) is type(times[1])
        if interval is not None:
            interval = _seconds(interval)
        elif is_timed and not (interval := axes.seconds_between(*times)):
            raise InputError(
                f"Both images have the same time, {times[0]}. Choose two different times, or give "
                "the interval."
            )
        channels: tuple[tuple[str, str], ...] = ()
        if CHANNEL in first.coords:
            labels = first[CHANNEL].to_numpy().tolist(), first["channel_units"].to_numpy().tolist()
            channels = tuple(zip(*labels, strict=True))
        is_dated = is_timed and not isinstance(times[0], np.timedelta64)
        geometry = cls(
            bare_grid(first),
            times if is_dated else None,
            interval,
            None if pixel_size is None else _pixel_size(pixel_size),
            channels,
        )
        geolocation.check_ordered(geometry.grid)
        return geometry

    @cached_property
    def positions(self) -> tuple[Array, Array] | None:
        """Longitude and latitude in degrees, broadcastable to the grid; NaN off the Earth."""
        return geolocation.positions(self.grid)

    @property
    def off_earth(self) -> Array:
        """The pixels ``(h, w)`` that look into space."""
        nowhere = False if self.positions is None else np.isnan(sum(self.positions))
        return np.broadcast_to(nowhere, self.grid.shape)

    @property
    def boundary(self) -> str:
        """The model's boundary that suits this grid."""
        return "periodic-x" if geolocation.wraps_around(self.grid) else "open"

    @property
    def level(self) -> xr.DataArray | None:
        """The scalar vertical coordinate."""
        scalars = (c for c in self.grid.coords.values() if c.ndim == 0 and not is_mapping(c))
        return next((c for c in scalars if axes.role(c) == "level"), None)

    @property
    def wind_names(self) -> tuple[str, str] | None:
        """The CF names of the winds that can be told, if any can."""
        if self.interval is None:
            return None
        if self.positions is not None and self.pixel_size is None:
            return EARTH_WINDS
        return None if self.metric() is None else GRID_WINDS

    def metric(self) -> Array | None:
        """Metres along the winds' two directions per column and per row: ``(2, 2, h, w)``."""
        metric: Array | None
        if self.pixel_size is not None:
            metric = np.diag(self.pixel_size)[:, :, None, None]
        elif self.positions is not None:
            metric = geolocation.earth_metric(*self.positions)
        else:
            metric = geolocation.plane_metric(self.grid)
        return None if metric is None else np.broadcast_to(metric, (2, 2, *self.grid.shape))

    def to_wind(self, displacement: Array) -> Array:
        """The matrices ``(2, 2, h, w)`` that turn ``displacement`` into metres per second.

        They are taken halfway along each vector, so the wind is its path's mean.
        """
        metric = self.metric()
        if metric is None or self.interval is None:
            raise InputError(
                "The images' interval or pixel size is unknown, so winds in m/s cannot be related "
                "to pixels. Give --interval and --pixel-size."
            )
        middle = np.indices(self.grid.shape) + np.nan_to_num(displacement[::-1]) / 2
        out = np.empty(metric.shape)
        for entry in np.ndindex(2, 2):
            halfway = ndimage.map_coordinates(metric[entry], middle, order=1, mode="nearest")
            out[entry] = np.where(np.isnan(halfway), metric[entry], halfway) / self.interval
        return out

    def per_interval(self, wind: Array, displacement: Array | None = None) -> Array:
        """The inverse of `to_wind`, applied to ``wind``; NaN at a pole or off the disc."""
        (a, b), (c, d) = self.to_wind(np.zeros_like(wind) if displacement is None else displacement)
        area = a * d - b * c
        area[abs(area) < 1e-6 * (a * a + b * b + c * c + d * d)] = np.nan
        return np.stack([d * wind[0] - b * wind[1], a * wind[1] - c * wind[0]]) / area


def carried(matrix: Array, covariance: Array) -> Array:
    """The covariance of ``matrix @ v``, pixel by pixel."""
    return np.einsum("acij,dcij->adij", np.einsum("abij,bcij->acij", matrix, covariance), matrix)


def _seconds(interval: Interval) -> float:
    if isinstance(interval, datetime.timedelta | np.timedelta64):
        interval = np.timedelta64(interval) / np.timedelta64(1, "s")
    return geolocation.quantity("interval", interval, {"s": 1.0, "min": 60.0, "h": 3600.0})


def _pixel_size(size: PixelSize) -> tuple[float, float]:
    sizes = [
        geolocation.quantity("pixel_size", s, {"m": 1.0, "km": 1e3}) for s in np.array(size).flat
    ]
    if len(sizes) not in (1, 2):
        raise InputError(f"pixel_size takes one length, or one per column and per row; got {size}.")
    return sizes[0], sizes[-1]
