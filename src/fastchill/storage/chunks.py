"""Compressed planes, whose chunks all cores pack. HDF5 would do so on one."""

import zlib
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np

from fastchill.storage.precision import rounded
from fastchill.support.types import Array, Record

CHUNK = 256  # pixels a side
FILTERS: Record = {"compression": "gzip", "compression_opts": 1, "shuffle": True}


def chunks_of(shape: Sequence[int], sides: Sequence[int] = (CHUNK, CHUNK)) -> tuple[int, ...]:
    """Those of a variable whose last two axes are the grid's."""
    return *[1] * (len(shape) - 2), *map(min, shape[-2:], sides)


def _packed(name: str | None, plane: Array, sides: Sequence[int], dtype: np.dtype) -> bytes:
    whole = np.zeros(sides, dtype)
    whole[: len(plane), : plane.shape[1]] = rounded(name, plane) if name else plane
    # Shuffled bytes hold runs and noise, so a search for longer matches would only cost time.
    deflate = zlib.compressobj(1, strategy=zlib.Z_RLE)
    parts = (own.tobytes() for own in whole.view(np.uint8).reshape(whole.size, -1).T)
    return b"".join([*map(deflate.compress, parts), deflate.flush()])


def write_planes(
    file: h5py.File,
    planes: Mapping[str, Array],
    threads: int,
    lead: Sequence[int] = (),
    corner: Sequence[int] = (0, 0),
    are_new: bool = True,
) -> None:
    """Write each of the ``planes`` after the indices ``lead`` of its variable.

    They begin at a chunk's ``corner``, and end with a chunk or with the grid. If they ``are_new``,
    they are `rounded`; what a file already holds keeps every bit.
    """
    with ThreadPoolExecutor(threads) as pool:
        packed = []
        for name, values in planes.items():
            variable = file[name]
            (rows, columns), dtype = variable.chunks[-2:], variable.dtype
            counts = -(-values.shape[-2] // rows), -(-values.shape[-1] // columns)
            for *index, i, j in np.ndindex(*values.shape[:-2], *counts):
                part = values[*index, i * rows : (i + 1) * rows, j * columns : (j + 1) * columns]
                place = *lead, *index, corner[0] + i * rows, corner[1] + j * columns
                data = pool.submit(_packed, name if are_new else None, part, (rows, columns), dtype)
                packed.append((variable.id, place, data))
        for target, place, data in packed:
            target.write_direct_chunk(place, data.result())
