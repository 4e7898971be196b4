"""One file in gzip, bzip2, xz or zip. It is unpacked into the temporary folder.

A batch may name thousands, so only the latest copies are kept. Values are read through whichever
copy there is, or a new one.
"""

import bz2
import gzip
import lzma
import shutil
import tempfile
import weakref
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import IO, Any

import xarray as xr
from filelock import BaseFileLock, FileLock

from fastchill.errors import InputError
from fastchill.readers.formats.base import Key, lazy
from fastchill.storage.files import explained, stamp
from fastchill.support.types import Array

LARGEST, KEPT, BLOCK = 2_000_000_000, 8, 1 << 20  # bytes unpacked; copies; bytes at a time
PREFIX = "fastchill-unpacked-"
STREAMS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


def _member(archive: zipfile.ZipFile) -> zipfile.ZipInfo | None:
    """Its only file, unless that makes it an ``.npz``."""
    files = [m for m in archive.infolist() if not m.is_dir() and "__MACOSX/" not in m.filename]
    return files[0] if len(files) == 1 and not files[0].filename.endswith(".npy") else None


def is_packed(path: Path, head: bytes) -> bool:
    """Whether the file with those first bytes holds one other."""
    if head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            return _member(archive) is not None
    return head.startswith(tuple(STREAMS))


@contextmanager
def contents(path: Path) -> Iterator[tuple[IO[bytes], str]]:
    """The bytes inside, and a name for them. A size that is stated is checked first."""
    with open(path, "rb") as file:
        head = file.read(8)
        if not (opener := next((f for key, f in STREAMS.items() if head.startswith(key)), None)):
            with zipfile.ZipFile(file) as archive:
                member = _member(archive)
                assert member is not None
                _check_size(member.file_size, path)
                with archive.open(member) as stream:
                    yield stream, Path(member.filename).name
            return
        file.seek(0)
        with opener(file) as stream:
            yield stream, path.stem


def _check_size(size: int, path: Path) -> None:
    if size > LARGEST:
        raise InputError(
            f"{path} is too large: it unpacks to more than the limit of {LARGEST:,} bytes. "
            "Unpack it first."
        )


class Copy:
    """What ``packed`` holds, at ``path`` for as long as this object lives."""

    def __init__(self, packed: Path) -> None:
        _sweep()
        self._packed, self.datasets = packed, list[xr.Dataset]()
        with explained(tempfile.gettempdir()):
            folder = Path(tempfile.mkdtemp(prefix=PREFIX))
            held = FileLock(folder / "lock", thread_local=False)
            weakref.finalize(self, _remove, folder, held)
            held.acquire()
            (folder / "file").mkdir()
        with contents(packed) as (stream, name):
            self.path, size = folder / "file" / (name.strip(".") or "contents"), 0
            with open(self.path, "wb") as target:
                while block := stream.read(BLOCK):
                    _check_size(size := size + len(block), packed)
                    with explained(self.path):
                        target.write(block)

    @contextmanager
    def named(self) -> Iterator[Path]:
        """Its path. Errors name the file that the user gave."""
        try:
            yield self.path
        except InputError as error:
            raise type(error)(str(error).replace(str(self.path), str(self._packed))) from error


def _remove(folder: Path, held: BaseFileLock) -> None:
    held.release()
    shutil.rmtree(folder, ignore_errors=True)


@lru_cache(1)
def _sweep() -> None:
    """Remove the copies of processes that were killed."""
    for inner in Path(tempfile.gettempdir()).glob(f"{PREFIX}*/file"):
        with suppress(OSError):  # a lock that is held, or another user's
            held = FileLock(inner.parent / "lock")
            held.acquire(blocking=False)
            _remove(inner.parent, held)


Opener = Callable[[Path], list[xr.Dataset]]


@lru_cache(KEPT)
def _opened(path: Path, state: str, opener: Opener) -> Copy:
    if stamp(path) != state:
        raise InputError(f"{path} has changed while it was being read; repeat the command.")
    copy = Copy(path)
    with copy.named() as inner:
        copy.datasets = opener(inner)
    return copy


def open_packed(path: Path, opener: Opener) -> list[xr.Dataset]:
    """What the ``opener`` makes of the file inside."""
    opened = partial(_opened, path.absolute(), stamp(path), opener)

    def detached(group: int, name: Any, variable: xr.Variable) -> xr.Variable:
        def read(key: Key) -> Array:
            with (copy := opened()).named():
                return copy.datasets[group].variables[name][key].to_numpy()

        if variable.ndim < 2 or variable.dtype.kind not in "biuf":
            return variable.copy(data=variable.to_numpy().copy())
        new = lazy(variable.dims, variable.shape, variable.dtype, read)
        new.attrs, new.encoding = variable.attrs, variable.encoding
        return new

    found = []
    for group, dataset in enumerate((copy := opened()).datasets):
        with copy.named():
            own = {name: detached(group, name, v) for name, v in dataset.variables.items()}
        coordinates = {name: own.pop(name) for name in dataset.coords}
        found.append(xr.Dataset(own, coordinates, dataset.attrs))
        found[-1].encoding = dataset.encoding
    return found
