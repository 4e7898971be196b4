"""Zarr stores, as folders or zipped."""

import posixpath
import warnings
import zipfile
from pathlib import Path

import xarray as xr

from fastchill.readers.formats.base import Format, check_unpacks
from fastchill.readers.formats.groups import RAW, self_contained
from fastchill.support.checks import require

MARKS = ("zarr.json", ".zgroup", ".zmetadata")


def _groups(store: object, root: str | None = None) -> list[xr.Dataset]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # about unconsolidated metadata
        inside = {"group": root, "consolidated": False} if root else {}
        groups = xr.open_groups(store, engine="zarr", **inside, **RAW)  # type: ignore[arg-type]
    return self_contained({posixpath.normpath(f"/{k.lstrip('/')}"): v for k, v in groups.items()})


def _zarr(path: Path) -> list[xr.Dataset]:
    require("zarr", "Reading Zarr", "formats")
    return _groups(path)


def _root(path: Path) -> str | None:
    """The folder of a zip archive that is a store: its top, or the one that was zipped."""
    with zipfile.ZipFile(path) as archive:
        parts = [*map(posixpath.split, archive.namelist())]
    return min((folder for folder, name in parts if name in MARKS), key=len, default=None)


def _zipped(path: Path) -> list[xr.Dataset]:
    zarr = require("zarr", "Reading Zarr", "formats")
    with zipfile.ZipFile(path) as archive:
        check_unpacks(max(own.file_size for own in archive.infolist()), f"A chunk of {path}")
    return _groups(zarr.storage.ZipStore(path, mode="r"), _root(path) or None)


ZARR = Format("Zarr", lambda path, head: any((path / name).exists() for name in MARKS), _zarr)
ZIPPED = Format("Zarr", lambda path, head: head[:2] == b"PK" and _root(path) is not None, _zipped)
