"""Pictures. Only their headers are read at first."""

import logging
import re
import struct
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from PIL import Image, ImageSequence

from fastchill.errors import InputError
from fastchill.readers.formats.base import Format, check_sides, deferred, starting
from fastchill.readers.formats.geotiff import open_geotiff
from fastchill.support.checks import require
from fastchill.support.types import Array

GEOTIFF_TAGS = (33550, 33922, 34264)  # pixel scale, tie points, transformation
PLAIN = ("GIF", "PPM", "BMP", "JPEG", "WEBP")  # Pillow's names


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
        check_sides(series.shape, path)
        # Pages saved one at a time are separate series; masks and overviews are no images.
        alike = [
            index
            for index, other in enumerate(file.series)
            if other.shape == series.shape and not other.keyframe.is_mask
        ]
        count, is_placed = len(alike), any(tag in page.tags for tag in GEOTIFF_TAGS)
        has_mask = (
            any(other.keyframe.is_mask for other in file.series) or Path(f"{path}.msk").exists()
        )
        if (is_placed or has_mask) and count == 1 and len(series.pages) == 1:
            return [open_geotiff(path)]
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
            pixels = np.stack([file.series[index].asarray() for index in alike])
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


def open_plain(path: Path) -> list[xr.Dataset]:
    """Any picture that Pillow reads. The frames of an animation are times."""
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path, formats=PLAIN) as picture:
            is_grey = picture.mode.startswith(("I", "F", "L", "1")) and picture.format != "GIF"
            shape = (getattr(picture, "n_frames", 1), *picture.size[::-1], 1 if is_grey else 3)
    except Image.DecompressionBombError:
        raise InputError(f"{path} is too large to unpack; convert it to netCDF or Zarr.") from None

    def load() -> Array:
        with warnings.catch_warnings(action="ignore"), Image.open(path, formats=PLAIN) as picture:
            frames = [
                np.atleast_3d(np.array(frame if is_grey else frame.convert("RGBA")))
                for frame in ImageSequence.Iterator(picture)
            ]
        return _visible(np.stack(frames))

    return [xr.Dataset({"image": deferred(shape, np.float32, load, colour=True)})]


def _is_plain(path: Path, head: bytes) -> bool:
    return bool(
        re.match(rb"GIF8[79]a|P[1-6]\s|BM....\0\0\0\0|\xff\xd8\xff|RIFF....WEBP", head, re.DOTALL)
    )


OTHERS = Format("GIF, PGM, BMP, JPEG", _is_plain, open_plain)
PNG = Format("PNG", starting(b"\x89PNG"), open_png)
TIFF = Format("TIFF", starting(b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), open_tiff)
