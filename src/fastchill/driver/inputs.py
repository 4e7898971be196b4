"""Whatever `estimate` is given, as two stacks and their geometry."""

import numpy as np
import xarray as xr

from fastchill.errors import InputError
from fastchill.geo import axes
from fastchill.geo.geometry import Geometry
from fastchill.model.observations import as_stacks
from fastchill.readers.discovery import is_path
from fastchill.readers.pairs import labelled_image, read
from fastchill.support.limits import check_fits
from fastchill.support.types import Array, Interval, PixelSize, Source


def located_stacks(
    first: Source, second: Source, interval: Interval, pixel_size: PixelSize
) -> tuple[Array, Array, Geometry]:
    """Two stacks as from `as_stacks`, with nothing seen off the Earth, and where they lie."""
    if second is None and not (is_path(first) or _is_labelled(first)):
        raise InputError("second is missing; give two images, or labelled data with a time axis.")
    if second is None or (is_path(first) and is_path(second)):
        first, second = read(*(one for one in (first, second) if one is not None))
    elif _is_labelled(first) or _is_labelled(second):
        first, second = (
            labelled_image(one) if _is_labelled(one) else one for one in (first, second)
        )
    elif len(shape := getattr(first, "shape", ())) in (2, 3):
        check_fits(*(1, *shape)[-3:])
    stacks = as_stacks(first, second)
    empty = xr.DataArray(np.broadcast_to(np.nan, stacks[0].shape[1:]), dims=("y", "x"))
    labels = [one if isinstance(one, xr.DataArray) else empty for one in (first, second)]
    geometry = Geometry.of(labels[0], labels[1], interval, pixel_size)
    if geometry.off_earth.all():
        raise InputError("No pixel of this grid lies on the Earth; check its grid mapping or crop.")
    for stack in stacks:
        stack[:, geometry.off_earth] = np.nan
    return *stacks, geometry


def _is_labelled(images: Source) -> bool:
    if isinstance(images, xr.DataArray):  # the others get the errors of plain arrays
        return images.dtype.kind in "biuf" and axes.grid_axes(images) is not None
    return isinstance(images, xr.Dataset)
