"""NumPy's files, and Middlebury's for motion."""

import zipfile
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
import xarray as xr

from fastchill.errors import InputError
from fastchill.readers.formats.base import Format, deferred, starting
from fastchill.support.types import Array


def _header(file: IO[bytes], path: Path) -> tuple[tuple[int, ...], np.dtype[np.generic]]:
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

    variables = {name: deferred(*header, partial(load, name)) for name, header in headers.items()}
    if ("first" in variables) != ("second" in variables):
        raise InputError(
            f"{path} needs arrays named first and second, and holds {', '.join(variables)}. "
            "Save it again with both."
        )
    return [xr.Dataset(variables)]


def open_flo(path: Path) -> list[xr.Dataset]:
    """``dx`` and ``dy``; values of 1e9 and more are unknown."""
    width, height = np.fromfile(path, "<i4", 2, offset=4).tolist()
    if path.stat().st_size != 12 + 8 * width * height:
        raise EOFError("its length is not what its header says")

    def load(part: int) -> Array:
        values = np.fromfile(path, "<f4", offset=12).reshape(height, width, 2)
        return np.where((abs(values) < 1e9).all(axis=2), values[..., part], np.nan)

    parts = {name: partial(load, part) for part, name in enumerate(("dx", "dy"))}
    return [
        xr.Dataset({name: deferred((height, width), float, own) for name, own in parts.items()})
    ]


FLO = Format(".flo", starting(b"PIEH"), open_flo)
NPY = Format(".npy", starting(b"\x93NUMPY"), open_npy)
NPZ = Format(".npz", starting(b"PK\x03\x04", b"PK\x05\x06"), open_npz)
