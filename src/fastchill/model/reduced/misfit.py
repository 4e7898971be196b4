"""The reduced posterior's data term, and its linearisation at a motion."""

import numpy as np

from fastchill.kernels import cells, prefilter, warp
from fastchill.model.knots import Knots
from fastchill.model.scene import Scene
from fastchill.model.terms.base import Match
from fastchill.model.terms.brightness import clipping, polynomials
from fastchill.support.types import Array

BESIDE_GAP = 0.15  # share of a filled value's error that the spline carries one pixel further
MOST_HOLE = 0.6  # values that land on more of a gap than this get no weight


class Misfit:
    """``first`` against the warp of a fixed ``image`` ``(k, H, W)``: ``second``, cleaned."""

    def __init__(self, scene: Scene, image: Array) -> None:
        self._scene, self._channels = scene, scene.timeline.channels(scene.channels)
        self._rows, self._columns = (polynomials(np.arange(n), n) for n in scene.window)
        each = scene.first, scene.seen_first, scene.with_gaps()[1]
        self._limits = np.array([*map(clipping, *each)])
        unseen = ~scene.embed(scene.seen_second)
        beside = unseen | np.roll(unseen, 1, 1) | np.roll(unseen, -1, 1)
        beside |= np.roll(beside, 1, 2) | np.roll(beside, -1, 2)
        self._holes = np.maximum(unseen, np.float32(BESIDE_GAP) * beside)
        self._haloed = np.empty((scene.channels, scene.grid[0] + 3, scene.grid[1] + 3))
        prefilter.prefilter(image, self._haloed)

    def match(self, knots: Knots, departure: Array, light: Array) -> Match:
        """How the images match at a state's ``departure`` from the guess, under that ``light``."""
        scene, timeline = self._scene, self._scene.timeline
        (layer,) = departure  # how several layers make one image is not modelled
        motions = np.zeros((timeline.count, 2, *scene.grid))
        planes, first = np.empty((6, *scene.first.shape)), np.empty(scene.first.shape)
        match = Match(motions, planes[:4], residual=planes[4], warped=planes[5], first=first)
        each = timeline.motions(layer), motions, timeline.lengths, self._channels
        for own, motion, length, channels in zip(*each, strict=True):
            knots.on_pixels(own, motion)
            if scene.guess is not None:
                scene.crop(motion)[...] += scene.crop(scene.guess)
            if timeline.count == 1:
                warp.warp(self._haloed, motion, match.warped, match.gradient)
                continue
            motion *= length
            slopes = np.empty(match.gradient[:, channels].shape)  # the kernel needs them adjacent
            warp.warp(self._haloed[channels], motion, match.warped[channels], slopes)
            np.multiply(slopes, length, out=match.gradient[:, channels])
        seen = scene.first, scene.seen_first, self._limits, match.warped
        cells.relight(*seen, self._rows.T @ light, self._columns, first, planes[2:5])
        return match

    def warped(self, motion: Array) -> Array:
        """Every channel's image under one ``motion``."""
        out = np.empty(self._scene.first.shape)
        warp.warp(self._haloed, motion, out, np.empty((2, *out.shape)))
        return out

    def landings(self, motions: Array) -> tuple[Array, Array]:
        """The values that count, and how far each lands on something not seen, from 0 to 1."""
        hole = np.empty(self._scene.first.shape, np.float32)
        for motion, channels in zip(motions, self._channels, strict=True):
            cells.at_landings(self._holes[channels], motion, hole[channels])
        return self._scene.seen_first & (hole < MOST_HOLE), hole

    def leftover(
        self, knots: Knots, change: Array, light: Array, signs: Array, weight: Array, slopes: Array
    ) -> Array:
        """What a ``change`` of the motion, and that of the ``light``, leave of noise ``signs``."""
        left, along = np.empty(weight.shape, np.float32), self._rows.T @ light
        for motion, c in zip(self._scene.timeline.motions(change[0]), self._channels, strict=True):
            own = signs[c], weight[c], np.ascontiguousarray(slopes[:, c])
            cells.leftover(*own, knots.on_pixels(motion), along[c], self._columns, left[c])
        return left
