"""netCDF of every kind, and plain HDF5."""

from contextlib import suppress
from importlib import import_module
from pathlib import Path

import xarray as xr

from fastchill.readers.formats.base import Format, decoded, starting
from fastchill.readers.formats.groups import RAW, self_contained
from fastchill.support.checks import require

HDF5_OFFSETS = (0, 512, 1024, 2048)  # after a user block, as in MATLAB's files


def _classic_netcdf(path: Path) -> list[xr.Dataset]:
    # SciPy maps the file, and so notices truncation, which the C library fills with zeros.
    return [decoded(xr.open_dataset(path, engine="scipy", decode_cf=False, cache=False))]


def _wide_netcdf(path: Path) -> list[xr.Dataset]:
    require("netCDF4", "Reading CDF-5 files", "formats")
    raw = xr.open_dataset(path, engine="netcdf4", decode_cf=False, cache=False)
    if path.stat().st_size < raw.nbytes:
        raise EOFError("it is shorter than its header says")
    return [decoded(raw)]


def _hdf5(path: Path) -> list[xr.Dataset]:
    with suppress(ImportError):  # only a file that needs its filters will miss it
        import_module("hdf5plugin")
    groups = xr.open_groups(path, engine="h5netcdf", phony_dims="sort", **RAW)
    return self_contained(groups)


def _is_hdf5(path: Path, head: bytes) -> bool:
    return any(head[offset:].startswith(b"\x89HDF") for offset in HDF5_OFFSETS)


CLASSIC = Format("netCDF", starting(b"CDF\x01", b"CDF\x02"), _classic_netcdf)
WIDE = Format("netCDF", starting(b"CDF\x05"), _wide_netcdf)
HDF5 = Format("HDF5", _is_hdf5, _hdf5)
