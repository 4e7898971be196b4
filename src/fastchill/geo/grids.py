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

GRID_TOLERANCE = 0.02  # of a pixel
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
            and name not in (*TEMPERATURES, *axes.IN_METRES)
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
            raise InputError(
                f"The grids differ: {name} has other values of {key[0]}, as when a sector or a "
                f"nest moves. {remedy}"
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
    """Raise unless two images share their grid, platform and band, where both state them."""
    check_same_grid(reference, other, name)
    ours, theirs = map(sensor_of, (reference, other))
    for key in ("platform", "band"):
        if key in ours and key in theirs and ours[key] != theirs[key]:
            raise InputError(
                f"The {key} of {name} is {theirs[key]}, not {ours[key]}. Their differences would "
                f"pass for motion; give images of one {key}."
            )


def sensor_of(image: xr.DataArray) -> Record:
    """What is known of the instrument: ``platform``, ``band`` and ``wavelength`` in micrometres."""
    return dict(image[SENSOR].attrs) if SENSOR in image.coords else {}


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
