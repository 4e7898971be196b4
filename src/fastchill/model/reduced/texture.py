"""Noise is not texture: slopes count only in directions in which both images share them.

Along straight bands the only slopes are the noise's. Each is tiny, but thousands of them would fix
the motion to a hundredth of a pixel. The two images' noises are independent, so in such a direction
their slopes are correlated no more than chance allows.
"""

import numpy as np
from scipy.ndimage import uniform_filter

from fastchill.model.knots import Knots
from fastchill.model.statistics import CERTAIN, belief, blurred
from fastchill.support.types import Array

BLUR = 1.0  # pixels: of ``first``, after which a square of twice that holds one independent slope
NARROWEST, WIDENING = 32, 3  # pixels across the smallest window, and the factor to the next
ROUNDING = 1e-4  # of the stronger direction's share: what interpolation alone leaves across it
# Of the warp's slopes a and those of ``first`` b: xx, yy, xy and yx of aa, bb and ab.
PRODUCTS = [(a + i, b + j) for a, b in ((0, 0), (2, 2), (0, 2)) for i, j in np.ndindex(2, 2)]


def _window_sums(knots: Knots, first: Array, slopes: Array, weight: Array) -> tuple[Array, Array]:
    """In each cell, the three tensors ``(3, 2, 2, ...)``, and the number of values."""
    total, count = np.zeros((len(PRODUCTS), *knots.cells)), np.zeros(knots.cells)
    for c, used in enumerate(weight > 0):
        planes = np.zeros((4, 1, *knots.window), np.float32)
        smooth, inside = blurred(first[c] * used, BLUR), blurred(used, BLUR) > 0.999
        planes[:2, 0], planes[2:, 0] = slopes[:, c], np.gradient(smooth)[::-1]
        beside = inside[2:, 1:-1] & inside[:-2, 1:-1] & inside[1:-1, 2:] & inside[1:-1, :-2]
        inside[1:-1, 1:-1] &= beside
        total += knots.sums(weight[c : c + 1] * inside, planes, PRODUCTS)[:, 0]
        ones = inside[None, None].astype(np.float32)
        count += knots.sums(ones[0], ones, [(0, -1)])[0, 0]
    return total.reshape(3, 2, 2, *knots.cells), count


def shared_part(knots: Knots, first: Array, slopes: Array, weight: Array) -> Array:
    """For each cell, the matrix ``(2, 2, ...)`` that keeps of a slope what is texture."""
    tensors, count = _window_sums(knots, first, slopes, weight)
    kept, sides = np.multiply.outer(np.eye(2), np.ones(knots.cells)), [NARROWEST]
    while sides[-1] < 2 * max(knots.window):
        sides.append(WIDENING * sides[-1])
    # The widest window has the last word, as it knows a direction best.
    for side in reversed(sides):
        size = max(side // knots.side, 1)
        near = uniform_filter(tensors, size, mode="constant", axes=(-2, -1))
        values = size**2 * uniform_filter(count, size, mode="constant") / (2 * BLUR) ** 2
        angle = np.arctan2(2 * near[0, 0, 1], near[0, 0, 0] - near[0, 1, 1]) / 2
        axes = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        own, other, shared = np.einsum("ei...,tij...,ej...->te...", axes, near, axes)
        shared[1] -= ROUNDING * np.abs(shared[0])
        score = shared * np.sqrt(np.abs(values) / np.maximum(np.abs(own * other), 1e-300))
        # Too few values, as between close gaps, cannot show that slopes are noise.
        share = np.where(values < 4 * CERTAIN**2, 1.0, belief(score))
        step = np.einsum("e...,ei...,ej...->ij...", np.sqrt(share), axes, axes)
        kept = np.einsum("ij...,jk...->ik...", kept, step)
    return kept


def only_texture(sums: Array, kept: Array) -> Array:
    """`KnotHessian`'s ``sums``, had each cell's slopes been multiplied by ``kept``."""
    out, tensor = sums.copy(), sums[[[0, 2], [2, 1]],]
    out[:3] = np.einsum("ij...,jkc...,lk...->ilc...", kept, tensor, kept)[[0, 1, 0], [0, 1, 1]]
    for start in (3, 5):
        out[start : start + 2] = np.einsum("ij...,jc...->ic...", kept, sums[start : start + 2])
    return out
