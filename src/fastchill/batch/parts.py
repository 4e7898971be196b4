"""The tiles that a batch has finished, saved until its output holds them."""

from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import xarray as xr

from fastchill.batch.layers import blended_layers, numbered
from fastchill.batch.tiles import Extent, reaching
from fastchill.errors import InputError
from fastchill.storage.files import acquired, output_folder, replacing
from fastchill.storage.netcdf import reading
from fastchill.support.types import Array, PathLike, Record, Window

OWN_FILES = ("*.tile.nc", "*.part", ".*.part", "lock")


class Parts(ExitStack):
    """An ``output``'s own ``folder``, locked. Tiles are named by a hash of all they depend on."""

    def __init__(self, output: PathLike, folder: Path) -> None:
        super().__init__()
        self._output, self._folder, self.aside = output, folder, folder / "output.part"
        self._numbers: dict[str, list[list[int]]] = {}

    def __enter__(self) -> "Parts":
        in_use = InputError(f"Another run is writing {self._output}; wait for it, or stop it.")
        self.callback(self._remove_if_empty)  # on Windows, only once the lock is released
        self.callback(acquired(output_folder(self._folder) / "lock", in_use).release)
        return self

    def _path(self, key: str, index: int) -> Path:
        return self._folder / f"{key}-{index}.tile.nc"

    def attributes(self, key: str, index: int) -> Record | None:
        """A tile's attributes, if it is saved and whole."""
        with suppress(InputError), self.tile(key, index) as tile:
            return dict(tile.attrs)
        return None

    def tile(self, key: str, index: int) -> xr.Dataset:
        """A saved tile, opened."""
        with reading(self._path(key, index)):
            return xr.open_dataset(self._path(key, index), engine="h5netcdf", cache=False)

    def number_layers(self, key: str, cores: Sequence[Window], shape: Extent) -> int:
        """Match the layers of a finished pair's tiles, and return how many the scene has."""
        self._numbers[key] = numbered(cores, shape, partial(self.tile, key))
        return 1 + max(map(max, self._numbers[key]))

    def on(
        self, key: str, core: Window, cores: Sequence[Window], shape: Extent, layers: int
    ) -> dict[str, Array]:
        """A finished pair's gridded variables on one of its ``cores``, with so many ``layers``."""
        with ExitStack() as stack:
            numbers = self._numbers.get(key, [[0]] * len(cores))
            near = reaching(core, cores, shape)
            opened = [(at, stack.enter_context(self.tile(key, i)), numbers[i]) for i, at in near]
            return blended_layers(core, opened, shape, layers)

    def save(self, key: str, index: int, data: bytes) -> None:
        """Keep a tile."""
        with replacing(self._path(key, index)) as file:
            file.write(data)

    def discard(self, key: str) -> None:
        """Remove a pair's tiles, which the output now holds."""
        for path in self._folder.glob(f"{key}-{OWN_FILES[0]}"):
            with suppress(OSError):
                path.unlink()

    def clear(self, everything: bool = True) -> None:
        """Empty the folder, once the output holds all that it did, or if it holds nothing."""
        if everything or not any(self._folder.glob(OWN_FILES[0])):
            for path in [path for pattern in OWN_FILES for path in self._folder.glob(pattern)]:
                with suppress(OSError):
                    path.unlink()

    def _remove_if_empty(self) -> None:
        with suppress(OSError):
            self._folder.rmdir()
