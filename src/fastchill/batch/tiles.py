"""Cutting a scene into overlapping tiles, and blending what they find."""

from collections.abc import Sequence
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
import xarray as xr

from fastchill.support.types import Array, Window

BLEND = 16  # pixels on each side of a border, over which one tile fades into the next
CONTEXT = 24  # pixels beyond those, which a tile sees but does not speak for
SMALLEST_TILE = 2 * BLEND
# These go with the flags of the pixel's own tile. No cloud lies halfway between two tiles' heights.
UNBLENDED = ("presence", "air_pressure", "tracer_temperature", "tracer_height")


class Extent(NamedTuple):
    """A scene's size. If it ``wraps`` around the globe, windows may run past its sides."""

    height: int
    width: int
    wraps: bool = False


class Layout(NamedTuple):
    """A scene's ``grid``, and how it is cut."""

    grid: xr.DataArray
    cores: list[Window]
    extent: Extent


def cores(shape: Sequence[int], tile: int | None) -> list[Window]:
    """Equal parts of at most ``tile`` pixels a side, row by row. They do not overlap."""
    axes = []
    for size in shape:
        count = 1 if tile is None else -(-size // tile)
        axes.append(
            [slice(*ends) for ends in pairwise(size * i // count for i in range(count + 1))]
        )
    return list(product(axes[0], axes[1]))


def widened(core: Window, by: int, shape: Extent) -> Window:
    """``core`` and ``by`` more pixels on each side, within the scene."""
    rows, columns = (
        slice(max(part.start - by, 0), min(part.stop + by, size))
        for part, size in zip(core, shape[:2], strict=True)
    )
    return rows, slice(core[1].start - by, core[1].stop + by) if shape.wraps else columns


def reaching(target: Window, cores: Sequence[Window], shape: Extent) -> list[tuple[int, Window]]:
    """The tiles that blend into ``target``: their indices, and their cores as seen from it."""
    turns = (-shape.width, 0, shape.width) if shape.wraps else (0,)
    moved = [
        (i, (rows, slice(c.start + turn, c.stop + turn)))
        for i, (rows, c) in enumerate(cores)
        for turn in turns
    ]
    return [(i, core) for i, core in moved if overlap(widened(core, BLEND, shape), target)]


def within(part: Window, frame: Window) -> Window:
    """What ``part`` has in common with ``frame``, counted from the corner of ``frame``."""
    rows, columns = (
        slice(max(p.start - f.start, 0), max(min(p.stop, f.stop) - f.start, 0))
        for p, f in zip(part, frame, strict=True)
    )
    return rows, columns


def overlap(one: Window, other: Window) -> bool:
    """Whether two windows share a pixel."""
    return all(a.start < b.stop and b.start < a.stop for a, b in zip(one, other, strict=True))


def _fade(core: Window, target: Window) -> Array:
    """A weight on ``target`` that is 1 well inside ``core`` and 0 well outside."""
    ramps = []
    for own, part in zip(core, target, strict=True):
        at = np.arange(part.start, part.stop) + 0.5
        inside = np.minimum(at - own.start, own.stop - at)
        ramps.append(np.sin(np.pi / 4 * np.clip(1 + inside / BLEND, 0, 2)) ** 2)
    return np.outer(ramps[0], ramps[1])


def blended(
    target: Window, parts: Sequence[tuple[Window, xr.Dataset]], shape: Extent, alike: float = np.inf
) -> dict[str, Array]:
    """Each gridded variable on the core ``target``, from the tiles that reach it.

    Neighbours saw the same pixels, so their errors are not independent: error bars are averaged
    like the vectors, and do not shrink. A tile that is less sure counts for less. One whose
    motion is further than ``alike`` from that of the ``target``'s own tile follows another layer.
    """
    size = tuple(part.stop - part.start for part in target)
    totals: dict[str, Array] = {}
    weights: dict[str, Array] = {}
    own, inside = (
        next(tile for core, tile in parts if core == target),
        within(target, widened(target, BLEND, shape)),
    )
    for core, tile in parts:
        reach = widened(core, BLEND, shape)
        source, place = within(target, reach), within(reach, target)
        fade = _fade(core, target)[place]
        if "expected_error" in tile:
            fade = fade / tile.expected_error[source].to_numpy()
        if alike < np.inf:
            apart = (
                tile[n][source].to_numpy() - own[n][inside].to_numpy()[place] for n in ("dx", "dy")
            )
            fade = fade * ~(np.hypot(*apart) > alike)
        if "presence" in tile:
            fade = fade * (tile.presence[source].to_numpy() + 0.01)
        for name, variable in gridded(tile).items():
            values = variable[..., *source].to_numpy()
            total = totals.setdefault(name, np.zeros((*values.shape[:-2], *size), values.dtype))
            if values.dtype.kind == "f" and name not in UNBLENDED:
                weight = np.nan_to_num(fade) * np.isfinite(values)
                total[..., *place] += weight * np.nan_to_num(values)
                weights.setdefault(name, np.zeros(total.shape))[..., *place] += weight
            elif core == target:
                total[...] = values
    for name, weight in weights.items():
        totals[name] /= np.where(weight > 0, weight, np.nan)
    return totals


def gridded(dataset: xr.Dataset) -> dict[str, xr.DataArray]:
    """The variables of a result that have a value at each pixel."""
    return {
        str(name): variable for name, variable in dataset.data_vars.items() if variable.ndim > 1
    }
