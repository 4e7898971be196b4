"""The error of derived quantities."""

import numpy as np
from scenes import PERIODIC, dense_hessian, small

import fastchill as fc
from fastchill import observables
from fastchill.evaluation.simulation import advect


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
