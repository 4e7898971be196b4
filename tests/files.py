"""Datasets whose true wind is known, on each kind of grid."""

import numpy as np
import pyproj
import xarray as xr
from scenes import shifted

SHAPE = (28, 32)
START = np.datetime64("2024-03-01T12:00", "ns")
WIND = (12.0, -7.0)  # m/s, east and north
SPHERE = pyproj.Geod(a=6371229, b=6371229)
MAPPINGS = {
    "lambert": {
        "grid_mapping_name": "lambert_conformal_conic",
        "standard_parallel": [40.0, 60.0],
        "longitude_of_central_meridian": 0.0,
        "latitude_of_projection_origin": 50.0,
    },
    "rotated": {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 40.0,
        "grid_north_pole_longitude": -170.0,
    },
    "geostationary": {
        "grid_mapping_name": "geostationary",
        "perspective_point_height": 35786023.0,
        "longitude_of_projection_origin": -75.0,
        "latitude_of_projection_origin": 0.0,
        "sweep_angle_axis": "x",
        "semi_major_axis": 6378137.0,
        "semi_minor_axis": 6356752.31414,
    },
}


def blown(longitude, latitude, seconds):
    """Where `WIND` carries these points."""
    azimuth, distance = np.degrees(np.arctan2(*WIND)), np.hypot(*WIND) * seconds
    ones = np.ones_like(longitude)
    return SPHERE.fwd(longitude, latitude, azimuth * ones, distance * ones)[:2]


def dataset(axes, coordinates, dx, dy, seconds, **attrs):
    times = START + np.array([0, seconds], "m8[s]")
    images = (("time", *axes), 250 + 5 * shifted(SHAPE, dx, dy), {"units": "K", **attrs})
    return xr.Dataset({"q": images}, {"time": times, **coordinates})


def on_latitude_longitude(west=10.0, seconds=1800):
    latitude, longitude = 52 - 0.25 * np.arange(SHAPE[0]), west + 0.25 * np.arange(SHAPE[1])
    lon, lat = np.meshgrid(longitude, latitude)
    new_lon, new_lat = blown(lon, lat, seconds)
    dx, dy = ((new_lon - lon + 180) % 360 - 180) / 0.25, (lat - new_lat) / 0.25
    coordinates = {"latitude": latitude, "longitude": (longitude + 180) % 360 - 180}
    return dataset(("latitude", "longitude"), coordinates, dx, dy, seconds)


def on_projection(kind, two_dimensional=False):
    """Far from the projection's centre, where grid north is not north."""
    x0, y0, step, units, unit, seconds = {
        "lambert": (2000.0, 500.0, 10.0, "km", 1e3, 900),
        "rotated": (25.0, 10.0, 0.1, "degrees", 1.0, 900),
        "geostationary": (0.07, 0.1, 5.6e-5, "rad", 35786023.0, 300),
    }[kind]
    crs = pyproj.CRS.from_cf(MAPPINGS[kind])
    earth = crs.source_crs if kind == "rotated" else crs.geodetic_crs
    to_earth = pyproj.Transformer.from_crs(crs, earth, always_xy=True)
    x, y = x0 + step * np.arange(SHAPE[1]), y0 - step * np.arange(SHAPE[0])
    xx, yy = np.meshgrid(x, y)
    lon, lat = to_earth.transform(unit * xx, unit * yy)
    new_x, new_y = to_earth.transform(*blown(lon, lat, seconds), direction="INVERSE")
    motion = (new_x / unit - xx) / step, (yy - new_y / unit) / step
    if two_dimensional:
        coordinates = {"XLAT": (("a", "b"), lat), "XLONG": (("a", "b"), lon)}
        return dataset(("a", "b"), coordinates, *motion, seconds)
    names = {"x": "grid_longitude", "y": "grid_latitude"} if kind == "rotated" else {}
    coordinates = {
        axis: (axis, values, {"units": units} | ({"standard_name": names[axis]} if names else {}))
        for axis, values in (("x", x), ("y", y))
    }
    made = dataset(("y", "x"), coordinates, *motion, seconds, grid_mapping="crs")
    return made.assign(crs=((), 0, MAPPINGS[kind]))


POINTS = "latitude,longitude,u,v\n" + "".join(
    f"{47 + i / 4},{12 + i / 3:.2f},12.5,-7.25\n" for i in range(12)
)
