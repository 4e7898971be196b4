"""Pointwise and stencil passes over stacks of fields."""

import numpy as np
from numba import njit, prange

from fastchill.kernels.policy import OPTIONS, helper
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


@njit(parallel=True, **OPTIONS)
def smooth(values: Array, taps: Array, out: Array) -> None:
    """Filter ``(h, w)`` values along both axes with symmetric ``taps``; beyond the edges lies 0."""
    (height, width), reach = values.shape, len(taps) // 2
    for row in prange(height):
        i, line = np.int64(row), np.zeros(width + 2 * reach, values.dtype)
        for source in range(max(i - reach, 0), min(i + reach + 1, height)):
            _add_multiple(taps[source - i + reach], values[source], line[reach : reach + width])
        for j in range(width):
            out[i, j] = 0.0
        for tap in range(len(taps)):
            _add_multiple(taps[tap], line[tap : tap + width], out[i])


@helper
def _add_multiple(factor: float, source: Array, target: Array) -> None:
    for j in range(len(target)):
        target[j] += factor * source[j]


@njit(parallel=True, **OPTIONS)
def divergence(motion: Array, along: float, across: float, out: Array) -> None:
    """The periodic divergence ``(H, W)`` between each four points, given the axes' weights."""
    height, width = out.shape
    for row in prange(height):
        i, sums, steps = np.int64(row), np.empty(width + 1), np.empty(width + 1)
        below, target = (i + 1) % height, out[i]
        a, b, c, d = motion[0, i], motion[0, below], motion[1, i], motion[1, below]
        for j in range(width):
            sums[j], steps[j] = along * (a[j] + b[j]), across * (d[j] - c[j])
        sums[width], steps[width] = sums[0], steps[0]
        for j in range(width):
            target[j] = sums[j + 1] - sums[j] + steps[j + 1] + steps[j]


@njit(parallel=True, **OPTIONS)
def add_divergence_adjoint(values: Array, along: float, across: float, out: Array) -> None:
    """Add the transpose of `divergence`, applied to ``values``, to ``out[:2]``."""
    height, width = values.shape
    for row in prange(height):
        i, sums, steps = np.int64(row), np.empty(width + 1), np.empty(width + 1)
        above, here, u, v = values[(i - 1) % height], values[i], out[0, i], out[1, i]
        for j in range(width):
            sums[j + 1], steps[j + 1] = along * (above[j] + here[j]), across * (above[j] - here[j])
        sums[0], steps[0] = sums[width], steps[width]
        for j in range(width):
            u[j] += sums[j] - sums[j + 1]
        for j in range(width):
            v[j] += steps[j] + steps[j + 1]
