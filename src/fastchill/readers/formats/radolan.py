"""DWD's radar composites in their own binary form, through wradlib."""

import re
from collections.abc import Hashable
from functools import partial
from pathlib import Path

import xarray as xr

from fastchill.geo.axes import NO_ECHO
from fastchill.readers.formats.base import Format, Key, decoded, lazy
from fastchill.support.checks import require
from fastchill.support.types import Array

HEADER = rb"[A-Z%][A-Z\d]\d{6}10000\d{4}BY"  # the product, its time, and the composite's number


def _opened(path: Path) -> xr.Dataset:
    wradlib = require("wradlib", "Reading RADOLAN's binary", "radolan")
    found: xr.Dataset = wradlib.io.open_radolan_dataset(str(path), decode_cf=False)
    return found


def _read(path: Path, name: Hashable, key: Key) -> Array:
    with _opened(path) as raw:
        return decoded(raw[[name]])[name].to_numpy()[key]


def open_radolan(path: Path) -> list[xr.Dataset]:
    """The product under its own name."""
    with _opened(path) as raw:
        images = {name: own for name, own in raw.items() if own.ndim > 1}
        data = decoded(raw.drop_vars(images)).load()
    for name, image in images.items():
        attrs = image.attrs
        data[name] = lazy(image.dims, image.shape, float, partial(_read, path, name))
        data[name].attrs = {
            "units": attrs.get("unit", ""),
            NO_ECHO: float(attrs.get("add_offset", 0)),
        }
    return [data]


RADOLAN = Format("RADOLAN", lambda path, head: bool(re.match(HEADER, head)), open_radolan)
