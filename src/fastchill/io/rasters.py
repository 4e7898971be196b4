"""Files with no coordinates: NumPy arrays, TIFF and PNG. Only their headers are read at first."""

import logging
import struct
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from fastchill.arrays import Array
from fastchill.errors import InputError
from fastchill.limits import memory_limit
from fastchill.optional import require

COLOUR = "colour"  # the axis of red, green and blue


class _Deferred(BackendArray):
    """An array that ``load`` reads when its values are asked for."""

    def __init__(self, shape: tuple[int, ...], dtype: Any, load: Callable[[], Array]) -> None:
        self.shape, self.dtype, self._load = shape, np.dtype(dtype), load

    def __getitem__(self, key: Any) -> Any:
        if np.prod(self.shape, dtype=float) * self.dtype.itemsize > memory_limit() / 2:
            raise InputError(
                f"An array of shape {self.shape} is too large to unpack in memory. Convert it to "
                ".npy, netCDF or Zarr, which are read in parts."
            )
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._part)

    def _part(self, key: Any) -> Array:
        return np.asarray(self._load()[key], self.dtype)


def _deferred(
    shape: tuple[int, ...], dtype: Any, load: Callable[[], Array], colour: bool = False
) -> xr.Variable:
    """Axes are named from the last, so that arrays of one file share those of their grid."""
    axes = [f"dim_{back}_{size}" for back, size in zip(range(-len(shape), 0), shape, strict=True)]
    if colour:
        axes[-1] = COLOUR
    return xr.Variable(axes, indexing.LazilyIndexedArray(_Deferred(shape, dtype, load)))


def _header(file: Any, path: Path) -> tuple[tuple[int, ...], np.dtype[Any]]:
    is_old = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if is_old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    if dtype.hasobject and len(shape) > 1:
        raise InputError(f"{path} holds Python objects, which are never loaded; save numbers.")
    return shape, dtype


def open_npy(path: Path) -> list[xr.Dataset]:
    """One array, mapped."""
    with open(path, "rb") as file:
        shape, _ = _header(file, path)
    axes = [f"dim_{axis}" for axis in range(-len(shape), 0)]
    return [xr.Dataset({"image": (axes, np.load(path, mmap_mode="r", allow_pickle=False))})]


def open_npz(path: Path) -> list[xr.Dataset]:
    """A case, whose ``first`` and ``second`` become two times, or else any arrays by name."""
    headers = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if not name.endswith(".npy"):
                raise InputError(f"{path} is a zip archive of other files; unpack it first.")
            with archive.open(name) as file:
                headers[name.removesuffix(".npy")] = _header(file, path)

    def load(name: str) -> Array:
        with np.load(path, allow_pickle=False) as arrays:
            return np.asarray(arrays[name])

    variables = {name: _deferred(*header, partial(load, name)) for name, header in headers.items()}
    if ("first" in variables) != ("second" in variables):
        raise InputError(
            f"{path} needs arrays named first and second, and holds {', '.join(variables)}. "
            "Save it again with both."
        )
    return [xr.Dataset(variables)]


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

    return [xr.Dataset({"image": _deferred(shape, np.float32, load, colour=True)})]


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
    image = _deferred(shape, dtype, load, colour=samples >= 0 or palette is not None)
    return [xr.Dataset({"image": image})]
