"""What shows through: a layer is cancelled by taking from each frame its neighbour, moved with it.

With ``W`` the warps of two superposed layers, ``(1 - W_a)(1 - W_b)`` leaves nothing of three frames
(Bergen and others, 1992). Cloud changes, so the second factor is ``1 - strength W_b``.
"""

from typing import NamedTuple

import numpy as np

from fastchill.kernels.landings import landed
from fastchill.model.reduced.pattern import MOST_HOLE, Pattern
from fastchill.model.scene import Scene
from fastchill.model.terms.base import Match
from fastchill.model.transfer import fill_gaps
from fastchill.support.types import Array

EVEN = 0.1  # by which two intervals may differ, in proportion, and still cancel


class Veil(NamedTuple):
    """A neighbouring pair of each pair, moved onto it with one layer."""

    first: Array
    seen: Array
    second: Pattern


class Veils:
    """Makes the `Veil` of any layer of a sequence."""

    def __init__(self, scene: Scene) -> None:
        earlier = fill_gaps(scene.embed(scene.first), scene.embed(scene.seen_first), float)
        self._scene, self._earlier = scene, Pattern(scene, earlier, scene.seen_first)

    def of(self, match: Match, hole: Array) -> Veil:
        """For the layer with that ``match`` of its own, which lands on so much of a ``hole``."""
        scene, timeline = self._scene, self._scene.timeline
        reverse = reversed_motions(match.motions)
        ways = (match.warped, hole), (self._earlier.values(reverse), self._earlier.hole(reverse))
        moved = [(values, own < MOST_HOLE) for values, own in ways]
        ahead, back = ([*map(timeline.by_pair, way)] for way in moved)
        first, second, *seen = (np.zeros(ahead[0].shape, kind) for kind in "ff??")
        order = np.argsort(timeline.starts)
        for pair, start in enumerate(timeline.starts):
            for way, begins in ((back, start - 1), (ahead, start)):  # the later one, if it can be
                both = order[max(begins, 0) : begins + 2]
                if len(both) == 2 and np.ptp(np.log(timeline.lengths[both])) < EVEN:
                    first[pair], second[pair] = way[0][both]
                    seen[0][pair], seen[1][pair] = way[1][both]
        first, second, *seen = (own.reshape(scene.first.shape) for own in (first, second, *seen))
        return Veil(first, seen[0], Pattern(scene, _continued(second, scene.grid), seen[1]))


def reversed_motions(motions: Array) -> Array:
    """Those that lead back from each pair's later frame."""
    return np.array([landed(back, back, back.shape[1:]) for back in -motions])


def _continued(images: Array, grid: tuple[int, int]) -> Array:
    """On the ``grid``, with each edge's values carried into its half of the margin."""
    (rows, columns), out = images.shape[1:], np.empty((len(images), *grid))
    below, beyond = (grid[0] + rows + 1) // 2, (grid[1] + columns + 1) // 2
    out[:, :rows, :columns] = images
    out[:, :rows, columns:beyond], out[:, :rows, beyond:] = images[..., -1:], images[..., :1]
    out[:, rows:below], out[:, below:] = out[:, rows - 1 : rows], out[:, :1]
    return out
