"""Detector stripes: an offset for each row and each column, the same in both images.

Their size is learned from what the two images share across the whole width of the scene, and is
zero unless that stands out from chance. Their values start from each line's mean, which holds some
of the moving pattern too. Once the motion is known, the residual tells the two apart.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from fastchill.model.observations import pixel_contrast
from fastchill.model.scene import Scene
from fastchill.model.transfer import as_matrix, spline_table
from fastchill.support.types import Array

CHANCE = 3.0  # standard errors
LEAST_STEP = 0.1  # of the residual
MOST_ACROSS = 256  # pixels of each line that are looked at


def _lines(images: Array, axis: int) -> Array:
    """A view whose rows are the lines that are counted along ``axis``."""
    return images if axis == 0 else images.swapaxes(-1, -2)


def _some(images: Array, axis: int) -> Array:
    lines = _lines(images, axis)
    return lines[..., :: -(-lines.shape[-1] // MOST_ACROSS)]


def _from_means(pair: Array) -> tuple[float, Array]:
    """The variance of the stripes along the rows of ``pair`` ``(2, h, w)``, and their values."""
    steps, none = np.diff(pair, axis=1), (0.0, np.zeros(0))
    seen, steps = np.isfinite(steps), np.nan_to_num(steps)
    totals, counts = (
        np.array([half.sum(axis=2) for half in np.array_split(a, 2, axis=2)]) for a in (steps, seen)
    )
    # A pattern has a part that is constant along a row, but not the same in each half and image.
    left, right = np.diff(totals / np.where(counts, counts, np.nan))
    if (products := (products := left * right[::-1])[np.isfinite(products)]).size < 8:
        return none
    if products.mean() <= CHANCE * products.std() * np.sqrt(2 / products.size):
        return none
    variance, counts = products.mean() / 6, counts.sum(axis=(0, 1))
    doubt = np.nanmean((left - right[::-1]) ** 2) / 12 + 1e-4 * variance
    difference = sparse.csr_array(sparse.diags([-1.0, 1.0], [0, 1], (len(counts), len(counts) + 1)))
    means = totals.sum(axis=(0, 1)) / np.maximum(counts, 1)
    prior = sparse.identity(len(counts) + 1) / variance
    return variance, _ridge(difference, counts / counts.max() / doubt, means, prior)


def _ridge(design: sparse.csr_array, weight: Array, data: Array, prior: sparse.csr_array) -> Array:
    weighted = design.T @ sparse.diags(weight)
    return np.asarray(spsolve(sparse.csc_array(weighted @ design + prior), weighted @ data))


class Stripes:
    """Finds the stripes of ``scene``, and takes them out of it."""

    def __init__(self, scene: Scene) -> None:
        self._scene, pair = scene, np.array(scene.with_gaps())
        self.found: dict[tuple[int, int], tuple[float, Array]] = {}
        for c, axis in np.ndindex(scene.channels, 2):
            variance, values = _from_means(_some(pair[:, c], axis))
            if variance:
                self.found[c, axis] = variance, values
                self._take(c, axis, values)

    def _take(self, c: int, axis: int, values: Array) -> None:
        scene = self._scene
        for stack in (scene.first, scene.unlit):
            _lines(stack[c], axis)[...] -= values[:, None] * _lines(scene.seen_first[c], axis)
        _lines(scene.second[c], axis)[...] -= values[:, None] * _lines(scene.seen_second[c], axis)
        scene.contrast = pixel_contrast(*scene.with_gaps())

    def refine(self, motion: Array, residual: Array, weight: Array) -> bool:
        """Take out what stripes explain of the ``residual``: warped ``second`` less ``first``.

        Returns whether that was enough to be worth it.
        """
        changed = False
        for (c, axis), (variance, values) in self.found.items():
            shift, left, trust = (
                _some(a, axis) for a in (motion[1 - axis], residual[c], weight[c])
            )
            lines, count = np.indices(shift.shape)[0].ravel(), len(shift) + 4
            at_lines, here, there = (
                as_matrix(*spline_table(np.clip(positions, 0, count - 5) + 2.0, count), count)
                for positions in (np.arange(len(shift)), lines, lines + shift.ravel())
            )
            prior = (at_lines.T @ at_lines + 1e-3 * sparse.identity(count)) / variance
            design, weights = there - here, trust.ravel()
            # The prior is on all of the stripes, so the step starts from none.
            old = _ridge(at_lines, np.ones(len(values)), values, 1e-9 * sparse.identity(count))
            new = at_lines @ _ridge(design, weights, left.ravel() + design @ old, prior)
            if np.mean((new - values) ** 2) * weights.mean() > LEAST_STEP**2:
                self._take(c, axis, new - values)
                values[...], changed = new, True
        return changed
