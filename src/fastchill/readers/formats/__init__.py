"""Opening any supported file as datasets, without reading its values."""

from pathlib import Path

import xarray as xr

from fastchill.errors import InputError
from fastchill.readers.formats import (
    arrays,
    grib,
    netcdf,
    packed,
    pictures,
    radar,
    radolan,
    tiff,
    zarr,
)
from fastchill.readers.formats.base import Format
from fastchill.storage.netcdf import reading
from fastchill.support.types import PathLike

HEAD = 4096  # bytes


def _packed(path: Path) -> list[xr.Dataset]:
    with packed.contents(path) as (stream, _):
        head = stream.read(HEAD)
    # What cannot be read is refused before it is unpacked.
    if not any(kind.recognises(path, head) for kind in FORMATS if kind not in ARCHIVES):
        raise _unknown(f"What {path} holds")
    return packed.open_packed(path, open_datasets)


ARCHIVES = (zarr.ZIPPED, Format("gzip, bzip2, xz, zip", packed.is_packed, _packed))
# The first that recognises a file opens it, so the least sure come last.
FORMATS = (
    *ARCHIVES,
    netcdf.CLASSIC,
    netcdf.WIDE,
    arrays.NPY,
    arrays.NPZ,
    arrays.FLO,
    pictures.FMI,
    pictures.OTHERS,
    pictures.PNG,
    tiff.TIFF,
    zarr.ZARR,
    radar.ODIM,
    radar.KNMI,
    netcdf.HDF5,
    radolan.RADOLAN,
    grib.GRIB,
)


def open_datasets(source: PathLike) -> list[xr.Dataset]:
    """The file's groups, lazily. Its first bytes decide its format, not its name."""
    path, head = Path(source), b""
    with reading(source):
        if not path.is_dir():
            with open(path, "rb") as file:
                if not (head := file.read(HEAD)):
                    raise InputError(f"{path} is empty. Download or save it again.")
        if found := next((kind for kind in FORMATS if kind.recognises(path, head)), None):
            return found.open(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder but no Zarr store; name the files inside it.")
    raise _unknown(str(path))


def _unknown(what: str) -> InputError:
    known = ", ".join(dict.fromkeys(kind.name for kind in FORMATS if kind not in ARCHIVES))
    return InputError(
        f"{what} is of unknown format. Convert it to one of {known}, or give Satpy's --reader."
    )
