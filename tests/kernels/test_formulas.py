"""Formulas against NumPy, which runs the same functions."""

import numpy as np
import pytest

from fastchill.kernels.formulas import pointwise, single, summed
from fastchill.kernels.operations import OPERATIONS

SPECIAL = np.float32([[0, 1, -1, 1e-30, 3e30, np.inf, -np.inf, np.nan, 0.5, 2.5, -80, 80]])
FORMULAS = {
    "add": lambda a, b: a + b,
    "subtract": lambda a, b: -a - b,
    "multiply": lambda a, b: a * b,
    "divide": lambda a, b: a / b,
    "minimum": lambda a, b: np.minimum(a, b),
    "maximum": lambda a, b: np.clip(a, b, 2.0),
    "less": lambda a, b: (a < b) | (a > 2 * b),
    "less_equal": lambda a, b: (a <= b) & ~(a >= 1),
    "equal": lambda a, b: np.where(np.isnan(a), a != b, a == b),
    "absolute": lambda a, b: abs(a) * b**3,
    "rint": lambda a, b: np.rint(a) + b,
    "sqrt": lambda a, b: np.sqrt(a) * b,
    "exp": lambda a, b: np.exp(np.clip(a - b, -80, 80)),
    "log": lambda a, b: np.log(a) + 0 * b,
    "where": lambda a, b: np.where(a, b, 7.0),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation_matches_numpy_on_special_and_ordinary_values(name):
    ordinary = np.random.default_rng(0).normal(0, 5, (1, 60)).astype(np.float32)
    a = np.hstack([SPECIAL, ordinary])
    with np.errstate(all="ignore"):
        expected = FORMULAS[name](a, a.T)
    np.testing.assert_allclose(pointwise(FORMULAS[name], a, a.T), expected, rtol=2e-6)


def mixed(a, b, c, d):
    shared = a * b + c
    return np.where(shared > d, shared**2, np.hypot(a, d)), (abs(shared) + 1) ** 1.125, a


@pytest.mark.parametrize("seed", range(20))
def test_any_layout_of_the_operands_gives_what_numpy_does(seed):
    random = np.random.default_rng(seed)
    shape = (*random.integers(1, 4, seed % 3), random.integers(1, 40), random.integers(1, 1200))

    def operand():
        own = np.where(random.random(len(shape)) < 0.3, 1, shape)[random.integers(2) :]
        kind = random.choice(["f4", "f8", "i1", "i8", "?", ">f4"])
        values = random.integers(-4 * (kind != "?"), 4, (*own[:-1], 2 * own[-1])).astype(kind)
        views = values[..., : own[-1]], values[..., ::2], values[..., ::-2], values.flat[0]
        return views[random.integers(4)]

    operands = [random.normal(size=shape)[..., ::-1, :], operand(), operand(), operand()]
    expected = np.array(np.broadcast_arrays(*mixed(*(np.asarray(a, float) for a in operands))))
    np.testing.assert_allclose(pointwise(mixed, *operands), expected, rtol=1e-5, atol=1e-5)
    sums = summed(mixed, *operands)
    np.testing.assert_allclose(sums, expected.sum(axis=(-2, -1)), rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, bool])
def test_a_result_may_replace_an_operand_and_touches_nothing_around_it(dtype):
    whole = np.random.default_rng(0).integers(2, size=(9, 90)).astype(dtype)
    expected, inside = whole.copy(), whole[1:-1, 3:-4]
    expected[1:-1, 3:-4] = inside == 0
    pointwise(lambda a: a == 0, inside, out=inside)
    np.testing.assert_array_equal(whole, expected)


def test_what_a_program_cannot_hold_is_refused():
    plane, factor = np.ones((3, 3), np.float32), 2.0
    for formula in (lambda a: a * factor, lambda a: a if a > 0 else -a, lambda a: np.sin(a)):
        with pytest.raises(TypeError):
            pointwise(formula, plane)
    for out in (plane[:2], plane.T, np.broadcast_to(plane, (3, 3)), plane.astype(int)):
        with pytest.raises(ValueError, match=r"out must|mismatch"):
            pointwise(lambda a: a, plane, out=out)
    assert single(plane) is plane and single(plane.T).flags.c_contiguous
