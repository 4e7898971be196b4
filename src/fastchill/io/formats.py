"""Opening any supported file as datasets, without reading its values."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import xarray as xr

from fastchill.errors import InputError
from fastchill.io import rasters
from fastchill.io.files import PathLike
from fastchill.optional import require

KNOWN = "netCDF, HDF5, GRIB, Zarr, .npy, .npz, TIFF or PNG"
HDF5_OFFSETS = (0, 512, 1024, 2048)  # after a user block, as in MATLAB's files
Opener = Callable[[Path], list[xr.Dataset]]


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


def open_datasets(path: PathLike) -> list[xr.Dataset]:
    """The file's groups, lazily. Its first bytes decide its format, not its name."""
    with reading(path):
        return _opener(Path(path))(Path(path))


def _opener(path: Path) -> Opener:
    if path.is_dir():
        if not any((path / name).exists() for name in ("zarr.json", ".zgroup", ".zmetadata")):
            raise InputError(f"{path} is a folder but no Zarr store; name the files inside it.")
        return _zarr
    with open(path, "rb") as file:
        head = file.read(4096)
    if not head:
        raise InputError(f"{path} is empty. Download or save it again.")
    signatures: dict[tuple[bytes, ...], Opener] = {
        (b"CDF\x01", b"CDF\x02"): _classic_netcdf,
        (b"CDF\x05",): _wide_netcdf,
        (b"\x93NUMPY",): rasters.open_npy,
        (b"PK\x03\x04", b"PK\x05\x06"): rasters.open_npz,
        (b"\x89PNG",): rasters.open_png,
        (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): rasters.open_tiff,
    }
    for starts, opener in signatures.items():
        if head.startswith(starts):
            return opener
    if any(head[offset:].startswith(b"\x89HDF") for offset in HDF5_OFFSETS):
        return _hdf5
    if b"GRIB" in head:  # perhaps after a bulletin's header
        return _grib
    raise InputError(f"{path} is of unknown format. Convert it to {KNOWN}.")


def _decoded(raw: xr.Dataset) -> xr.Dataset:
    """Unpack ``raw``. Times that cannot be understood stay numbers."""
    try:
        return xr.decode_cf(raw, decode_timedelta=False)
    except (ValueError, ImportError, OverflowError):
        return xr.decode_cf(raw, decode_times=False, decode_timedelta=False)


def _classic_netcdf(path: Path) -> list[xr.Dataset]:
    # SciPy maps the file, and so notices truncation, which the C library fills with zeros.
    return [_decoded(xr.open_dataset(path, engine="scipy", decode_cf=False, cache=False))]


def _wide_netcdf(path: Path) -> list[xr.Dataset]:
    require("netCDF4", "Reading CDF-5 files", "formats")
    raw = xr.open_dataset(path, engine="netcdf4", decode_cf=False, cache=False)
    if path.stat().st_size < raw.nbytes:
        raise EOFError("it is shorter than its header says")
    return [_decoded(raw)]


def _hdf5(path: Path) -> list[xr.Dataset]:
    groups = xr.open_groups(
        path, engine="h5netcdf", phony_dims="sort", decode_cf=False, cache=False
    )
    datasets = []
    for name, raw in groups.items():
        for parent in Path(name).parents:
            above = groups.get(parent.as_posix(), xr.Dataset())
            inherited = {d: above[d] for d in raw.dims if d in above.coords and d not in raw.coords}
            raw = raw.assign_coords(inherited)
        datasets.append(_decoded(raw))
        datasets[-1].encoding["group"] = name.strip("/")
    return datasets


def _zarr(path: Path) -> list[xr.Dataset]:
    require("zarr", "Reading Zarr", "formats")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # about unconsolidated metadata
        return [_decoded(xr.open_dataset(path, engine="zarr", decode_cf=False, cache=False))]


def _grib(path: Path) -> list[xr.Dataset]:
    cfgrib = require("cfgrib", "Reading GRIB", "formats")
    logging.getLogger("cfgrib").setLevel(logging.CRITICAL)
    # No index file is written beside the input: cfgrib's are pickles.
    options = {"indexpath": "", "errors": "warn"}
    for _ in cfgrib.messages.FileStream(str(path), errors="raise").items():
        pass  # finds a truncated message, which opening would skip in silence
    datasets = list(cfgrib.open_datasets(str(path), backend_kwargs=options))
    for dataset in datasets:
        kinds = {variable.attrs.get("GRIB_typeOfLevel", "") for variable in dataset.values()}
        dataset.encoding["level_type"] = min(kinds, default="")
    return datasets
