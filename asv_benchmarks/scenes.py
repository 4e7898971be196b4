"""The scene that benchmarks share."""

import numpy as np

import fastchill as fc
from fastchill.evaluation.simulation import simulate

MODEL = fc.Model(0.1, 1.0, 0.4, 0.5, 0.03, boundary="periodic")


def scene_and_state(size, channels):
    """A periodic scene with a quarter missing, and its true state."""
    scene = simulate(MODEL, (channels, size, size), missing=0.25, seed=0)
    return scene, np.concatenate([scene.displacement, scene.image])
