"""The reduced posterior's data term, and its linearisation at a motion."""

import numpy as np

from fastchill.kernels import cells
from fastchill.model.knots import Knots
from fastchill.model.reduced.pattern import MOST_HOLE, Pattern
from fastchill.model.scene import Scene
from fastchill.model.terms.base import Match
from fastchill.model.terms.brightness import clipping, polynomials
from fastchill.support.types import Array


class Misfit:
    """``first`` against the warp of a fixed ``image`` ``(k, H, W)``: ``second``, cleaned."""

    def __init__(self, scene: Scene, image: Array) -> None:
        self._scene, self._channels = scene, scene.timeline.channels(scene.channels)
        self._rows, self._columns = (polynomials(np.arange(n), n) for n in scene.window)
        each = scene.first, scene.seen_first, scene.with_gaps()[1]
        self._limits = np.array([*map(clipping, *each)])
        self.pattern = Pattern(scene, image, scene.seen_second)

    def match(self, knots: Knots, departure: Array, light: Array) -> Match:
        """How the images match at a state's ``departure`` from the guess, under that ``light``."""
        scene, timeline = self._scene, self._scene.timeline
        (layer,) = departure  # each layer has a misfit of its own
        motions = np.zeros((timeline.count, 2, *scene.grid))
        planes, first = np.empty((6, *scene.first.shape)), np.empty(scene.first.shape)
        match = Match(motions, planes[:4], residual=planes[4], warped=planes[5], first=first)
        for own, motion, length in zip(
            timeline.motions(layer), motions, timeline.lengths, strict=True
        ):
            knots.on_pixels(own, motion)
            if scene.guess is not None:
                scene.crop(motion)[...] += scene.crop(scene.guess)
            if length != 1:
                motion *= length
        self.pattern.write(motions, match.warped, match.gradient)
        seen = scene.first, scene.seen_first, self._limits, match.warped
        cells.relight(*seen, self._rows.T @ light, self._columns, first, planes[2:5])
        return match

    def warped(self, motion: Array) -> Array:
        """Every channel's image under one ``motion``."""
        return self.pattern.moved(np.array([motion] * self._scene.timeline.count))[0]

    def landings(self, motions: Array) -> tuple[Array, Array]:
        """The values that count, and how far each lands on something not seen, from 0 to 1."""
        hole = self.pattern.hole(motions)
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
