"""What shows through: a layer is cancelled by taking from each frame its neighbour, moved with it.

With ``W`` the warps of two superposed layers, ``(1 - W_a)(1 - W_b)`` leaves nothing of three frames
(Bergen and others, 1992). Cloud changes, so the second factor is ``1 - strength W_b``.
"""

from typing import NamedTuple

import numpy as np

from fastchill.kernels.formulas import pointwise
from fastchill.kernels.landings import landed
from fastchill.model.reduced.pattern import MOST_HOLE, Pattern
from fastchill.model.scene import Scene
from fastchill.model.transfer import fill_gaps
from fastchill.support.types import Array

EVEN = 0.1  # by which two intervals may differ, in proportion, and still cancel


class Veil(NamedTuple):
    """A neighbouring pair of each pair, moved onto it with one layer."""

    first: Array
    seen: Array
    second: Pattern

    def left_by(self, motions: Array) -> tuple[Array, Array]:
        """Its residual under another layer's ``motions``, and where it has one."""
        values = self.second.values(motions)
        pointwise(lambda a, b: a - b, values, self.first, out=values)
        return values, self.seen & (self.second.hole(motions) < MOST_HOLE)


class Veils:
    """Makes the `Veil` of any layer of a sequence, whose ``later`` frames are given."""

    def __init__(self, scene: Scene, later: Pattern) -> None:
        earlier = fill_gaps(scene.embed(scene.first), scene.embed(scene.seen_first), float)
        self._scene, self._patterns = scene, (later, Pattern(scene, earlier, scene.seen_first))

    def of(self, motions: Array) -> Veil:
        """For the layer with those ``motions``."""
        scene, timeline = self._scene, self._scene.timeline
        ways = zip(self._patterns, (motions, reversed_motions(motions)), strict=True)
        moved = [(p.values(m), p.hole(m) < MOST_HOLE) for p, m in ways]
        ahead, back = ([*map(timeline.by_pair, way)] for way in moved)
        frames, seen = (
            np.zeros((2, *ahead[0].shape), np.float32),
            np.zeros((2, *ahead[0].shape), bool),
        )
        order = np.argsort(timeline.starts)
        for pair, start in enumerate(timeline.starts):
            for way, begins in ((back, start - 1), (ahead, start)):  # the later one, if it can be
                both = order[max(begins, 0) : begins + 2]
                if len(both) == 2 and np.ptp(np.log(timeline.lengths[both])) < EVEN:
                    frames[:, pair], seen[:, pair] = way[0][both], way[1][both]
        (first, second), seen = (a.reshape(2, *scene.first.shape) for a in (frames, seen))
        return Veil(
            first, seen[0], Pattern(scene, _continued(second, scene.grid).astype(float), seen[1])
        )


def reversed_motions(motions: Array) -> Array:
    """Those that lead back from each pair's later frame."""
    return np.array([landed(back, back, back.shape[1:]) for back in -motions])


def _continued(images: Array, grid: tuple[int, int]) -> Array:
    """On the ``grid``, with each edge's values carried into its half of the margin."""
    for axis, whole in enumerate(grid, 1):
        size, at = images.shape[axis], np.arange(whole)
        images = images.take(np.where(2 * at < whole + size, np.minimum(at, size - 1), 0), axis)
    return images
