"""An image's grid: its coordinates alone, and whether two images share it."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from fastchill.errors import InputError
from fastchill.geo import axes
from fastchill.geo.axes import SENSOR, TEMPERATURES
from fastchill.geo.geolocation import apart, earth_metric
from fastchill.geo.projection import Unplaced, is_mapping, mapping_of, projected_positions
from fastchill.support.types import Array, Record

GRID_TOLERANCE, COMPARED = 0.02, 256  # of a pixel; positions along each side
WAVELENGTHS = "wavelengths"  # in a sensor's record: each thermal channel's, and 0 for the others


def bare_grid(image: xr.DataArray) -> xr.DataArray:
    """An empty image with the positions, level and grid mapping of ``image``."""
    grid = image.dims[-2:]
    kept = {
        name: c.variable
        for name, c in image.coords.items()
        if (
            set(c.dims) <= set(grid)
            and c.ndim
            and c.dtype.kind in "iuf"
            and name not in (*TEMPERATURES, *axes.IN_METRES, *axes.INDICES)
        )
        or (c.ndim == 0 and (is_mapping(c) or axes.role(c) == "level"))
    }
    return xr.DataArray(np.broadcast_to(np.nan, image.shape[-2:]), kept, grid)


def check_same_grid(reference: xr.DataArray, other: xr.DataArray, name: str) -> None:
    """Raise unless two images have one size and the same positions, where both give them."""
    grids = [image.encoding.get("grid_axes", image.dims[-2:]) for image in (reference, other)]
    sizes = [
        [im.sizes[axis] for axis in g] for im, g in zip((reference, other), grids, strict=True)
    ]
    remedy = "Put the images on one grid first, as with gdalwarp or Satpy's resample."
    if sizes[0] != sizes[1]:
        raise InputError(
            f"The grids differ in shape: {name} is {sizes[1][0]} x {sizes[1][1]}, not "
            f"{sizes[0][0]} x {sizes[0][1]}. {remedy}"
        )
    ours, theirs = (_positions(im, g) for im, g in zip((reference, other), grids, strict=True))
    for key in ours.keys() & theirs.keys():
        a, b = ours[key], theirs[key]
        gap = (a - b + 180) % 360 - 180 if key[0] == "longitude" else a - b
        strides = _strides(sizes[0]) if a.ndim == 2 else [1]
        pixel = max(np.nanmedian(np.abs(np.diff(a, axis=n))) / s for n, s in enumerate(strides))
        if np.any(np.abs(gap) > GRID_TOLERANCE * pixel):
            raise InputError(
                f"The grids differ: {name} has other values of {key[0]}, as when a sector, a "
                f"nest or a footprint moves. {remedy}"
            )
    if _projections_differ(reference, other, grids):
        raise InputError(
            f"The grids differ: {name} has another projection, as from another satellite. {remedy}"
        )


def _projections_differ(one: xr.DataArray, other: xr.DataArray, grids: list[Any]) -> bool:
    mappings = [m for m in map(mapping_of, (one, other)) if m is not None]
    if len(mappings) < 2 or mappings[0].variable.identical(mappings[1].variable):
        return False
    places = []
    for image, grid in zip((one, other), grids, strict=True):
        some = image.isel({axis: slice(None, None, -(-image.sizes[axis] // 9)) for axis in grid})
        some = some.isel(dict.fromkeys(set(some.dims) - set(grid), 0)).transpose(*grid)
        with suppress(Unplaced):
            places.append(projected_positions(some))
    if len(places) < 2 or places[0] is None or places[1] is None:
        return len(places) == 1
    pixel = np.linalg.norm(earth_metric(*places[0]), axis=(0, 1)) * 9 / max(one.shape[-2:])
    return apart(places[0], places[1]) > np.nanmin(pixel, initial=1e3) / 10


def check_comparable(reference: xr.DataArray, other: xr.DataArray, name: str) -> None:
    """Raise unless two images share their grid, platform, band and level, where both state them."""
    check_same_grid(reference, other, name)
    check_alike(reference, other, name)


def check_alike(reference: xr.DataArray, other: xr.DataArray, name: str) -> None:
    """The same, but for the grid."""
    ours, theirs = (sensor_of(own) | _level_of(own) for own in (reference, other))
    for key in ("platform", "band", "level"):
        if key in ours and key in theirs and ours[key] != theirs[key]:
            raise InputError(
                f"The {key} of {name} is {theirs[key]}, not {ours[key]}. Their differences would "
                f"pass for motion; give images of one {key}."
            )


def _level_of(image: xr.DataArray) -> Record:
    for own in image.coords.values():
        if own.ndim == 0 and own.dtype.kind in "iuf" and axes.role(own) == "level":
            pascals = axes.pascals(own)
            return {
                "level": f"{float(own) * pascals / 100:.5g} hPa" if pascals else f"{float(own):.5g}"
            }
    return {}


def sensor_of(image: xr.DataArray) -> Record:
    """What is known of the instrument: ``platform``, ``band`` and ``wavelength`` in micrometres."""
    return dict(image[SENSOR].attrs) if SENSOR in image.coords else {}


def _strides(sizes: Sequence[int]) -> list[int]:
    return [-(-size // COMPARED) for size in sizes]


def _positions(
    image: xr.DataArray, grid: Sequence[Hashable]
) -> dict[tuple[str, tuple[int, ...]], Array]:
    """Those that vary both ways are taken at some `_strides` only."""
    strides = _strides([image.sizes[axis] for axis in grid])
    some = {axis: slice(None, None, step) for axis, step in zip(grid, strides, strict=True)}
    return {
        (kind, tuple(sorted(map(grid.index, c.dims)))): np.asarray(
            c.variable.isel(some).transpose(*grid) if c.ndim == 2 else c, float
        )
        for c in image.coords.values()
        if c.ndim and set(c.dims) <= set(grid) and c.dtype.kind in "iuf"
        if (kind := axes.role(c)) in ("latitude", "longitude", "x", "y")
    }
