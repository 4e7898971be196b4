"""GeoTIFF, through rioxarray, which knows its masks and its positions."""

import warnings
from pathlib import Path

import numpy as np
import xarray as xr

from fastchill.geo.axes import COLOUR
from fastchill.readers.formats.base import Key, check_unpacks, lazy
from fastchill.support.checks import require
from fastchill.support.types import Array, Record


def open_geotiff(path: Path) -> xr.Dataset:
    """The bands, less any alpha band, as the channels of one image."""
    rioxarray, rasterio = (
        require(n, "Reading GeoTIFF", "formats") for n in ("rioxarray", "rasterio")
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(path, driver="GTiff") as file:
            kinds, crs, to_map = [kind.name for kind in file.colorinterp], file.crs, file.transform
            palette = np.array([*file.colormap(1).values()]) if kinds[0] == "palette" else None
        options = {"mask_and_scale": True, "parse_coordinates": False, "cache": False}
        stored = rioxarray.open_rasterio(path, driver="GTiff", **options).variable
    bands = [index for index, kind in enumerate(kinds) if kind != "alpha"]
    height, width = stored.shape[1:]

    def read(key: Key) -> Array:
        with warnings.catch_warnings(action="ignore"):
            values = stored[:, *key[1:]].to_numpy()
        if "alpha" in kinds:
            values = np.where(values[kinds.index("alpha")] > 0, values, np.nan)
        if palette is not None:
            colours = np.moveaxis(palette[np.nan_to_num(values[0]).astype(int), :3], -1, 0)
            return np.where(np.isnan(values[0]), np.nan, colours)[key[0]]
        return values[bands][key[0]]

    shape = (len(bands) if palette is None else 3, height, width)
    coordinates: Record = {}
    if crs and not to_map.is_identity:
        columns, rows = np.arange(width) + 0.5, np.arange(height) + 0.5
        names = (
            ["longitude", "latitude"] if crs.is_geographic and crs.to_epsg() == 4326 else ["x", "y"]
        )
        unit = {"units": "degrees" if crs.is_geographic else crs.linear_units}
        places: tuple[tuple[object, Array], ...]
        if to_map.is_rectilinear and to_map.a:
            places = ("x", to_map.c + to_map.a * columns), ("y", to_map.f + to_map.e * rows)
        else:
            check_unpacks(64 * height * width, f"The rotated grid of {path}")
            names = [name.replace("x", "xc").replace("y", "yc") for name in names]
            places = tuple((("y", "x"), part) for part in to_map * np.meshgrid(columns, rows))
        coordinates = {name: (*place, unit) for name, place in zip(names, places, strict=True)}
        coordinates["crs"] = ((), 0, {"crs_wkt": crs.to_wkt()})
    return xr.Dataset({"image": lazy((COLOUR, "y", "x"), shape, float, read)}, coordinates)
