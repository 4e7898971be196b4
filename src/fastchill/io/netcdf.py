"""Writing netCDF-4 files safely."""

import io
from collections.abc import Mapping

import h5netcdf
import xarray as xr

from fastchill.io.files import PathLike, replacing


def write_netcdf(path: PathLike, root: xr.Dataset, groups: Mapping[str, xr.Dataset] = {}) -> None:
    """Write ``root`` and any ``groups``. HDF5 works in memory, so a full disk cannot upset it."""
    data = netcdf_bytes(root, groups)
    with replacing(path) as file:
        file.write(data)


def netcdf_bytes(root: xr.Dataset, groups: Mapping[str, xr.Dataset] = {}) -> memoryview:
    """The file that `write_netcdf` would write."""
    memory = io.BytesIO()
    # Not ``to_netcdf``: beside Dask it takes a lock on the scheduler, which a killed worker keeps.
    with h5netcdf.File(memory, "w") as file:
        for name, dataset in [(None, root), *groups.items()]:
            dataset.dump_to_store(xr.backends.H5NetCDFStore(file, name, mode="w"))
    return memory.getbuffer()
