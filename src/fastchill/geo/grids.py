"""An image's grid: its coordinates alone, and whether two images share it."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from fastchill.errors import InputError
from fastchill.geo import axes
from fastchill.support.types import Array

GRID_TOLERANCE = 0.02  # of a pixel


def is_mapping(variable: xr.DataArray) -> bool:
    """Whether ``variable`` describes a map projection."""
    keys = {"grid_mapping_name", "crs_wkt", "spatial_ref", "proj4", "proj_params"}
    return bool(keys & set(variable.attrs))


def bare_grid(image: xr.DataArray) -> xr.DataArray:
    """An empty image with the positions, level and grid mapping of ``image``."""
    grid = image.dims[-2:]
    kept = {
        name: c.variable
        for name, c in image.coords.items()
        if (set(c.dims) <= set(grid) and c.ndim and c.dtype.kind in "iuf")
        or (c.ndim == 0 and (is_mapping(c) or axes.role(c) == "level"))
    }
    return xr.DataArray(np.broadcast_to(np.nan, image.shape[-2:]), kept, grid)


def check_same_grid(reference: xr.DataArray, other: xr.DataArray, name: str) -> None:
    """Raise unless two images have one size and the same positions, where both give them."""
    grids = [image.encoding.get("grid_axes", image.dims[-2:]) for image in (reference, other)]
    sizes = [
        [im.sizes[axis] for axis in g] for im, g in zip((reference, other), grids, strict=True)
    ]
    remedy = "Put the images on one grid first."
    if sizes[0] != sizes[1]:
        raise InputError(
            f"The grids differ in shape: {name} is {sizes[1][0]} x {sizes[1][1]}, not "
            f"{sizes[0][0]} x {sizes[0][1]}. {remedy}"
        )
    ours, theirs = (_positions(im, g) for im, g in zip((reference, other), grids, strict=True))
    for key in ours.keys() & theirs.keys():
        a, b = ours[key], theirs[key]
        gap = (a - b + 180) % 360 - 180 if key[0] == "longitude" else a - b
        pixel = max(np.nanmedian(np.abs(np.diff(a, axis=axis))) for axis in range(a.ndim))
        if np.any(np.abs(gap) > GRID_TOLERANCE * pixel):
            raise InputError(f"The grids differ: {name} has other values of {key[0]}. {remedy}")


def _positions(
    image: xr.DataArray, grid: Sequence[Hashable]
) -> dict[tuple[str, tuple[int, ...]], Array]:
    return {
        (kind, tuple(sorted(map(grid.index, c.dims)))): np.asarray(
            c.transpose(*grid, missing_dims="ignore"), float
        )
        for c in image.coords.values()
        if c.ndim and set(c.dims) <= set(grid) and c.dtype.kind in "iuf"
        if (kind := axes.role(c)) in ("latitude", "longitude", "x", "y")
    }
