"""Where and when a pair was seen: all that turns pixels into metres per second."""

import datetime
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage
from scipy.spatial import KDTree

from fastchill.errors import InputError
from fastchill.geo import axes, geolocation, timing, units
from fastchill.geo.axes import CHANNEL
from fastchill.geo.grids import bare_grid, check_comparable, sensor_of
from fastchill.geo.projection import is_mapping
from fastchill.geo.satellite import Satellite
from fastchill.geo.spectrum import Band, murkiness
from fastchill.support.bands import banded, by_bands
from fastchill.support.types import Array, Interval, Length, PixelSize, Record, Time

EARTH_WINDS, GRID_WINDS = ("eastward_wind", "northward_wind"), ("x_wind", "y_wind")
COARSE_SIDE = 96


@dataclass(frozen=True, eq=False)
class Geometry:
    """A pair's place and time. Whatever is unknown is ``None``.

    Attributes:
        grid: An empty image ``(rows, columns)`` with the input's coordinates.
        times: The dates of both images.
        interval: Seconds from the first image to the second.
        pixel_size: Metres per column and per row, if the user gave them.
        channels: Each channel's name and units.
        sensor: The ``platform``, ``band``, ``wavelength`` and ``medium``, as far as they are known.
        clock_note: What is amiss with the times.
        temperature: The first image's brightness temperature in kelvin, for a thermal band.
        bands: The thermal channels, the clearest first.
        adjacent: When the adjacent pair starts and ends, in intervals since the first image.
    """

    grid: xr.DataArray
    times: tuple[Time, Time] | None = None
    interval: float | None = None
    pixel_size: tuple[float, float] | None = None
    channels: tuple[tuple[str, str], ...] = ()
    sensor: Record = field(default_factory=dict)
    clock_note: str = ""
    temperature: Array | None = None
    bands: tuple[Band, ...] = ()
    adjacent: tuple[float, float] | None = None

    @classmethod
    def of(
        cls, first: xr.DataArray, second: xr.DataArray, interval: Interval, pixel_size: PixelSize
    ) -> "Geometry":
        """From two images as `read` returns them. ``interval`` and ``pixel_size`` overrule them."""
        check_comparable(first, second, "the second image")
        start, end = timing.of_one_kind([timing.time_of(first), timing.time_of(second)])
        times, elapsed = (start, end), timing.elapsed(first, second)
        is_timed = elapsed is not None
        note = "" if interval is not None else timing.clock_note(first, second)
        if interval is not None:
            interval = seconds_in(interval)
        elif is_timed and times[0] == times[1] and _is_loosely_timed(first):
            is_timed = False
        elif is_timed and not (interval := elapsed):
            raise InputError(
                f"Both images have the same time, {times[0]}. Choose two different times, or give "
                "the interval."
            )
        interval = None if note else interval
        channels: tuple[tuple[str, str], ...] = ()
        if CHANNEL in first.coords:
            labels = first[CHANNEL].to_numpy().tolist(), first["channel_units"].to_numpy().tolist()
            channels = tuple(zip(*labels, strict=True))
        is_dated = is_timed and not isinstance(times[0], np.timedelta64)
        geometry = cls(
            bare_grid(first),
            times if is_dated else None,
            interval,
            None,
            channels,
            sensor_of(first),
            note,
            first[axes.THERMAL].to_numpy() if axes.THERMAL in first.coords else None,
            bands_of({0.0: first, 1.0: second}),
        )
        geolocation.check_ordered(geometry.grid)
        if pixel_size is None:
            return geometry
        return replace(geometry, pixel_size=_pixel_size(pixel_size, geometry._directions()))

    def _directions(self) -> Array:
        """Whether x grows with the column and y with the row: 1 or -1 each, as the input tells."""
        if (metric := self.coarse[0].metric()) is not None and np.isfinite(metric).any():
            (a, b), (c, d) = np.nanmedian(metric, axis=(2, 3))
            along = -1.0 if a < -abs(c) else 1.0
            return np.array([along, np.copysign(1, along * (a * d - b * c))])
        found = np.array([1.0, -1.0 if self.sensor.get(axes.TOP_ROW_FIRST) else 1.0])
        for n, kind in enumerate("xy"):
            if (axis := axes.coordinate(self.grid, kind)) is not None and axis.ndim == 1:
                found[n] = -1.0 if axis[0] > axis[-1] else 1.0
        return found

    def pixel_axes(self) -> Array:
        """The `metric`; or, if lengths are unknown, one that only tells the grid's directions."""
        metric = self.metric()
        return np.diag(self._directions())[..., None, None] if metric is None else metric

    def _with(self, **changes: Any) -> "Geometry":
        """With ``changes`` that leave the grid alone, and the positions that are known already."""
        new = replace(self, **changes)
        vars(new).update({k: v for k, v in vars(self).items() if k in ("positions", "off_earth")})
        return new

    def _part(self, at: tuple[slice, Array | slice]) -> "Geometry":
        """On some rows and columns."""
        bands = [b._replace(kelvin={t: own[at] for t, own in b.kelvin.items()}) for b in self.bands]
        temperature = None if self.temperature is None else self.temperature[at]
        return replace(
            self, grid=bare_grid(self.grid[at]), bands=tuple(bands), temperature=temperature
        )

    def span(self) -> str:
        """The pair's times in words; empty if nothing is known of them."""
        if not self.times:
            return f"{self.interval:g} s apart" if self.interval else ""
        start, end = (str(time)[:19].replace("T", " ") for time in self.times)
        return f"{start} to {end.removeprefix(start[:11])} UTC"

    def notes(self) -> list[str]:
        """What its user should know of the pair's place and time."""
        found = [] if self.pixel_size else geolocation.doubts(self.coarse[0].grid, self.coarse[1])
        return found + [self.clock_note] * bool(self.clock_note)

    @cached_property
    def positions(self) -> tuple[Array, Array] | None:
        """Longitude and latitude in degrees, broadcastable to the grid; NaN off the Earth."""
        return geolocation.positions(self.grid)

    @property
    def is_placed(self) -> bool:
        """Whether there are `positions`, without computing them all."""
        return self.coarse[0].positions is not None

    @cached_property
    def off_earth(self) -> Array:
        """The pixels ``(h, w)`` that look into space."""
        nowhere = False if self.positions is None else np.isnan(sum(self.positions))
        return np.broadcast_to(nowhere, self.grid.shape)

    @property
    def _no_echo(self) -> list[float]:
        """The constants that the files declare to be data."""
        return list(self.sensor.get(axes.NO_ECHO, ()))

    @property
    def untracked(self) -> list[int]:
        """The channels that are too coarse to track, and only give heights."""
        return np.ravel(self.sensor.get(axes.UNTRACKED, ())).tolist()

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
    def level_pressure(self) -> float | None:
        """The `level` in hPa, if it is a pressure."""
        if (level := self.level) is None or not (pascals := axes.pascals(level)):
            return None
        return float(level) * pascals / 100

    @property
    def is_on_isobar(self) -> bool:
        """Whether the `level` is a pressure, or a model's level that is labelled as one."""
        level = self.level
        is_labelled = level is not None and units.hectopascals(level.attrs.get("units"))
        return bool(level is not None and is_labelled and axes.level_kind(level))

    @property
    def medium(self) -> str | None:
        """What moves: ``"air"``, ``"water"`` or ``"ice"``, if the user or the images tell."""
        is_air = self.is_on_isobar or self.satellite is not None
        return self.sensor.get("medium", "air" if is_air else None)

    @property
    def wind_names(self) -> tuple[str, str] | None:
        """The CF names of the winds that can be told, if any can."""
        if self.interval is None:
            return None
        if self.is_placed and self.pixel_size is None:
            return EARTH_WINDS
        return None if self.coarse[0].metric() is None else GRID_WINDS

    @cached_property
    def coarse(self) -> tuple["Geometry", int]:
        """This geometry on every n-th pixel, and n. It is enough for what varies slowly."""
        stride = max(min(self.grid.shape) // COARSE_SIDE, 1)
        size = self.pixel_size and (stride * self.pixel_size[0], stride * self.pixel_size[1])
        return replace(self, grid=self.grid[::stride, ::stride], pixel_size=size), stride

    def refined(self, values: Array) -> Array:
        """A plane of the `coarse` grid on all pixels, with its gaps filled."""
        if (gaps := np.isnan(values)).any() and not gaps.all():
            values = values[*ndimage.distance_transform_edt(gaps, None, False, True)]

        def along(plane: Array, axis: int, pixels: Array) -> Array:
            place = np.minimum(pixels / self.coarse[1], plane.shape[axis] - 1)
            low, high = (plane.take(f(place).astype(int), axis) for f in (np.floor, np.ceil))
            return (low + np.expand_dims(place % 1, 1 - axis) * (high - low)).astype(np.float32)

        def part(rows: slice) -> Array:
            plane = along(along(values, 0, np.r_[rows]), 1, np.arange(off_earth.shape[1]))
            return np.where(off_earth[rows], np.nan, plane)

        return by_bands(part, (off_earth := self.off_earth).shape)

    @cached_property
    def satellite(self) -> Satellite | None:
        """Where the images were taken from, if their grid is geostationary."""
        return Satellite.of(self.grid) if self.is_placed else None

    def zenith_angle(self) -> Array | None:
        """``(h, w)`` degrees between the vertical and the `satellite`."""
        if self.satellite is None or (places := self.coarse[0].positions) is None:
            return None
        return self.refined(self.satellite.zenith_angle(*places))

    def pixels_at(self, longitude: Array, latitude: Array) -> Array:
        """The rows and columns ``(2, ...)`` of those places, with fractions; NaN outside."""
        assert self.positions is not None
        east, north = np.broadcast_arrays(*self.positions)
        metric = np.broadcast_to(geolocation.earth_metric(*self.positions), (2, 2, *east.shape))
        seen = np.argwhere(~self.off_earth).T
        points = np.stack(geolocation.unit_vectors(longitude, latitude), axis=-1)
        tree = KDTree(np.transpose(geolocation.unit_vectors(east[*seen], north[*seen])))
        near = seen[:, tree.query(np.nan_to_num(points))[1]]
        turn = (longitude - east[*near] + 180) % 360 - 180
        away = turn * np.cos(np.radians(north[*near])), latitude - north[*near]
        x, y = geolocation.EARTH_RADIUS * np.radians(away)
        (a, b), (c, d) = metric[:, :, *near]
        with np.errstate(all="ignore"):  # a pole has no area
            step = np.array([a * y - c * x, d * x - b * y]) / (a * d - b * c)
        places, size = near + step, np.reshape(east.shape, (2, *[1] * (step.ndim - 1)))
        inside = (abs(step) <= 1) & (places > -0.5) & (places < size - 0.5)
        if self.boundary == "periodic-x":
            inside[1], places[1] = abs(step[1]) <= 1, (places[1] + 0.5) % east.shape[1] - 0.5
        return np.where(inside.all(axis=0), places, np.nan)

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
        return by_bands(
            lambda rows: _halfway(metric, displacement, rows) / self.interval, self.grid.shape
        )

    def per_interval(self, wind: Array, displacement: Array | None = None) -> Array:
        """The inverse of `to_wind`, applied to ``wind``; NaN at a pole or off the disc."""
        (a, b), (c, d) = self.to_wind(np.zeros_like(wind) if displacement is None else displacement)
        area = a * d - b * c
        area[abs(area) < 1e-6 * (a * a + b * b + c * c + d * d)] = np.nan
        return np.stack([d * wind[0] - b * wind[1], a * wind[1] - c * wind[0]]) / area


def _halfway(metric: Array, displacement: Array, rows: slice) -> Array:
    """Those ``rows`` of the ``metric``, read halfway along each vector, or else at its start."""
    own = metric[:, :, rows]
    middle = np.indices(own.shape[2:]) + np.nan_to_num(displacement[::-1, rows]) / 2
    middle[0] += rows.start
    out = np.empty(own.shape)
    for entry in np.ndindex(2, 2):
        ndimage.map_coordinates(metric[entry], middle, out[entry], order=1, mode="nearest")
    return np.where(np.isnan(out), own, out)


def determinant(matrix: Array) -> Array:
    """Pixel by pixel. That of a metric is a pixel's signed area."""
    return np.asarray(matrix[0, 0] * matrix[1, 1] - matrix[0, 1] * matrix[1, 0])


def applied(matrix: Array, vectors: Array) -> Array:
    """``matrix @ v``, pixel by pixel."""
    return banded(partial(np.einsum, "abij,bij->aij"), matrix, vectors)


def carried(matrix: Array, covariance: Array) -> Array:
    """The covariance of ``matrix @ v``, pixel by pixel."""
    return banded(
        lambda m, c: np.einsum("acij,dcij->adij", np.einsum("abij,bcij->acij", m, c), m),
        matrix,
        covariance,
    )


def bands_of(images: Mapping[float, xr.DataArray]) -> tuple[Band, ...]:
    """The thermal channels of the ``images`` at those times, the clearest first."""
    for name in (axes.BAND_THERMAL, axes.THERMAL):
        planes = {time: own[name].to_numpy() for time, own in images.items() if name in own.coords}
        if planes.keys() >= {0, 1}:
            break
    else:
        return ()
    if name == axes.THERMAL:
        return (Band(None, sensor_of(images[0]).get("wavelength"), planes),)
    found = [
        Band(channel, wavelength, {time: own[channel] for time, own in planes.items()})
        for channel, wavelength in enumerate(images[0][axes.WAVELENGTH].to_numpy().tolist())
        if wavelength > 0
    ]
    return tuple(sorted(found, key=lambda band: murkiness(band.wavelength or 0)))


def _is_loosely_timed(image: xr.DataArray) -> bool:
    return any(axes.FROM_ATTRIBUTES in c.attrs for c in image.coords.values())


def seconds_in(interval: Interval) -> float:
    """An interval as a user gives it."""
    if isinstance(interval, datetime.timedelta | np.timedelta64):
        interval = np.timedelta64(interval) / np.timedelta64(1, "s")
    return geolocation.quantity("interval", interval, units.seconds, "ms, s, min, h, d, week")


def metres_in(name: str, length: Length) -> float:
    """A length on the ground as a user gives it. A bare number is in kilometres."""
    text = f"{length}km" if re.fullmatch(r"[-+\d.eE ]+", str(length)) else length
    metres = geolocation.quantity(name, text, units.metres, "m, km")
    if not 0 < metres <= np.pi * geolocation.EARTH_RADIUS:
        raise InputError(f"{name} must lie between 0 and 20,000 km; got {length!r}.")
    return metres


def _pixel_size(size: PixelSize, directions: Array) -> tuple[float, float]:
    """A length without a sign takes that of the grid's own ``directions``."""
    given = [*np.array(size, object).flat]
    if len(given) not in (1, 2):
        raise InputError(f"pixel_size takes one length, or one per column and per row; got {size}.")
    x, y = (
        geolocation.quantity("pixel_size", own, units.metres, "mm, m, km")
        * (1.0 if str(own).strip().startswith(("+", "-")) else float(direction))
        for own, direction in zip((given[0], given[-1]), directions, strict=True)
    )
    return x, y
