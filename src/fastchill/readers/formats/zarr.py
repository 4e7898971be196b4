"""Zarr stores."""

import warnings
from pathlib import Path

import xarray as xr

from fastchill.readers.formats.base import Format, decoded
from fastchill.support.checks import require

MARKS = ("zarr.json", ".zgroup", ".zmetadata")


def _zarr(path: Path) -> list[xr.Dataset]:
    require("zarr", "Reading Zarr", "formats")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # about unconsolidated metadata
        return [decoded(xr.open_dataset(path, engine="zarr", decode_cf=False, cache=False))]


ZARR = Format("Zarr", lambda path, head: any((path / name).exists() for name in MARKS), _zarr)
