"""What a format must offer, and what formats share."""

import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike
from xarray.backends import BackendArray
from xarray.core import indexing

from fastchill.errors import InputError
from fastchill.geo.axes import COLOUR, TOP_ROW_FIRST
from fastchill.support.limits import memory_limit
from fastchill.support.types import Array, PathLike

LONGEST_SIDE = 10_000_000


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
    """Unpack ``raw``. Each time that cannot be understood stays a number, and the others do not."""
    raw, clocks = raw.copy(), {}
    for name, variable in raw.variables.items():
        if " since " in str(variable.attrs.get("units")):
            # Single precision would round again in the conversion.
            wide = variable.astype(float) if variable.dtype == np.float32 else variable
            with suppress(ValueError, ImportError, OverflowError):
                clocks[name] = xr.decode_cf(xr.Dataset({"clock": wide.to_base_variable()}))[
                    "clock"
                ].variable
                clocks[name].encoding["dtype"] = variable.dtype
        if isinstance(variable.attrs.get("missing_value"), str):  # xarray takes only numbers
            variable.attrs["nodata"] = variable.attrs.pop("missing_value")
    out = xr.decode_cf(raw, decode_times=False, decode_timedelta=False)
    return out.assign({n: c for n, c in clocks.items() if n in out.data_vars}).assign_coords(
        {name: clock for name, clock in clocks.items() if name in out.coords}
    )


Key = tuple[int | slice, ...]


class _Lazy(BackendArray):
    def __init__(
        self, shape: tuple[int, ...], dtype: DTypeLike, read: Callable[[Key], Array]
    ) -> None:
        self.shape, self.dtype, self._read = shape, np.dtype(dtype), read

    def __getitem__(self, key: indexing.ExplicitIndexer) -> object:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._part)

    def _part(self, key: Key) -> Array:
        return np.asarray(self._read(key), self.dtype)


def lazy(
    axes: Sequence[Hashable], shape: tuple[int, ...], dtype: DTypeLike, read: Callable[[Key], Array]
) -> xr.Variable:
    """An array whose parts ``read`` returns when they are asked for."""
    return xr.Variable(axes, indexing.LazilyIndexedArray(_Lazy(shape, dtype, read)))


def deferred(
    shape: tuple[int, ...], dtype: DTypeLike, load: Callable[[], Array], colour: bool = False
) -> xr.Variable:
    """An array that can only be read whole. Those of one file share the axes of their grid."""

    def read(key: Key) -> Array:
        check_unpacks(math.prod(shape) * np.dtype(dtype).itemsize, f"An array of shape {shape}")
        return np.asarray(load()[key])

    axes = [f"dim_{back}_{size}" for back, size in zip(range(-len(shape), 0), shape, strict=True)]
    if colour:
        axes[-1] = COLOUR
    return lazy(axes, shape, dtype, read)


def picture(image: xr.Variable, **attrs: str) -> list[xr.Dataset]:
    """An ``image`` that has no coordinates, and is meant to be seen with its first row on top."""
    image.attrs[TOP_ROW_FIRST] = 1
    return [xr.Dataset({"image": image}, attrs=attrs)]


def check_unpacks(size: float, what: str) -> None:
    """Refuse what would take ``size`` bytes before any part of it could be chosen."""
    if size > memory_limit() / 2:
        raise InputError(
            f"{what} is too large to unpack in memory. Convert it to .npy, netCDF or Zarr, which "
            "are read in parts."
        )


def check_sides(shape: Sequence[int], path: PathLike) -> None:
    """Refuse a grid whose axes alone would fill the memory."""
    if max(shape) > LONGEST_SIDE:
        raise InputError(
            f"{path} declares a grid of {' x '.join(map(str, shape))}, which is too large: "
            f"the limit is {LONGEST_SIDE:,} a side. Cut it into parts."
        )
