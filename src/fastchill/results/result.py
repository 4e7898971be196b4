"""What `fastchill.estimate` returns: the findings, and the ways to hand them on."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from fastchill.errors import InputError
from fastchill.kernels.policy import granted
from fastchill.outputs.export import export_vectors
from fastchill.results.dataset import checked, fields_from, to_dataset, write_dataset
from fastchill.results.findings import Findings
from fastchill.settings import USUAL_SPACING
from fastchill.storage.netcdf import is_hdf5, reading
from fastchill.storage.result_format import BATCH_FORMAT, pair_in
from fastchill.support import bands
from fastchill.support.holding import run_settings
from fastchill.support.types import PathLike, Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(Findings):
    __doc__ = Findings.__doc__

    def to_xarray(self) -> xr.Dataset:
        """Everything but the samples, as the dataset that `save` rounds and writes."""
        # Not `kernel_threads`: a process that only loads results must stay free to fork.
        with run_settings(), bands.shared_by(granted(self._threads)):
            return to_dataset(self)

    def save(self, path: PathLike) -> None:
        """Write a netCDF file. An earlier file is replaced only once the new one is whole."""
        write_dataset(path, self.to_xarray(), granted(self._threads))

    def plot(self, path: PathLike | None = None, *, barbs: bool = False) -> "Figure":
        """Draw the vectors over the image, the error map and the gaps; save them if ``path``."""
        from fastchill.outputs.plot import plot_result  # Matplotlib is slow to import

        return plot_result(self.to_xarray(), path, barbs)

    def export(
        self,
        path: PathLike,
        *,
        spacing: int = USUAL_SPACING,
        max_error: float | None = None,
        usable: bool = False,
        centre: int | None = None,
    ) -> int:
        """Write vectors as ``.csv``, ``.bufr`` or ``.flo``, and return their number.

        Each square of ``spacing`` pixels gives the vector nearest its centre. Those whose
        error is above ``max_error`` are left out; it is in m/s where there are winds, and in pixels
        otherwise. With ``usable``, and always in BUFR, so are those that ``quality_flag`` marks.
        BUFR is thinned by the errors' correlation length unless ``spacing`` is given, and names the
        originating ``centre`` by its WMO number.
        """
        planes = to_dataset(self, with_images=False)
        return export_vectors([planes], path, spacing, max_error, usable, centre)


def load(path: PathLike, time: int | None = None, level: int | None = None) -> Result:
    """Read a file that `Result.save` or ``fastchill run`` wrote, or one pair of a batch.

    ``time`` and ``level`` are that pair's indices; either may be left out if there is no choice.

    Raises:
        InputError: It is no such file, or it is damaged.
    """
    with _opened(path) as dataset:
        if dataset.attrs.get("format") == BATCH_FORMAT:
            dataset = _one_pair(dataset, time, level, str(path))
        return Result(**fields_from(dataset, str(path)))


def stored_pairs(path: PathLike, time: int | None, level: int | None) -> Iterator[xr.Dataset]:
    """The unread Datasets that `load` would take; an index left out stands for every pair done."""
    with _opened(path) as dataset:
        if dataset.attrs.get("format") != BATCH_FORMAT:
            yield checked(dataset, str(path))
            return
        done, asked = np.argwhere(dataset.status.to_numpy() == 0).tolist(), (time, level)
        places = [p for p in done if all(a in (None, b) for a, b in zip(asked, p, strict=False))]
        for place in [(*place, None) for place in places] or [asked]:
            yield checked(_one_pair(dataset, place[0], place[1], str(path)), str(path))


@contextmanager
def _opened(path: PathLike) -> Iterator[xr.Dataset]:
    with reading(path):
        options: Record = {"engine": "h5netcdf", "phony_dims": "sort"}
        with xr.open_dataset(path, **options) if is_hdf5(path) else xr.Dataset() as dataset:
            yield dataset


def _one_pair(batch: xr.Dataset, time: int | None, level: int | None, origin: str) -> xr.Dataset:
    place = {}
    for axis, index in zip(batch.status.dims, (time, level), strict=False):
        size = batch.sizes[axis]
        if (index is None and size > 1) or not 0 <= (index or 0) < size:
            raise InputError(
                f"{origin} is a batch with {size} values of {axis}; choose an index from 0 to "
                f"{size - 1} with {'--time' if axis == 'time' else '--level'}."
            )
        place[axis] = index or 0
    record = json.loads(batch.record.isel(place).item())
    if batch.status.isel(place) != 0:
        raise InputError(f"That pair of {origin} is missing: {record['message']}")
    return pair_in(batch, [*place.values()], record)
