"""A stack of images with gaps, ready to be moved."""

import numpy as np

from fastchill.kernels import prefilter
from fastchill.kernels.formulas import pointwise, single
from fastchill.kernels.landings import NO_SLOPES, interpolate, landed
from fastchill.model.scene import Scene
from fastchill.support.types import Array

BESIDE_GAP = 0.15  # share of a filled value's error that the spline carries one pixel further
MOST_HOLE = 0.6  # values that land on more of a gap than this get no weight


class Pattern:
    """An ``image`` ``(k, H, W)`` on the grid of ``scene``, which is filled where not ``seen``.

    ``motions`` are ``(pair, 2, H, W)``, each over its pair's own interval. They may be those of the
    leading pairs alone.
    """

    def __init__(self, scene: Scene, image: Array, seen: Array) -> None:
        self._timeline, self._window = scene.timeline, scene.window
        self._channels, by_pair = scene.timeline.channels(scene.channels), scene.timeline.by_pair
        # Bands mostly have the same gaps, which then need to be moved only once.
        is_shared = (by_pair(seen)[:, 1:] == by_pair(seen)[:, :1]).all()
        unseen = ~scene.embed(by_pair(seen)[:, 0] if is_shared else seen)
        beside = unseen | np.roll(unseen, 1, 1) | np.roll(unseen, -1, 1)
        beside |= np.roll(beside, 1, 2) | np.roll(beside, -1, 2)
        self._holes = by_pair(pointwise(lambda a, b: np.maximum(a, BESIDE_GAP * b), unseen, beside))
        haloed = np.empty((scene.channels, scene.grid[0] + 3, scene.grid[1] + 3))
        prefilter.prefilter(image, haloed)
        self._coefficients = single(haloed[:, 1:-2, 1:-2])

    def _planes(self, motions: Array, *lead: int) -> Array:
        return np.empty((*lead, self._channels[len(motions) - 1].stop, *self._window), np.float32)

    def write(self, motions: Array, values: Array, slopes: Array) -> None:
        """The moved ``values`` ``(k, h, w)``, and their ``slopes`` in the motion per interval."""
        each = zip(single(motions), self._timeline.lengths, self._channels, strict=False)
        for motion, length, c in each:
            interpolate(self._coefficients[c], motion, 3, values[c], slopes, c.start, length)

    def moved(self, motions: Array) -> tuple[Array, Array]:
        """What `write` writes."""
        values, slopes = self._planes(motions), self._planes(motions, 2)
        self.write(motions, values, slopes)
        return values, slopes

    def values(self, motions: Array) -> Array:
        """Those alone."""
        self.write(motions, values := self._planes(motions), NO_SLOPES)
        return values

    def hole(self, motions: Array) -> Array:
        """How far each value lands on something not seen, from 0 to 1."""
        hole = self._planes(motions)
        for motion, holes, c in zip(single(motions), self._holes, self._channels, strict=False):
            landed(holes, motion, self._window, (own := hole[c])[: len(holes)])
            own[len(holes) :] = own[0]
        return hole
