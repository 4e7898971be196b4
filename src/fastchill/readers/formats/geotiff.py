"""GeoTIFF, through rioxarray, which knows its masks and its positions."""

import html
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr
from scipy.interpolate import RBFInterpolator, RectBivariateSpline

from fastchill.errors import InputError
from fastchill.geo.axes import COLOUR
from fastchill.geo.geolocation import unit_vectors
from fastchill.readers.formats.base import Key, check_unpacks, lazy, picture
from fastchill.readers.formats.palettes import PALETTE
from fastchill.readers.formats.radar import calibrated, radar_codes
from fastchill.support.checks import require
from fastchill.support.types import Array, Record

MOST_POINTS, LATTICE = 2000, 65  # of control; and the places along a side that they are carried to
NUMBERS = {
    "gain": "gain",
    "offset": "offset",
    "undetect": "undetect|no_?echo",
    "nodata": "(no_?data|missing|_?fill)(_?value)?",
}


def _described(metadata: str) -> tuple[Record, Record]:
    """GDAL's ``metadata`` as texts, and as ODIM's numbers. FMI nests one list in another."""
    for _ in range(3):
        metadata = html.unescape(metadata)
    texts, numbers = {}, {}
    for name, rest, text in re.findall(r'<Item name="([^"]*)"([^>]*)>([^<]*)</Item>', metadata):
        if "role=" in rest:  # GDAL applies those itself
            continue
        texts[key := re.sub(r"\W+", "_", name.lower())] = text.strip()
        if key == "quantity" and (unit := re.search('unit="([^"]*)"', rest)):
            texts["units"] = unit[1]
        for usual in (usual for usual, names in NUMBERS.items() if re.fullmatch(names, key)):
            with suppress(ValueError):
                numbers[usual] = float(text)
    return texts, numbers


def _control_points(file: Any, rasterio: ModuleType) -> Array | None:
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


def _between(points: Array, shape: tuple[int, int], path: Path) -> Record:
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


def open_geotiff(path: Path, alphas: Sequence[int], metadata: str) -> xr.Dataset:
    """The bands, less the ``alphas``, as the channels of one image."""
    rioxarray, rasterio = (
        require(n, "Reading GeoTIFF", "formats") for n in ("rioxarray", "rasterio")
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(path, driver="GTiff") as file:
            kinds, crs, to_map = [kind.name for kind in file.colorinterp], file.crs, file.transform
            palette = np.array([*file.colormap(1).values()]) if kinds[0] == "palette" else None
            applied, points = (file.scales[0], file.offsets[0]), _control_points(file, rasterio)
        options = {"mask_and_scale": True, "parse_coordinates": False, "cache": False}
        stored = rioxarray.open_rasterio(path, driver="GTiff", **options).variable
    alphas = sorted({*alphas, *(index for index, kind in enumerate(kinds) if kind == "alpha")})
    bands = [index for index in range(len(kinds)) if index not in alphas]
    (height, width), (texts, numbers) = stored.shape[1:], _described(metadata)
    is_scaled = applied != (1, 0)
    own = (numbers["gain"], numbers.get("offset", 0.0)) if "gain" in numbers else (1.0, 0.0)
    codes, attrs = radar_codes(numbers, applied if is_scaled else own, texts.get("units", ""))
    codes = {code * applied[0] + applied[1]: meaning for code, meaning in codes.items()}

    def read(key: Key) -> Array:
        with warnings.catch_warnings(action="ignore"):
            values = stored[:, *key[1:]].to_numpy()
        values = np.where((values[alphas] == 0).any(axis=0), np.nan, values[bands])
        return calibrated(values[key[0]], (1.0, 0.0) if is_scaled else own, codes)

    image = lazy((COLOUR, "y", "x"), (len(bands), height, width), float, read)
    image.attrs = attrs
    if palette is not None and not (is_scaled or numbers.keys() - {"nodata"}):
        image = image[0]
        image.encoding[PALETTE] = palette[:, :3]
    coordinates: Record = {}
    if to_map.is_identity:
        if points is None:
            return picture(image, **texts)[0]
        coordinates = _between(points, (height, width), path)
    else:
        columns, rows = np.arange(width) + 0.5, np.arange(height) + 0.5
        names = ["longitude", "latitude"] if crs and crs.to_epsg() == 4326 else ["x", "y"]
        unit = {"units": "degrees" if crs.is_geographic else crs.linear_units} if crs else {}
        places: tuple[tuple[object, Array], ...]
        if to_map.is_rectilinear and to_map.a:
            places = ("x", to_map.c + to_map.a * columns), ("y", to_map.f + to_map.e * rows)
        else:
            check_unpacks(64 * height * width, f"The rotated grid of {path}")
            names = [name.replace("x", "xc").replace("y", "yc") for name in names]
            places = tuple((("y", "x"), part) for part in to_map * np.meshgrid(columns, rows))
        coordinates = {name: (*place, unit) for name, place in zip(names, places, strict=True)}
        coordinates |= {"crs": ((), 0, {"crs_wkt": crs.to_wkt()})} if crs else {}
    return xr.Dataset({"image": image}, coordinates, texts)
