"""HDF5 files whose structure never changes after they are made.

The HDF5 library rewrites its metadata in place, so a kill can wreck a file that it has open for
writing. Here it only lays the file out, in memory. Every dataset is contiguous, and values go
straight to their byte offsets, in an order that the caller controls. Any HDF5 tool reads the file.
"""

import io
import os
import threading
from collections.abc import Mapping
from typing import Any, BinaryIO, NamedTuple

import h5py
import numpy as np
from numpy.typing import ArrayLike

from fastchill.support.types import Array

SECTOR = 512  # datasets start on one, so a small aligned record is written whole or not at all


class Extent(NamedTuple):
    """Where a dataset's values lie."""

    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[np.generic]


class _Sketch(io.RawIOBase):
    """A file that remembers what is written where, and stores none of the holes."""

    def __init__(self) -> None:
        self.pieces: list[tuple[int, bytes]] = []
        self.size = self._position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def write(self, data: Any) -> int:
        self.pieces.append((self._position, bytes(data)))
        self._position += len(data)
        self.size = max(self.size, self._position)
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size


def extents(file: h5py.File) -> dict[str, Extent]:
    """The extent of each dataset in ``file``."""
    found = {}

    def visit(name: str, item: h5py.HLObject) -> None:
        if isinstance(item, h5py.Dataset):
            found[name] = Extent(item.id.get_offset() or 0, item.shape, item.dtype)

    file.visititems(visit)
    return found


class FixedFile:
    """Reads and writes the datasets of an open ``file``. Threads may share it."""

    def __init__(self, file: BinaryIO, layout: dict[str, Extent]) -> None:
        self.file, self.layout, self._lock = file, layout, threading.Lock()

    @classmethod
    def create(
        cls,
        file: BinaryIO,
        attributes: Mapping[str, object],
        datasets: Mapping[str, tuple[tuple[int, ...], str]],
    ) -> "FixedFile":
        """Lay out ``datasets``, given as shapes and types. They take disk space once written."""
        sketch = _Sketch()
        # The 1.8 format is the oldest with checksums on its metadata.
        options = {"libver": ("v108", "v108"), "alignment_interval": SECTOR}
        with h5py.File(sketch, "w", **options) as skeleton:
            skeleton.attrs.update(attributes)
            for name, (shape, dtype) in datasets.items():
                properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
                skeleton.create_dataset(name, shape, dtype, dcpl=properties)
            layout = extents(skeleton)
        for offset, data in sketch.pieces:
            file.seek(offset)
            file.write(data)
        file.truncate(sketch.size)
        return cls(file, layout)

    def _locate(self, name: str, index: tuple[int, ...]) -> Extent:
        offset, shape, dtype = self.layout[name]
        flat = np.ravel_multi_index(index, shape[: len(index)]) if index else 0
        rest = shape[len(index) :]
        return Extent(offset + int(flat) * int(np.prod(rest)) * dtype.itemsize, rest, dtype)

    def write(self, name: str, index: tuple[int, ...], values: ArrayLike) -> Array:
        """Write ``name[index]``, or its leading rows. Returns the values as stored."""
        offset, shape, dtype = self._locate(name, index)
        stored = np.ascontiguousarray(values, dtype)
        if stored.size > np.prod(shape):
            raise ValueError(f"{stored.shape} values do not fit {name}'s {shape}.")
        rest = stored.reshape(-1).view(np.uint8).data
        with self._lock:
            self.file.seek(offset)
            while rest:
                rest = rest[self.file.write(rest) :]
        return stored

    def read(self, name: str, index: tuple[int, ...] = ()) -> Array:
        """``name[index]``. Values past the file's end read as zero."""
        offset, shape, dtype = self._locate(name, index)
        values = np.zeros(shape, dtype)
        rest = values.reshape(-1).view(np.uint8).data
        with self._lock:
            self.file.seek(offset)
            while rest and (count := self.file.readinto(rest)):  # type: ignore[attr-defined]
                rest = rest[count:]
        return values

    def sync(self) -> None:
        """Wait until everything written is on disk."""
        os.fsync(self.file.fileno())
