"""Pointwise and stencil passes over stacks of fields."""

import numpy as np
from numba import njit, prange

from fastchill.kernels.policy import OPTIONS
from fastchill.support.types import Array


@njit(parallel=True, **OPTIONS)
def centred_differences(images: Array, out: Array) -> None:
    """Periodic centred differences of ``(k, H, W)`` along columns and rows: ``(2, k, H, W)``."""
    channels, height, width = images.shape
    for row in prange(height):
        i = np.int64(row)
        above, below = (i - 1) % height, (i + 1) % height
        for c in range(channels):
            for j in range(width):
                right = j + 1 if j + 1 < width else 0
                out[0, c, i, j] = 0.5 * (images[c, i, right] - images[c, i, j - 1])
                out[1, c, i, j] = 0.5 * (images[c, below, j] - images[c, above, j])


@njit(parallel=True, **OPTIONS)
def direct_misfit(
    images: Array, seen: Array, precision: Array, weight: Array, gradient: Array, row_energy: Array
) -> None:
    """Add the misfit of the images' top-left corner to ``seen``: its gradient and row energies."""
    channels, height, width = seen.shape
    for i in prange(height):
        energy = 0.0
        for c in range(channels):
            level = precision[c]
            for j in range(width):
                residual = images[c, i, j] - seen[c, i, j]
                force = level * weight[c, i, j] * residual
                gradient[c, i, j] += force
                energy += force * residual
        row_energy[i] += 0.5 * energy


@njit(parallel=True, **OPTIONS)
def add_weighted(images: Array, precision: Array, weight: Array, out: Array) -> None:
    """`direct_misfit` linearised: add the weighted ``images`` to the corner of ``out``."""
    channels, height, width = weight.shape
    for i in prange(height):
        for c in range(channels):
            level = precision[c]
            for j in range(width):
                out[c, i, j] += level * weight[c, i, j] * images[c, i, j]
