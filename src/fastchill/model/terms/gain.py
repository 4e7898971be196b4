"""A change of gain and offset between the images, which is taken out of ``first``."""

import numpy as np

from fastchill.model.scene import Scene
from fastchill.model.terms.base import LONG_WAVES, Fit, Term, Trust, blurred

MOST_GAIN = 3.0
GAIN_SHARE = 0.5  # of the long-wave residual, that a gain must explain to be believed
GAIN_REST = 0.02


class Gain(Term):
    """Relights ``first`` if a gain and an offset explain the residual's long waves."""

    def __init__(self, scene: Scene, trust: Trust) -> None:
        super().__init__(scene, trust)
        self._gain = np.ones(scene.channels)

    def update(self, fit: Fit) -> float:
        c, error, warped, weight = fit.channel, fit.errors[0], fit.warped, fit.weight * fit.used
        level = np.average(warped, weights=weight)
        centred = warped - level
        offset = np.average(error, weights=weight)
        gain = np.sum(weight * error * centred) / max(np.sum(weight * centred**2), 1e-30)
        fitted = (offset + gain * centred).astype(np.float32)
        before, after = (
            np.sum(blurred(np.sqrt(weight) * e, LONG_WAVES) ** 2) for e in (error, error - fitted)
        )
        # Once a gain is believed, what is left of it goes too; but slip can imitate that rest.
        is_refining = self._gain[c] != 1 and not self.trust.slipping[c]
        if after >= (1 - (GAIN_REST if is_refining else GAIN_SHARE)) * before:
            return 0.0
        # The clean image lies between its two sightings, so ``error`` is only part of their gap.
        reach = 1 + np.average(weight, weights=weight > 0)
        if not 1 / MOST_GAIN < self._gain[c] * (1 + reach * gain) < MOST_GAIN:
            return 0.0  # images that do not match would be relit until nothing is left of them
        self._gain[c] *= 1 + reach * gain
        self.scene.relight(c, 1 + reach * gain, reach * (offset - gain * level))
        error -= fitted
        return 1.0
