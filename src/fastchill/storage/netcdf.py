"""Writing netCDF-4 files safely, and explaining a library's failure to read."""

import io
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import h5netcdf
import xarray as xr

from fastchill.errors import InputError
from fastchill.storage.files import replacing
from fastchill.support.types import PathLike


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


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Turn a library's failure to read ``path``, of whatever type, into one clear error."""
    try:
        with warnings.catch_warnings():
            for category in (xr.SerializationWarning, FutureWarning, DeprecationWarning):
                warnings.simplefilter("ignore", category)
            yield
    except (InputError, MemoryError):
        raise
    except (FileNotFoundError, PermissionError) as error:
        cause = error.strerror or error
        raise InputError(f"Cannot read {path}: {cause}. Check the path and permissions.") from None
    except Exception as error:
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        raise InputError(
            f"Cannot read {path}: it is truncated or damaged ({cause}). Download or save it again."
        ) from error
