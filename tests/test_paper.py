"""The paper's samplers, approximations and criteria."""

import numpy as np
import pytest
from scenes import PERIODIC, dense_hessian, small
from scipy.optimize import minimize

import fastchill as fc
from fastchill import observables
from fastchill.evaluation import criteria
from fastchill.evaluation.simulation import advect

MEAN, COVARIANCE = np.array([3.0, -1.0]), np.array([[1.0, 1.2], [1.2, 4.0]])
PRECISION = np.linalg.inv(COVARIANCE)


def gaussian(x):
    return (x - MEAN) @ PRECISION @ (x - MEAN) / 2, PRECISION @ (x - MEAN)


@pytest.mark.parametrize("preconditioner", [None, [[2, 1], [1, 3]]])
@pytest.mark.parametrize(
    ("method", "draws"), [("hmc", 1500), ("mala", 5000), ("random-walk", 10_000)]
)
def test_each_sampler_recovers_a_gaussian_alike_at_every_temperature(method, draws, preconditioner):
    options = {"method": method, "chains": 2, "draws": draws, "preconditioner": preconditioner}
    warm, cold = (fc.chill(gaussian, [0, 0], temperature=t, **options) for t in (1, 1e-6))
    np.testing.assert_allclose(warm.mean, MEAN, atol=0.2)
    np.testing.assert_allclose(cold.mean, MEAN, atol=0.2e-3)
    for chilled in (warm, cold):
        np.testing.assert_allclose(chilled.covariance, COVARIANCE, rtol=0.15)


def skewed(x):
    """Its minimum is at 0, where its second derivative is 1."""
    return np.exp(x[0]) - x[0], np.exp(x) - 1


@pytest.mark.parametrize("temperature", [1.0, 0.3, 1e-5])
def test_moments_match_quadrature_and_tend_to_laplace(temperature):
    x = np.linspace(-25, 8, 40_001) * temperature**0.5
    density = np.exp(-(np.exp(x) - x - 1) / temperature)
    mean = np.average(x, weights=density)
    variance = np.average((x - mean) ** 2, weights=density) / temperature
    assert variance == pytest.approx({1.0: np.pi**2 / 6, 0.3: 1.165, 1e-5: 1.0}[temperature], 1e-3)
    chilled = fc.chill(skewed, [2.0], temperature=temperature, chains=2, draws=4000)
    assert chilled.mean[0] == pytest.approx(mean, abs=0.08 * temperature**0.5)
    assert chilled.covariance[0, 0] == pytest.approx(variance, rel=0.12)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_trial_steps_that_overflow_pass_in_silence():
    def steep(x):
        return np.cosh(100 * x[0]), 100 * np.sinh(100 * x)

    chilled = fc.chill(steep, [0.01], chains=2, draws=500)
    assert chilled.covariance[0, 0] == pytest.approx(1e-4, rel=0.3)


@pytest.mark.parametrize(
    ("energy", "options", "cause"),
    [
        (gaussian, {"method": "laplace"}, "Unknown method"),
        (gaussian, {"preconditioner": [[1, 2], [2, 1]]}, "positive definite"),
        (lambda x: (np.nan, x), {}, "not finite"),
        (lambda x: (0.0, [1, 2, 3]), {}, "gradient has shape"),
    ],
)
def test_chill_names_bad_input(energy, options, cause):
    with pytest.raises(fc.InputError, match=cause):
        fc.chill(energy, [0, 0], **options)


@pytest.mark.slow
def test_the_papers_map_needs_only_ratios():
    case = small(missing=0.0)
    models = fc.Model.paper(150, 400, 2), fc.Model.paper(alpha=150 / 400, gamma=2 / 400)
    full, ratios = (
        fc.estimate(case.first, case.second, model, "local-laplace") for model in models
    )
    assert np.median(np.abs(full.displacement - ratios.displacement)) < 0.01
    assert np.median(ratios.expected_error / full.expected_error) == pytest.approx(20, rel=0.05)


