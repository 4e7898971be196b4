"""The reduced posterior's data term, and its linearisation at a motion."""

import numpy as np

from fastchill.kernels import cells, prefilter, warp
from fastchill.model.reduced.knots import Knots
from fastchill.model.scene import Scene
from fastchill.model.terms.brightness import clipping, polynomials
from fastchill.support.types import Array

BESIDE_GAP = 0.15  # share of a filled value's error that the spline carries one pixel further
MOST_HOLE = 0.6  # values that land on more of a gap than this get no weight
PULLS = [(slope, 4) for slope in range(4)]


class Misfit:
    """``first`` against the warp of a fixed ``image`` ``(k, H, W)``: ``second``, cleaned.

    Attributes:
        motion: ``(2, H, W)``; only the window is kept up. The first of the pairs' ``motions``.
        planes: ``(6, k, h, w)``: the residual's slopes in dx, dy, the offset and the gain; the
            residual; and the warped image.
        hole: ``(k, h, w)``: how far each value lands on something not seen, from 0 to 1.
    """

    def __init__(self, scene: Scene, image: Array) -> None:
        self.scene, self.motions = scene, np.zeros((scene.timeline.count, 2, *scene.grid))
        self.motion, self._channels = self.motions[0], scene.timeline.channels(scene.channels)
        self.planes = np.empty((6, scene.channels, *scene.window))
        self.hole = np.empty(self.planes.shape[1:], np.float32)
        self.rows, self.columns = (polynomials(np.arange(n), n) for n in scene.window)
        self._limits = np.array(
            [*map(clipping, scene.unlit, scene.seen_first, scene.with_gaps()[1])]
        )
        unseen = ~scene.embed(scene.seen_second)
        beside = unseen | np.roll(unseen, 1, 1) | np.roll(unseen, -1, 1)
        beside |= np.roll(beside, 1, 2) | np.roll(beside, -1, 2)
        self._holes = np.maximum(unseen, np.float32(BESIDE_GAP) * beside)
        self._haloed = np.empty((scene.channels, scene.grid[0] + 3, scene.grid[1] + 3))
        self.use(image)

    def use(self, image: Array) -> None:
        """Warp another ``image`` from now on."""
        prefilter.prefilter(image, self._haloed)

    def move(self, knots: Knots, departure: Array, light: Array) -> None:
        """Linearise at that ``departure`` from the guess, under that ``light``."""
        scene, planes = self.scene, self.planes
        timeline = scene.timeline
        each = timeline.motions(departure), self.motions, timeline.lengths, self._channels
        for own, motion, length, channels in zip(*each, strict=True):
            knots.on_pixels(own, motion)
            if scene.guess is not None:
                scene.crop(motion)[...] += scene.crop(scene.guess)
            if timeline.count == 1:
                warp.warp(self._haloed, motion, planes[5], planes[:2])
                continue
            motion *= length
            slopes = np.empty(planes[:2, channels].shape)  # the kernel needs them side by side
            warp.warp(self._haloed[channels], motion, planes[5, channels], slopes)
            np.multiply(slopes, length, out=planes[:2, channels])
        along = self.rows.T @ light
        cells.relight(
            scene.unlit,
            scene.seen_first,
            self._limits,
            planes[5],
            along,
            self.columns,
            scene.first,
            planes[2:5],
        )

    def warped(self, motion: Array) -> Array:
        """Every channel's image under one ``motion``."""
        warp.warp(self._haloed, motion, out := np.empty(self.hole.shape), np.empty((2, *out.shape)))
        return out

    def usable(self) -> Array:
        """Find `hole`, and return the values that count."""
        for motion, channels in zip(self.motions, self._channels, strict=True):
            cells.at_landings(self._holes[channels], motion, self.hole[channels])
        return self.scene.seen_first & (self.hole < MOST_HOLE)
