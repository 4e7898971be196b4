"""Producers' quirks. Each takes a field and the Dataset that holds it, and returns the field."""

from dataclasses import replace

import numpy as np
import xarray as xr

from fastchill.geo.axes import COLOUR
from fastchill.readers.field import Field


def abi_quality(item: Field, dataset: xr.Dataset) -> Field:
    """GOES ABI grades each pixel in ``DQF``."""
    quality = dataset.get("DQF")
    if quality is None or item.data.name == "DQF" or not set(quality.dims) <= set(item.data.dims):
        return item
    meanings = str(quality.attrs.get("flag_meanings", "")).split()
    # Radiance and imagery products have a second usable grade; derived ones have only "good".
    is_graded = not meanings or "conditionally_usable" in "".join(meanings[1:2])
    return replace(item, flags=(*item.flags, (quality, (0, 1) if is_graded else (0,))))


def era5_versions(item: Field, dataset: xr.Dataset) -> Field:
    """ERA5 and its early release ERA5T lie along ``expver``, each NaN where the other is not."""

    def merged(image: xr.DataArray) -> xr.DataArray:
        if "expver" not in image.dims:
            return image
        return image.max("expver") if image.size else image.isel(expver=0)

    return replace(item, steps=(*item.steps, merged), folded=(*item.folded, "expver"))


def grey_as_colour(item: Field, dataset: xr.Dataset) -> Field:
    """Grey stored as colour is one sighting, not three."""

    def single(image: xr.DataArray) -> xr.DataArray:
        if COLOUR in image.dims and np.array_equal(image.max(COLOUR), image.min(COLOUR), True):
            return image.isel({COLOUR: 0})
        return image

    return replace(item, steps=(*item.steps, single))


QUIRKS = (abi_quality, era5_versions, grey_as_colour)
