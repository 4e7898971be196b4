"""Writing netCDF-4 files safely, and explaining a library's failure to read."""

import io
import re
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import h5netcdf
import h5py
import numpy as np
import xarray as xr

from fastchill.errors import FastchillWarning, InputError, StorageError
from fastchill.storage.chunks import CHUNK, FILTERS, chunks_of
from fastchill.storage.files import replacing
from fastchill.support.types import PathLike

# How libraries fail on a file that is sound; its state, and the remedy.
SOUND = {
    r"unable to lock|already open|BlockingIOError": (
        "it is locked by a program that writes to it",
        "Close it there, or wait until it is whole.",
    ),
    r"find plugin|undefined filter|required filter|open directory|[Cc]odec.* not available": (
        "its compression needs a plugin",
        "Install the usual ones with: pip install 'fastchill[formats]'",
    ),
    r"ModuleNotFoundError|ImportError": ("a package that it needs is missing", "Install that."),
    r"Too many open files": ("the system allows no more", "Raise its limit, as with ulimit -n."),
}


class _Unfailing(io.RawIOBase):
    """A ``file`` that HDF5 may write to, as it does not recover from a failure such as a full disk.

    The first one is kept as `error`, and what was to be written from then on stays in memory.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._place, self._size = file, 0, 0
        self._unwritten: list[tuple[int, bytes]] = []
        self.error: OSError | None = None

    def _tried(self, action: Callable[[], object]) -> bool:
        try:
            if not self.error:
                action()
        except OSError as error:
            self.error = error
        return not self.error

    def seek(self, offset: int, whence: int = 0) -> int:
        self._place = offset + (0, self._place, self._size)[whence]
        return self._place

    def write(self, data: Any) -> int:
        def to_disk() -> None:
            self._file.seek(self._place)
            left = view
            while left:
                left = left[self._file.write(left) :]

        view = memoryview(data).cast("B")
        if not self._tried(to_disk):
            self._unwritten.append((self._place, bytes(view)))
        self._size = max(self._size, self.seek(len(view), 1))
        return len(view)

    def readinto(self, buffer: Any) -> int:
        view, start = memoryview(buffer).cast("B"), self._place
        self._file.seek(start)
        view[:] = self._file.read(len(view)).ljust(len(view), b"\0")
        for place, data in self._unwritten:
            if (low := max(place, start)) < (high := min(place + len(data), start + len(view))):
                view[low - start : high - start] = data[low - place : high - place]
        self.seek(len(view), 1)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        self._size = self._place if size is None else size
        self._tried(lambda: self._file.truncate(self._size))
        return self._size


def write_netcdf(path: PathLike, root: xr.Dataset, groups: Mapping[str, xr.Dataset] = {}) -> None:
    """Write ``root`` and any ``groups``."""
    with _guarded(path) as file:
        _dump(file, root, groups)


@contextmanager
def filled_netcdf(
    path: PathLike,
    frame: xr.Dataset,
    variables: Mapping[str, xr.Variable],
    sizes: Mapping[Hashable, int],
    sides: Sequence[int] = (CHUNK, CHUNK),
    aside: Path | None = None,
) -> Iterator[h5py.File]:
    """Write ``frame``, and yield its file with room for `write_planes`.

    That is for gridded ``variables`` like those, on axes of those ``sizes``.
    """
    auxiliary = " ".join(str(name) for name in frame.coords if name not in frame.dims)
    with _guarded(path, aside) as file:
        with h5netcdf.File(file, "w") as target:
            # The variables that name its coordinates are not there yet.
            frame.reset_coords().dump_to_store(xr.backends.H5NetCDFStore(target, mode="w"))
            for axis in sizes:
                if axis not in target.dimensions:
                    target.dimensions[axis] = sizes[axis]
            for name, own in variables.items():
                chunks = chunks_of([sizes[axis] for axis in own.dims], sides)
                fill = np.nan if own.dtype.kind == "f" else None
                made = target.create_variable(
                    name, own.dims, own.dtype, fillvalue=fill, chunks=chunks, **FILTERS
                )
                made.attrs.update(own.attrs | ({"coordinates": auxiliary} if auxiliary else {}))
        with h5py.File(file, "r+") as target:
            yield target


@contextmanager
def _guarded(path: PathLike, aside: Path | None = None) -> Iterator[io.IOBase]:
    with replacing(path, aside) as file, open(file.fileno(), "r+b", 0, closefd=False) as raw:
        yield (guarded := _Unfailing(raw))
        if guarded.error:
            raise guarded.error


def netcdf_bytes(root: xr.Dataset, groups: Mapping[str, xr.Dataset] = {}) -> memoryview:
    """The file that `write_netcdf` would write."""
    _dump(memory := io.BytesIO(), root, groups)
    return memory.getbuffer()


def _dump(target: io.IOBase, root: xr.Dataset, groups: Mapping[str, xr.Dataset]) -> None:
    # Not ``to_netcdf``: beside Dask it takes a lock on the scheduler, which a killed worker keeps.
    with h5netcdf.File(target, "w") as file:
        for name, dataset in [(None, root), *groups.items()]:
            dataset.dump_to_store(xr.backends.H5NetCDFStore(file, name, mode="w"))


def is_hdf5(path: PathLike) -> bool:
    """Whether the file begins as netCDF-4 does."""
    with reading(path), open(path, "rb") as file:
        return file.read(4) == b"\x89HDF"


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Turn a library's failure to read ``path``, of whatever type, into one clear error."""
    try:
        with warnings.catch_warnings():
            for category in (xr.SerializationWarning, FutureWarning, DeprecationWarning):
                warnings.simplefilter("ignore", category)
            yield
    except (InputError, StorageError, MemoryError, FastchillWarning):
        raise
    except (FileNotFoundError, PermissionError) as error:
        cause = error.strerror or error
        raise InputError(f"Cannot read {path}: {cause}. Check the path and permissions.") from None
    except Exception as error:
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        known = (own for key, own in SOUND.items() if re.search(key, f"{error!r} {error}"))
        state, remedy = next(known, ("it is truncated or damaged", "Download or save it again."))
        raise InputError(f"Cannot read {path}: {state} ({cause}). {remedy}") from error
