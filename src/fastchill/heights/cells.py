"""Squares of pixels, each of which has one probability over pressure."""

import numpy as np

from fastchill.model.separable import between, box_sums
from fastchill.model.statistics import blurred
from fastchill.support.types import Array

SIDE = 8  # pixels
TINY = 1e-30


def shape_of(pixels: tuple[int, ...]) -> tuple[int, ...]:
    """The cells that cover so many ``pixels``."""
    return tuple(-(-size // SIDE) for size in pixels)


def totals(planes: Array) -> Array:
    """The sum over each cell."""
    each = box_sums(planes.shape[-2:], SIDE)(planes.reshape(-1, *planes.shape[-2:]).astype("f4"))
    return each.reshape(*planes.shape[:-2], *each.shape[-2:])


def means(planes: Array, weight: Array, *widths: float) -> list[Array]:
    """On the cells: those of pixels by their ``weight``, within each width in cells; or NaN."""
    sums, mass = totals(weight * np.nan_to_num(planes)), totals(weight)
    with np.errstate(invalid="ignore"):
        return [blurred(sums, width) / blurred(mass, width) for width in widths]


def columns_at(columns: Array, stride: float, shape: tuple[int, ...]) -> Array:
    """The ``columns`` of every ``stride``-th pixel, at the cells of that ``shape``."""
    rows, across = (
        np.minimum((SIDE * np.arange(count) + (SIDE + stride) // 2) // stride, most - 1).astype(int)
        for count, most in zip(shape, columns.shape, strict=False)
    )
    return columns if columns.shape[:2] == (1, 1) else columns[rows[:, None], across]


def on_pixels(values: Array, shape: tuple[int, ...]) -> Array:
    """Linearly between the cells' centres."""
    centres = [np.arange(0, size, SIDE) + (SIDE - 1) / 2 for size in shape]
    return between(values.astype(np.float32), centres, shape, order=2)


def repeated(values: Array, shape: tuple[int, ...]) -> Array:
    """Each pixel gets its cell's."""
    return values.repeat(SIDE, 0).repeat(SIDE, 1)[: shape[0], : shape[1]]


def normalised(odds: Array) -> Array:
    """With a sum of 1 over the first axis."""
    return odds / (odds.sum(axis=0) + TINY)
