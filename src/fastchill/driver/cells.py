"""Squares of pixels, for what is judged over a tracer's neighbourhood."""

import numpy as np
from scipy.ndimage import gaussian_filter

from fastchill.model.separable import between, box_sums
from fastchill.model.statistics import blurred
from fastchill.support.types import Array

SIDE = 8  # pixels
TRACER, REGION = 1.0, 4.0  # cells: the widths of two Gaussians


def totals(plane: Array) -> Array:
    """The sum over each cell."""
    return box_sums(plane.shape, SIDE)(plane)


def pooled(plane: Array) -> Array:
    """The sum around each cell, over a tracer."""
    return blurred(totals(plane), TRACER).astype(float)


def warm_end(kelvin: Array, weight: Array, planes: list[Array], sign: int = 1) -> list[Array]:
    """The means of ``planes`` over the warmest part of each cell's region; or over the coldest."""
    mass = totals(weight) + 1e-9
    warmth, *means = (totals(weight * np.nan_to_num(own)) / mass for own in (kelvin, *planes))
    # These weights span more than single precision does.
    lean = mass * np.exp(sign * np.clip(warmth - 250, -100, 100) / 2) * (mass > 0.05 * SIDE**2)
    parts = lean, *(lean * own for own in means)
    total, *sums = (gaussian_filter(own, REGION, truncate=2.5) for own in parts)
    return [own / np.where(total > 0, total, np.nan) for own in sums]


def columns_at(columns: Array, stride: int, shape: tuple[int, ...]) -> Array:
    """The ``columns`` of every ``stride``-th pixel, at the cells of that ``shape``."""
    rows, across = (
        np.minimum((SIDE * np.arange(count) + (SIDE + stride) // 2) // stride, most - 1)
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