@pytest.mark.parametrize("method", ["hmc", "mala", "random-walk"])
@pytest.mark.parametrize("preconditioner", ["fbm", "none"])
def test_the_papers_chains_leave_the_map_at_their_target_acceptance(method, preconditioner):
    case, options = small(), {**fc.paper_settings(method), "preconditioner": preconditioner}
    result = fc.estimate(
        case.first, case.second, fc.Model.paper(150, 400, 2), warmup=200, **options
    )
    assert 0.8 < result.diagnostics.acceptance < 0.99 and (result.expected_error > 0).all()


def test_local_laplace_inverts_blocks_of_the_dense_hessian():
    case = small(14, channels=2)
    result = fc.estimate(case.first, case.second, PERIODIC, "local-laplace")
    state = np.concatenate([result.displacement, result.image])
    fitted = np.where(np.isnan(case.first), np.nan, advect(result.image, result.displacement))
    hessian = dense_hessian(fc.Posterior(fitted, case.second, PERIODIC), state)
    index = np.arange(state.size).reshape(state.shape)
    for pixel in np.array([(0, 0), (5, 9), (13, 4)]):
        cell = pixel + np.rint(result.displacement[::-1, *pixel]).astype(int)
        near = [
            np.roll(plane, 1 - at, (0, 1))[:3, :3]
            for plane, at in zip(index, [pixel] * 2 + [cell] * 2, strict=True)
        ]
        local = np.linalg.inv(hessian[np.ix_(np.ravel(near), np.ravel(near))])[4::9, 4::9]
        np.testing.assert_allclose(result.covariance[..., *pixel], local[:2, :2], rtol=1e-3)
        bound = np.sqrt(2 / np.pi * np.diag(local))
        assert result.expected_error[*pixel] == pytest.approx(bound[:2].sum(), rel=1e-3)
        np.testing.assert_allclose(result.image_error[:, *(cell % 14)], bound[2:], rtol=0.05)


def test_the_error_of_test_functions_matches_dense_algebra():
    case = small()
    result = fc.estimate(case.first, case.second, PERIODIC, "laplace", chains=4, draws=150, thin=1)
    state = np.concatenate([result.displacement, result.image])
    fitted = np.where(np.isnan(case.first), np.nan, advect(result.image, result.displacement))
    covariance = np.linalg.inv(dense_hessian(fc.Posterior(fitted, case.second, PERIODIC), state))[
        :512, :512
    ]
    region = observables.region_mean(np.arange(16)[:, None] < np.arange(16))
    for observable in (
        region,
        observables.pixel(3, 4),
        observables.vorticity,
        observables.divergence,
    ):
        matrix = np.array([observable(unit) for unit in np.eye(512).reshape(-1, 2, 16, 16)])
        rms = np.sqrt(np.sum(matrix * np.tensordot(covariance, matrix, 1), axis=(0, 1)))
        found = result.samples.uncertainty(observable)
        np.testing.assert_allclose(found.jensen_bound, rms, rtol=0.12)
        assert np.all(
            (0.75 * found.jensen_bound < found.expected_error)
            & (found.expected_error < found.jensen_bound)
        )
    lengths = np.hypot(*(np.array(list(result.samples)) - result.displacement).swapaxes(0, 1))
    assert np.all(result.expected_error <= result.jensen_bound)
    threshold = 1.5 * result.expected_error.mean()
    assert np.all((lengths >= threshold).mean(axis=0) <= result.exceedance_bound(threshold))
    assert result.exceedance_bound(threshold).min() < 0.7


def test_vorticity_and_divergence_of_a_linear_flow():
    y, x = np.indices((5, 6))
    flow = np.array([2.0 * x - y, 3.0 * x + 5 * y])
    assert np.all(observables.vorticity(flow) == 4) and np.all(observables.divergence(flow) == 7)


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
