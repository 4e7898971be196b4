"""What a batch has finished: the tiles saved beside its output, and the output itself."""

import json
import os
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from fastchill.batch.layers import blended_layers, numbered
from fastchill.batch.tiles import Extent, reaching
from fastchill.errors import InputError
from fastchill.storage.files import acquired, output_folder, replacing
from fastchill.storage.layer_format import COUNT
from fastchill.storage.netcdf import reading
from fastchill.storage.result_format import BATCH_FORMAT, VERSION
from fastchill.support.types import Array, PathLike, Record, Window

OWN_FILES = ("*.tile.nc", "*.part", ".*.part", "lock")


class Parts(ExitStack):
    """The folder ``OUTPUT.parts``, locked. Its files are named by a hash of all they depend on."""

    def __init__(self, output: PathLike) -> None:
        super().__init__()
        self._output, self._folder = output, Path(f"{os.path.realpath(output)}.parts")
        self.aside = self._folder / "output.part"
        self.earlier: dict[str, tuple[xr.Dataset, Record]] = {}
        self._numbers: dict[str, list[list[int]]] = {}

    def __enter__(self) -> "Parts":
        in_use = InputError(f"Another run is writing {self._output}; wait for it, or stop it.")
        self.callback(self._remove_if_empty)  # on Windows, only once the lock is released
        self.callback(acquired(output_folder(self._folder) / "lock", in_use).release)
        self.old_output = self.enter_context(ExitStack())
        with suppress(InputError), reading(self._output):  # any other file is simply replaced
            old = self.old_output.enter_context(
                xr.open_dataset(self._output, engine="h5netcdf", cache=False)
            )
            if (old.attrs.get("format"), old.attrs.get("format_version")) == (
                BATCH_FORMAT,
                VERSION,
            ):
                for place in np.argwhere(old.status.to_numpy() == 0):
                    pair = old.isel(dict(zip(old.status.dims, place, strict=True)))
                    record = json.loads(pair.record.item())
                    self.earlier[record["key"]] = pair, record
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
        if key in self.earlier:
            pair, record = self.earlier[key]
            count = record["attrs"][COUNT]
            part = pair.isel(dict(zip(pair.dx.dims, core, strict=True))).assign_attrs(
                {COUNT: count}
            )
            with reading(self._output):
                return blended_layers(core, [(core, part, range(max(count, 1)))], shape, layers)
        with ExitStack() as stack:
            numbers = self._numbers.get(key, [[0]] * len(cores))
            near = reaching(core, cores, shape)
            opened = [(at, stack.enter_context(self.tile(key, i)), numbers[i]) for i, at in near]
            return blended_layers(core, opened, shape, layers)

    def save(self, key: str, index: int, data: bytes) -> None:
        """Keep a tile."""
        with replacing(self._path(key, index)) as file:
            file.write(data)

    def clear(self, everything: bool = True) -> None:
        """Empty the folder, once the output holds all that it did, or if it holds nothing."""
        if everything or not any(self._folder.glob(OWN_FILES[0])):
            for path in [path for pattern in OWN_FILES for path in self._folder.glob(pattern)]:
                with suppress(OSError):
                    path.unlink()

    def _remove_if_empty(self) -> None:
        with suppress(OSError):
            self._folder.rmdir()
