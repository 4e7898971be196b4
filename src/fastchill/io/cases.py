"""Pairs stored as ``.npz``: ``first``, ``second`` and perhaps the true ``displacement``."""

import zipfile
import zlib

import numpy as np

from fastchill.arrays import Array
from fastchill.errors import InputError
from fastchill.io.files import PathLike


def read_npz(path: PathLike, needed: tuple[str, ...] = ("first", "second")) -> dict[str, Array]:
    """The ``needed`` arrays of an ``.npz`` file, and its ``displacement`` if it has one."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = [name.removesuffix(".npy") for name in archive.namelist()]
        with np.load(path, allow_pickle=False) as file:
            arrays = {name: file[name] for name in (*needed, "displacement") if name in names}
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror or error}. Check the path."
        ) from None
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError) as error:
        raise InputError(
            f"{path} is not a whole .npz file of numeric arrays ({error}). Save it again with "
            "numpy.savez."
        ) from None
    if missing := [name for name in needed if name not in arrays]:
        raise InputError(
            f"{path} has no array named {' or '.join(missing)}; it holds "
            f"{', '.join(names) or 'nothing'}. Save it again with those names."
        )
    return arrays
