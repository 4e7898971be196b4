"""How much each seen value counts."""

import numpy as np

from fastchill.arrays import Array
from fastchill.model.parameters import Model, Parameters
from fastchill.model.scene import Scene

# In a gap of ``second`` the mode copies ``first``, then takes that copy's texture for evidence
# of the motion. Noise worth this many pixels of shift leaves the copy only its broad features.
GAP_DOUBT = 2.0


def data_weights(
    scene: Scene, model: Model, parameters: Parameters, anchor: Array, slip: Array | None = None
) -> Array:
    """The weights ``(2, k, h, w)`` of both stacks, with ``anchor`` standing in for the motion.

    In the base energy they are 1 where seen and 0 elsewhere. ``slip`` is a variance that replaces
    the noise of ``first`` where it is larger.
    """
    weights = np.array([scene.seen_first, scene.seen_second], np.float32)
    noise = parameters.noise[:, None, None] ** 2
    variance = noise if slip is None else np.maximum(slip, noise)
    if model.discount_gaps:
        doubt = (GAP_DOUBT * scene.contrast[:, None, None]) ** 2
        variance = variance + ~scene.seen_in_both(anchor) * doubt
        weights[0] *= scene.lands_on(np.ones(scene.window, bool), anchor)
    weights[0] *= noise / variance
    return weights
