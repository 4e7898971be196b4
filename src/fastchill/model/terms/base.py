"""What a term of the model is, what it is shown, and what it may change."""

from typing import NamedTuple

import numpy as np

from fastchill.kernels.fields import smooth
from fastchill.model.scene import Scene
from fastchill.support.types import Array

LONG_WAVES = 1.4  # pixels: the Gaussian that keeps the waves at which slip is measured
SMOOTH_AREA = 4 * np.pi * LONG_WAVES**2  # pixels per independent value at long waves
FLAT = 1e-3  # of the rms difference between neighbours


class Trust:
    """What the terms have settled about each value of one scene.

    Attributes:
        law: ``(k, 3)``: each channel's `Model.slip_law`, NaN where it is to be learned.
        slipping: Which channels have a slip.
        slip: ``(k, h, w)``: the variance that stands for ``first``'s noise, if it is larger.
        inliers: ``(2, k, h, w)``: 1 for ordinary values, and less for outliers.
        textured: ``(k, h, w)``. Flat parts, such as dry land under a radar, match under any motion
            and so tell nothing.
    """

    def __init__(self, scene: Scene, law: Array) -> None:
        self.law, self.slipping = law.copy(), np.zeros(scene.channels, bool)
        self.slip = np.zeros((scene.channels, *scene.window), np.float32)
        self.inliers = np.ones((2, *self.slip.shape), np.float32)
        self.textured = np.zeros(self.slip.shape, bool)
        for stack in (scene.unlit, scene.second):
            steps = [np.abs(np.diff(stack, axis=a, append=stack.take([-2], a))) for a in (1, 2)]
            self.textured |= steps[0] + steps[1] > FLAT * scene.contrast[:, None, None]


class Fit(NamedTuple):
    """How the MAP fits the images. Planes are ``(k, h, w)``."""

    motion: Array
    noise: Array
    errors: Array  # what is predicted less what is seen, in ``first`` and perhaps in ``second``
    slopes: Array
    weight: Array  # of ``first``, up to a factor
    both: Array  # seen at both ends
    probe: tuple[Array, Array] | None  # noise of unit variance, and what a fit would leave of it


class Term:
    """An extension of the base energy. It owns its parameters, and learns them in `update`."""

    adapts = True  # whether it needs rounds of `update`
    learns = False  # whether those need a probe

    def __init__(self, scene: Scene, trust: Trust) -> None:
        self.scene, self.trust = scene, trust

    def variance(self, variance: Array, anchor: Array) -> Array:
        """The ``variance`` of ``first`` with this term's share, where the motion is ``anchor``."""
        return variance

    def survey(self, motion: Array, tracked: Array) -> None:
        """Look at the MAP's ``motion``, once a round."""

    def update(self, fit: Fit, c: int, used: Array) -> float:
        """Adapt to channel ``c``, whose ``used`` values show how it fits. Returns the change."""
        return 0.0


def blurred(values: Array, width: float) -> Array:
    reach = round(3 * width)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    out = np.empty(values.shape, np.float32)
    smooth(np.ascontiguousarray(values, np.float32), (taps / taps.sum()).astype(np.float32), out)
    return out
