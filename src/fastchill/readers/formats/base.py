"""What a format must offer, and what formats share."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike
from xarray.backends import BackendArray
from xarray.core import indexing

from fastchill.errors import InputError
from fastchill.geo.axes import COLOUR
from fastchill.support.limits import memory_limit
from fastchill.support.types import Array


class Format(NamedTuple):
    """``recognises(path, head)`` sees a file's first bytes, or none of a folder. ``open(path)``
    returns its groups as decoded Datasets, and reads no values."""

    name: str
    recognises: Callable[[Path, bytes], bool]
    open: Callable[[Path], list[xr.Dataset]]


def starting(*signatures: bytes) -> Callable[[Path, bytes], bool]:
    """Recognise files that start with any of ``signatures``."""
    return lambda path, head: head.startswith(signatures)


def decoded(raw: xr.Dataset) -> xr.Dataset:
    """Unpack ``raw``. Times that cannot be understood stay numbers."""
    try:
        return xr.decode_cf(raw, decode_timedelta=False)
    except (ValueError, ImportError, OverflowError):
        return xr.decode_cf(raw, decode_times=False, decode_timedelta=False)


class _Deferred(BackendArray):
    """An array that ``load`` reads when its values are asked for."""

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike, load: Callable[[], Array]) -> None:
        self.shape, self.dtype, self._load = shape, np.dtype(dtype), load

    def __getitem__(self, key: indexing.ExplicitIndexer) -> object:
        if np.prod(self.shape, dtype=float) * self.dtype.itemsize > memory_limit() / 2:
            raise InputError(
                f"An array of shape {self.shape} is too large to unpack in memory. Convert it to "
                ".npy, netCDF or Zarr, which are read in parts."
            )
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._part)

    def _part(self, key: tuple[int | slice, ...]) -> Array:
        return np.asarray(self._load()[key], self.dtype)


def deferred(
    shape: tuple[int, ...], dtype: DTypeLike, load: Callable[[], Array], colour: bool = False
) -> xr.Variable:
    """Axes are named from the last, so that arrays of one file share those of their grid."""
    axes = [f"dim_{back}_{size}" for back, size in zip(range(-len(shape), 0), shape, strict=True)]
    if colour:
        axes[-1] = COLOUR
    return xr.Variable(axes, indexing.LazilyIndexedArray(_Deferred(shape, dtype, load)))
