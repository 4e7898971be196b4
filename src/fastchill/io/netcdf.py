"""Writing netCDF-4 files safely."""

import io
from collections.abc import Mapping

import xarray as xr

from fastchill.io.files import PathLike, replacing


def write_netcdf(path: PathLike, root: xr.Dataset, groups: Mapping[str, xr.Dataset] = {}) -> None:
    """Write ``root`` and any ``groups``. HDF5 works in memory, so a full disk cannot upset it."""
    data = netcdf_bytes(xr.DataTree.from_dict({"/": root, **groups}) if groups else root)
    with replacing(path) as file:
        file.write(data)


def netcdf_bytes(tree: xr.Dataset | xr.DataTree) -> memoryview:
    """The file that would hold ``tree``."""
    memory = io.BytesIO()
    tree.to_netcdf(memory, engine="h5netcdf")  # type: ignore[call-overload]
    return memory.getbuffer()
