"""TIFF. One that is placed, masked or described by GDAL is handed on as a GeoTIFF."""

import logging
from pathlib import Path

import numpy as np
import xarray as xr

from fastchill.readers.formats.base import Format, check_sides, deferred, picture, starting
from fastchill.readers.formats.geotiff import open_geotiff
from fastchill.readers.formats.palettes import PALETTE
from fastchill.support.checks import require
from fastchill.support.types import Array

GDAL_METADATA = 42112
# Pixel scale, tie points, transformation, rational polynomials; and files that GDAL reads too.
GEOTIFF_TAGS = (33550, 33922, 34264, 50844, GDAL_METADATA)
SIDECARS = ("{stem}.tfw", "{stem}.wld", "{name}w", "{name}.aux.xml", "{name}.msk")
ALPHAS, PALETTED = (1, 2), 3  # TIFF's codes for extra samples, and for the photometry


def open_tiff(path: Path) -> list[xr.Dataset]:
    """One image, or a stack of pages."""
    tifffile = require("tifffile", "Reading TIFF", "formats")
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)
    with tifffile.TiffFile(path) as file:
        series, page = file.series[0], file.pages[0]
        check_sides(series.shape, path)
        # Pages saved one at a time are separate series; masks and overviews are no images.
        alike = [
            index
            for index, other in enumerate(file.series)
            if other.shape == series.shape and not other.keyframe.is_mask
        ]
        extras = enumerate(page.extrasamples, page.samplesperpixel - len(page.extrasamples))
        alphas = [sample for sample, kind in extras if kind in ALPHAS]
        count, is_placed = len(alike), any(tag in page.tags for tag in GEOTIFF_TAGS)
        beside = (own.format(stem=path.stem, name=path.name) for own in SIDECARS)
        is_placed |= any(path.with_name(name).exists() for name in beside)
        has_mask = any(other.keyframe.is_mask for other in file.series)
        if (is_placed or has_mask) and count == 1 and len(series.pages) == 1:
            return [open_geotiff(path, alphas, page.tags.valueof(GDAL_METADATA, ""))]
        shape, samples = (count, *series.shape), f"I{series.axes}".find("S")
        nodata = page.tags.valueof("GDAL_NODATA")
        palette = page.colormap.T if page.photometric == PALETTED else None
    is_coloured = samples >= 0 and palette is None
    if samples >= 0:
        bands = [shape[samples] - len(alphas)] * is_coloured
        shape = (*np.delete(shape, samples).tolist(), *bands)

    def load() -> Array:
        with tifffile.TiffFile(path) as file:
            pixels = np.stack([file.series[index].asarray() for index in alike])
        pixels = np.moveaxis(pixels, samples, -1) if samples >= 0 else pixels[..., None]
        if alphas:
            is_clear = (pixels[..., alphas] == 0).any(axis=-1, keepdims=True)
            pixels = np.where(is_clear, np.nan, np.delete(pixels, alphas, -1))
        if nodata is not None:
            pixels = np.where(pixels == float(nodata), np.nan, pixels)
        return pixels if is_coloured else pixels[..., 0]

    image = deferred(shape, np.result_type(series.dtype, np.float32), load, colour=is_coloured)
    image.encoding[PALETTE] = palette
    return picture(image)


TIFF = Format("TIFF", starting(b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), open_tiff)
