"""GeoTIFF, through rioxarray, which knows its masks and its positions."""

import html
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import xarray as xr

from fastchill.geo.axes import COLOUR
from fastchill.readers.formats.base import Key, check_unpacks, lazy, picture
from fastchill.readers.formats.control_points import points_of, positions_between
from fastchill.readers.formats.palettes import PALETTE
from fastchill.readers.formats.radar import calibrated, radar_codes
from fastchill.support.checks import require
from fastchill.support.types import Array, Record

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
            applied, points = (file.scales[0], file.offsets[0]), points_of(file, rasterio)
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
        coordinates = positions_between(points, (height, width), path)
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
