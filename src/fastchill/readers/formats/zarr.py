"""Zarr stores."""

import warnings
from pathlib import Path

import xarray as xr

from fastchill.readers.formats.base import Format
from fastchill.readers.formats.groups import RAW, self_contained
from fastchill.support.checks import require

MARKS = ("zarr.json", ".zgroup", ".zmetadata")


def _zarr(path: Path) -> list[xr.Dataset]:
    require("zarr", "Reading Zarr", "formats")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # about unconsolidated metadata
        return self_contained(xr.open_groups(path, engine="zarr", **RAW))


ZARR = Format("Zarr", lambda path, head: any((path / name).exists() for name in MARKS), _zarr)
