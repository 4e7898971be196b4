"""TIFF and PNG. Only their headers are read at first."""

import logging
import struct
from pathlib import Path

import numpy as np
import xarray as xr

from fastchill.readers.formats.base import Format, deferred, starting
from fastchill.support.checks import require
from fastchill.support.types import Array


def _visible(pixels: Array) -> Array:
    """``(..., h, w, samples)`` without alpha; transparent pixels are missing."""
    if pixels.shape[-1] in (2, 4):
        return np.where(pixels[..., -1:] == 0, np.nan, pixels[..., :-1])
    return pixels


def open_png(path: Path) -> list[xr.Dataset]:
    """One grey or colour image. Pillow would cut 16-bit colour to 8, hence imagecodecs."""
    codecs = require("imagecodecs", "Reading PNG", "formats")
    with open(path, "rb") as file:
        width, height, _, kind = struct.unpack(">16xIIBB", file.read(26))
    shape = (height, width, 3 if kind & 2 else 1)

    def load() -> Array:
        return _visible(codecs.png_decode(path.read_bytes()).reshape(height, width, -1))

    return [xr.Dataset({"image": deferred(shape, np.float32, load, colour=True)})]


def open_tiff(path: Path) -> list[xr.Dataset]:
    """One image, or a stack of pages."""
    tifffile = require("tifffile", "Reading TIFF", "formats")
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)
    with tifffile.TiffFile(path) as file:
        series, page = file.series[0], file.pages[0]
        # Pages saved one at a time are separate series.
        count = sum(other.shape == series.shape for other in file.series)
        shape, axes = (count, *series.shape), "I" + series.axes
        nodata = page.tags.valueof("GDAL_NODATA")
        has_alpha = any(extra in (1, 2) for extra in page.extrasamples)
        palette = page.colormap.T if page.photometric == 3 else None
    samples = axes.find("S")
    if samples >= 0:
        shape = (*np.delete(shape, samples).tolist(), shape[samples] - has_alpha)
    elif palette is not None:
        shape = (*shape, 3)

    def load() -> Array:
        with tifffile.TiffFile(path) as file:
            alike = [other for other in file.series if other.shape == series.shape]
            pixels = np.stack([other.asarray() for other in alike])
        if palette is not None:
            return np.asarray(palette[pixels])
        if nodata is not None:
            pixels = np.where(pixels == float(nodata), np.nan, pixels)
        if samples >= 0:
            pixels = np.moveaxis(pixels, samples, -1)
        return _visible(pixels) if has_alpha else pixels

    dtype = np.result_type(series.dtype, np.float32)
    image = deferred(shape, dtype, load, colour=samples >= 0 or palette is not None)
    return [xr.Dataset({"image": image})]


PNG = Format("PNG", starting(b"\x89PNG"), open_png)
TIFF = Format("TIFF", starting(b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), open_tiff)
