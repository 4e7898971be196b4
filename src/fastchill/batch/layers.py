"""Giving a layer one number in all of a scene's tiles."""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment

from fastchill.batch.tiles import BLEND, Extent, blended, gridded, reaching, widened, within
from fastchill.settings import GROUND, MOST_LAYERS
from fastchill.storage.layer_format import (
    DOMINANT,
    PREFIX,
    absent,
    is_layered,
    layers_in,
    own_planes,
    whole,
)
from fastchill.support.types import Array, Window

ALIKE, ROUGHLY_ALIKE = 1.0, 3.0  # pixels between one layer's motions: at a place, and on average
# Scores of a match, where one along a whole seam has 1: of like mean motions, and of a new number.
ROUGH_MATCH, NEW_NUMBER = 0.01, 0.005


def numbered(
    cores: Sequence[Window], shape: Extent, tile: Callable[[int], xr.Dataset]
) -> list[list[int]]:
    """For each ``tile``, the scene's number of each of its layers, the highest first.

    Tiles overlap. A layer takes the number of the neighbours' layer that moves with it there.
    """
    numbers: list[list[int]] = []
    totals, precedes = np.zeros((MOST_LAYERS, 3)), np.zeros((MOST_LAYERS, MOST_LAYERS))
    for index, core in enumerate(cores):
        reach = widened(core, BLEND, shape)
        with tile(index) as dataset:
            own = _planes(dataset, (slice(None), slice(None)))
        weights = own[:, 2].mean(axis=(1, 2))
        sums = np.column_stack([np.mean(own[:, :2] * own[:, 2:], axis=(2, 3)), weights])
        means, known = (a[:, :2] / (a[:, 2:] + 1e-12) for a in (sums, totals))
        apart = np.linalg.norm(means[:, None] - known, axis=2) / ROUGHLY_ALIKE
        scores = np.where(
            totals[:, 2] > 0, ROUGH_MATCH / (1 + apart**2), NEW_NUMBER * (weights[:, None] > 0)
        )
        for other, place in reaching(reach, cores[:index], shape):
            beside = widened(place, BLEND, shape)
            with tile(other) as dataset:
                theirs = _planes(dataset, within(reach, beside))
            scores[:, numbers[other]] += _agreement(own[..., *within(beside, reach)], theirs)
        found = linear_sum_assignment(scores - 1e-9 * np.arange(MOST_LAYERS), maximize=True)[1]
        totals[found] += sums
        precedes[np.ix_(found, found)] += np.triu(np.minimum.outer(weights, weights) + 1e-9, 1)
        numbers.append(found.tolist())
    order = sorted(set().union(*numbers), key=lambda n: precedes[:, n].sum() - precedes[n].sum())
    return [[order.index(number) for number in own] for own in numbers]


def _planes(tile: xr.Dataset, part: Window) -> Array:
    """``(layer, 3, h, w)``: the motion, and the presence."""
    names = ("dx", "dy", "presence")
    return np.nan_to_num([[layer[name][part] for name in names] for layer in layers_in(tile)])


def _agreement(own: Array, theirs: Array) -> Array:
    """For each two layers, the share of the overlap in which both are seen to move alike."""
    squares = np.sum((own[:, None, :2] - theirs[:, :2]) ** 2, axis=2)
    shares = own[:, None, 2] * theirs[:, 2] * np.exp(-squares / (2 * ALIKE**2))
    return np.asarray(shares.mean(axis=(2, 3)))


def blended_layers(
    target: Window,
    parts: Sequence[tuple[Window, xr.Dataset, Sequence[int]]],
    shape: Extent,
    count: int,
) -> dict[str, Array]:
    """As `blended`, for tiles with their layers' numbers, and with ``count`` layers."""
    is_split = any(is_layered(tile) for _, tile, _ in parts)

    def joined(datasets: Sequence[xr.Dataset]) -> dict[str, Array]:
        if len(parts) == 1:
            return {name: values.to_numpy() for name, values in gridded(datasets[0]).items()}
        each = [(core, dataset) for (core, *_), dataset in zip(parts, datasets, strict=True)]
        return blended(target, each, shape, ALIKE if is_split else np.inf)

    out = joined([whole(tile) for _, tile, _ in parts])
    if not count:
        return out
    found = [dict(zip(numbers, layers_in(tile), strict=True)) for _, tile, numbers in parts]
    found = [{n: layer[own_planes(layer)] for n, layer in own.items()} for own in found]
    layers = [
        joined([own[n] if n in own else absent(next(iter(own.values()))) for own in found])
        for n in range(count)
    ]
    out |= {PREFIX + name: np.array([layer[name] for layer in layers]) for name in layers[0]}
    tile, numbers = next(part[1:] for part in parts if part[0] == target)
    inside = within(target, widened(target, BLEND, shape)) if len(parts) > 1 else ()
    own = tile[DOMINANT].to_numpy()[inside] if is_layered(tile) else np.zeros(out["dx"].shape, int)
    return out | {DOMINANT: np.array([*numbers, GROUND], np.int8)[own]}
