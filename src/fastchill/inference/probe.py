"""One random probe of the inverse Hessian, which estimates every trace that learning needs."""

import numpy as np

from fastchill.inference.conjugate_gradient import solve
from fastchill.model.hessian import GaussNewton
from fastchill.model.preconditioner import Multilevel
from fastchill.model.scene import Scene
from fastchill.support.types import Array

MOST_ITERATIONS = 60
PROBED_PIXELS, MOST_PROBES = 50_000, 8


def probe_count(scene: Scene, slipping: Array) -> int:
    """A small scene that slips has too few modes of motion for one probe to count them."""
    most = MOST_PROBES if slipping.any() else 1
    return int(np.clip(PROBED_PIXELS // np.prod(scene.window), 1, most))


def random_signs(scene: Scene, seed: int) -> Array:
    """Noise of unit variance for both stacks, ``(2, k, h, w)``."""
    # Fixed signs make the rounds a deterministic iteration, and each solve a warm start.
    bits = np.random.default_rng(seed).integers(2, size=(2, scene.channels, *scene.window))
    # They turn with the images, so a scene stored south-up learns what it would north-up.
    for axis, other in ((-2, -1), (-1, -2)):
        profile = np.sum(scene.second**2, axis=(0, other))
        if profile @ np.linspace(-1, 1, len(profile)) < 0:
            bits = np.flip(bits, axis)
    return (2 * bits - 1).astype(np.int8, order="C")


class Probe:
    """The fit to data that are pure noise.

    Attributes:
        signs: That noise, ``(2, k, h, w)``, in units of each value's standard deviation.
        pull: Its pull on the state.
        response: The state that fits it.
        left: What the fit leaves of ``signs``. The mean of ``signs * left`` is that of a squared
            standardised residual, under any filter applied to both.
    """

    pull: Array
    left: Array

    def __init__(self, scene: Scene, seed: int = 0) -> None:
        self.signs = random_signs(scene, seed)
        self.response = np.zeros(scene.shape)

    def forget(self) -> None:
        """Free all but the warm start."""
        self.pull = self.left = np.zeros(0)

    def solve(self, hessian: GaussNewton, preconditioner: Multilevel, tolerance: float) -> int:
        """Fit the noise under ``hessian``, to an energy ``tolerance``. Returns its cost."""
        self.pull = np.zeros(self.response.shape)
        hessian.add_transpose(hessian.weigh(self.signs.astype(float)), self.pull)
        solved = solve(
            hessian, preconditioner.apply, self.pull, self.response, tolerance**0.5, MOST_ITERATIONS
        )
        self.left = (self.signs - hessian.weigh(hessian.predict(self.response))).astype(np.float32)
        return solved.applications
