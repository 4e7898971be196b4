"""Images that are placed by control points, as those of imaging radars are."""

from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from scipy.interpolate import RBFInterpolator, RectBivariateSpline

from fastchill.errors import InputError
from fastchill.geo.geolocation import unit_vectors
from fastchill.readers.formats.base import Key, lazy
from fastchill.support.checks import require
from fastchill.support.types import Array, Record

MOST_POINTS, LATTICE = 2000, 65  # of control; and the places along a side that they are carried to


def points_of(file: Any, rasterio: ModuleType) -> Array | None:
    """Their rows, columns, longitudes and latitudes; also from a sensor's rational polynomials."""
    points, crs = file.gcps
    if points and crs:
        rows, columns, x, y = np.transpose([(own.row, own.col, own.x, own.y) for own in points])
        to_earth = require("rasterio.warp", "Reading GeoTIFF", "formats").transform
        return np.array([rows, columns, *to_earth(crs, "EPSG:4326", x, y)])
    if not file.rpcs:
        return None
    rows, columns = np.reshape(np.meshgrid(*(np.linspace(0, n, 9) for n in file.shape)), (2, -1))
    places = rasterio.transform.xy(file.rpcs, rows, columns, file.rpcs.height_off, offset="ul")
    return np.array([rows, columns, *places])


def positions_between(points: Array, shape: tuple[int, int], path: Path) -> Record:
    """The pixels' longitudes and latitudes. Points in space know no date line and no pole."""
    if np.linalg.matrix_rank(points[:2] - points[:2, :1]) < 2:
        raise InputError(
            f"The control points of {path} lie on one line; give it three that do not."
        )
    some = points[:, np.unique(points[:2], axis=1, return_index=True)[1]]
    some = some[:, :: -(-some.shape[1] // MOST_POINTS)]
    sides = [np.linspace(0, size, LATTICE) for size in shape]
    lattice = np.stack(np.meshgrid(*sides, indexing="ij"), -1).reshape(-1, 2)
    found = RBFInterpolator(some[:2].T, np.transpose(unit_vectors(*some[2:])))(lattice)
    splines = [RectBivariateSpline(*sides, own.reshape(LATTICE, -1)) for own in found.T]

    def read(part: int, key: Key) -> Array:
        rows, columns = (np.arange(size)[own] + 0.5 for size, own in zip(shape, key, strict=True))
        x, y, z = (own(rows, columns).reshape(rows.shape + columns.shape) for own in splines)
        return np.degrees(np.arctan2(z, np.hypot(x, y)) if part else np.arctan2(y, x))

    names = enumerate(("longitude", "latitude"))
    return {name: lazy(("y", "x"), shape, float, partial(read, part)) for part, name in names}
