"""Opening any supported file as datasets, without reading its values."""

from pathlib import Path

import xarray as xr

from fastchill.errors import InputError
from fastchill.readers.formats import arrays, grib, netcdf, pictures, radar, zarr
from fastchill.storage.netcdf import reading
from fastchill.support.types import PathLike

# The first that recognises a file opens it, so the least sure come last.
FORMATS = (
    netcdf.CLASSIC,
    netcdf.WIDE,
    arrays.NPY,
    arrays.NPZ,
    arrays.FLO,
    pictures.OTHERS,
    pictures.PNG,
    pictures.TIFF,
    zarr.ZARR,
    radar.ODIM,
    radar.KNMI,
    netcdf.HDF5,
    grib.GRIB,
)


def open_datasets(source: PathLike) -> list[xr.Dataset]:
    """The file's groups, lazily. Its first bytes decide its format, not its name."""
    path, head = Path(source), b""
    with reading(source):
        if not path.is_dir():
            with open(path, "rb") as file:
                if not (head := file.read(4096)):
                    raise InputError(f"{path} is empty. Download or save it again.")
        if found := next((kind for kind in FORMATS if kind.recognises(path, head)), None):
            return found.open(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder but no Zarr store; name the files inside it.")
    if head.startswith((b"\x1f\x8b", b"BZh")):
        raise InputError(f"{path} is compressed; unpack it first, or name Satpy's --reader for it.")
    known = ", ".join(dict.fromkeys(kind.name for kind in FORMATS))
    raise InputError(
        f"{path} is of unknown format. Convert it to one of {known}, or give Satpy's --reader."
    )
