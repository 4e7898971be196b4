"""Small scenes and references that tests share. None uses the code under test's numerics."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import fastchill as fc
from fastchill.evaluation.simulation import advect, fbm, simulate
from fastchill.model.parameters import Parameters
from fastchill.model.scene import Scene
from fastchill.model.terms import Problem
from fastchill.storage.precision import as_stored

MODEL = fc.Model(0.08, 1.0, 0.5, 0.5, 0.05)
PERIODIC = replace(MODEL, boundary="periodic")
ARRAYS = ("displacement", "expected_error", "covariance", "image", "image_error", "residual")
# For tests of what is done with a result. Tests of its worth take the defaults.
QUICK = {"method": "laplace", "chains": 8}
# The search's problems come first in a warning, so this hides none of them.
short_chains = pytest.mark.filterwarnings("ignore:This run has not [^.]*on. the (chains|error map)")


@cache
def small(size=16, channels=1, missing=0.1, seed=0, model=PERIODIC):
    return simulate(model, (channels, size, size), missing=missing, seed=seed)


def shifted(shape, dx, dy, seed=0, noise=0.01):
    """A textured pair ``(h, w)`` whose true displacement is ``(dx, dy)``, numbers or fields."""
    generator = np.random.default_rng(seed)
    texture = fbm(generator, (2 * shape[0], 2 * shape[1]), 1.0, 0.8)[None]
    motion = np.zeros((2, *texture.shape[1:]))
    motion[0, : shape[0], : shape[1]], motion[1, : shape[0], : shape[1]] = dx, dy
    pair = np.concatenate([advect(texture, motion), texture])[:, : shape[0], : shape[1]]
    return pair + noise * generator.standard_normal(pair.shape)


def problem_of(first, second, model=None):
    """What the reduced solver is given, for stacks ``(k, h, w)``."""
    model = model or fc.Model.recommended()
    return Problem(
        Scene(first, second, model.boundary), model, Parameters.of(model, len(first)), True
    )


def endpoint_error(result, truth):
    return np.hypot(*(result.displacement - truth))


ROUNDING = 2.0**-11  # relative, of the square of an error in a file


def stored(result):
    """What a file gives back of a result."""
    return fc.load(as_stored(result._dataset()))


def assert_identical(one, other):
    for name in ARRAYS:
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name), err_msg=name)
    assert one.model == other.model
    assert one.diagnostics == other.diagnostics


def inside_ellipse(result, truth, probability=0.9):
    error = np.moveaxis(result.displacement - truth, 0, -1)[..., None]
    covariance = np.moveaxis(result.covariance, (0, 1), (2, 3))
    distance = (error.swapaxes(2, 3) @ np.linalg.solve(covariance, error))[..., 0, 0]
    return distance <= -2 * np.log(1 - probability)


def dense(operator, shape):
    columns = np.empty((np.prod(shape), *shape))
    for unit, column in zip(np.eye(len(columns)), columns, strict=True):
        operator(unit.reshape(shape), column)
    return columns.reshape(len(columns), -1)


def dense_hessian(posterior, state, step=1e-6):
    def gradient(change):
        return posterior.energy_and_gradient(state.ravel() + change)[1]

    rows = np.array([gradient(e) - gradient(-e) for e in step * np.eye(state.size)]) / (2 * step)
    return (rows + rows.T) / 2
