"""The view from a geostationary satellite: its zenith angle, parallax, and the sun."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import xarray as xr

from fastchill.errors import InputError
from fastchill.geo.geolocation import unit_vectors
from fastchill.geo.projection import reference_system
from fastchill.support.types import Array


def sun_cosine(time: np.datetime64, longitude: Array, latitude: Array) -> Array:
    """That of the sun's zenith angle, to within five degrees."""
    days = (time - np.datetime64("2000-01-01T12:00")) / np.timedelta64(1, "D")
    mean = np.radians(280.46 + 0.9856474 * days)
    tilt = np.radians(23.44) * np.sin(mean)
    hour = 2 * np.pi * days + np.radians(longitude)
    north = np.radians(latitude)
    return np.sin(north) * np.sin(tilt) + np.cos(north) * np.cos(tilt) * np.cos(hour)


@dataclass(frozen=True)
class Satellite:
    """Over the equator at ``longitude``, ``height`` metres above an ellipsoid's ``radii``."""

    longitude: float
    height: float
    radii: tuple[float, float]

    @classmethod
    def of(cls, grid: xr.DataArray) -> "Satellite | None":
        """From a geostationary grid mapping."""
        crs = None
        with suppress(InputError):  # a grid that states its latitudes works without pyproj
            crs = reference_system(grid)
        about = {} if crs is None else crs.to_cf()
        if about.get("grid_mapping_name") != "geostationary":
            return None
        radii = about["semi_major_axis"], about["semi_minor_axis"]
        return cls(
            about["longitude_of_projection_origin"], about["perspective_point_height"], radii
        )

    def _sight(self, longitude: Array, latitude: Array) -> tuple[Array, Array, Array]:
        """A place on the ground, its vertical, and the unit vector from there to the satellite."""
        up = np.array(unit_vectors(longitude - self.longitude, latitude))
        squares = np.square(self.radii)[[0, 0, 1]].reshape(3, *[1] * (up.ndim - 1))
        ground = squares * up / np.sqrt(np.sum(squares * up**2, axis=0))
        way = -ground
        way[0] += self.radii[0] + self.height
        return ground, up, way / np.linalg.norm(way, axis=0)

    def zenith_angle(self, longitude: Array, latitude: Array) -> Array:
        """In degrees."""
        _, up, way = self._sight(longitude, latitude)
        return np.degrees(np.arccos(np.clip(np.sum(up * way, axis=0), -1, 1)))

    def beneath(self, longitude: Array, latitude: Array, height: Array) -> tuple[Array, Array]:
        """The longitude and latitude of a cloud, ``height`` metres up, that hides those places."""
        ground, _, way = self._sight(longitude, latitude)
        radii = np.array([radius + height for radius in (self.radii[0], *self.radii)])
        start, way = ground / radii, way / radii
        a, b, c = (np.sum(v, axis=0) for v in (way**2, start * way, start**2 - 1 / 3))
        x, y, z = (start + way * (np.sqrt(np.maximum(b * b - a * c, 0)) - b) / a) / radii
        east = np.degrees(np.arctan2(y, x)) + self.longitude
        return (east + 180) % 360 - 180, np.degrees(np.arctan2(z, np.hypot(x, y)))
