"""The paper's criteria and experiments."""

import numpy as np
import pytest
from scenes import small
from scipy.optimize import minimize

import fastchill as fc
from fastchill.evaluation import criteria

COVARIANCE = np.array([[1.0, 1.2], [1.2, 4.0]])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("power", "constraint"),
    [(1, lambda w: np.log(w).sum()), (2, lambda w: np.sqrt(w).sum() - w.size)],
)
def test_weights_are_optimal_under_the_papers_constraints(power, constraint, seed):
    expected = np.random.default_rng(seed).uniform(0.3, 2, 6)
    weights = criteria.power_weights(expected, power)
    assert constraint(weights) == pytest.approx(0, abs=1e-12)
    rule = {"type": "eq", "fun": constraint}
    best = minimize(
        lambda w: w @ expected, np.ones(6), bounds=[(1e-6, None)] * 6, constraints=rule, tol=1e-12
    )
    np.testing.assert_allclose(weights, best.x, rtol=1e-3)


def test_sparse_weights_beat_every_other_choice():
    generator = np.random.default_rng(0)
    expected = generator.random(12)
    weights = criteria.sparse_weights(expected, 4)
    assert sorted(weights) == [0] * 8 + [3] * 4
    assert all(weights @ expected <= generator.permutation(weights) @ expected for _ in range(500))


def test_criteria_on_an_example_worked_out_in_closed_form():
    error, expected = np.array([1.0, 2, 3, 6]), np.array([1.0, 4, 2, 2])
    found = criteria.endpoint_criteria(error, expected, np.array([False, True, True, False]))
    by_power = (2 + 1 + 3 + 6) / 4, (1 + 2 / 16 + 3 / 4 + 6 / 4) / 4 * (16 / 9) ** 2
    assert list(found.values()) == pytest.approx([3, *by_power, 2.5, 2, 3])
    assert criteria.sparsification(error, expected, (0.25, 0.75, 1)) == pytest.approx(
        [1, 10 / 3, 3]
    )
    draws = np.random.default_rng(0).multivariate_normal([0, 0], COVARIANCE, 20_000)
    assert criteria.inside_ellipse(draws.T, COVARIANCE).mean() == pytest.approx(0.9, abs=0.01)


def test_the_score_command(cli, tmp_path):
    case = small(24)
    np.savez(
        source := tmp_path / "case.npz",
        first=case.first,
        second=case.second,
        displacement=case.displacement,
    )
    assert cli("run", source, "-o", tmp_path / "out.nc")[0] == 0
    status, text = cli("score", tmp_path / "out.nc", source)
    error = np.hypot(*(fc.load(tmp_path / "out.nc").displacement - case.displacement)).mean()
    assert status == 0 and f"{error:.3f}" in text.splitlines()[2] and "90 % ellipses" in text
    np.save(tmp_path / "other.npy", np.zeros((2, 9, 9)))
    assert "(2, 24, 24)" in cli("score", tmp_path / "out.nc", tmp_path / "other.npy")[1]


@pytest.mark.slow
def test_reproduce_writes_every_table_and_figure(cli, tmp_path):
    case = small(20)
    np.savez(
        source := tmp_path / "case.npz",
        first=case.first,
        second=case.second,
        displacement=case.displacement,
    )
    assert cli("reproduce", source, "--quick", "-o", tmp_path / "paper")[0] == 0
    tables = (tmp_path / "paper/tables.md").read_text()
    assert tables.count("| Chilled HMC") == tables.count("| fastchill defaults") == 2
    assert len(list(tmp_path.glob("paper/*.png"))) == 4
