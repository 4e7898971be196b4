"""Whole fields of error have the budget's covariance and its correlation lengths."""

import numpy as np
import pytest
from winds import at_height, made, on_earth

import fastchill as fc
from fastchill.products.draws import ROTATIONAL, square_root


def errors_of(result, count=150):
    return result.wind_draws(count) - result.wind


@pytest.mark.parametrize("step", [0.018, -0.018])
def test_draws_have_the_whole_covariance_of_the_wind(step):
    result = at_height(made((10, 0), on_earth(step=step), pattern=0.3, slip=1.0), 300)
    result.shear_covariance[...] = np.array([[9, 4], [4, 2]])[..., None, None]
    errors = errors_of(result, 400)
    found = np.einsum("naij,nbij->ab", errors, errors) / errors[:, 0].size
    np.testing.assert_allclose(found, result.wind_covariance.mean(axis=(2, 3)), rtol=0.08)
    assert abs(errors.mean()) < 0.15


def test_the_slip_is_correlated_over_its_length_in_metres():
    axes = on_earth((48, 96), north=60.4)  # where a pixel is 2 km long and 1 km wide
    errors = errors_of(made((10, 0), axes, pattern=0, slip=1.0, length=20e3))
    down = np.mean(errors[..., 10:, :] * errors[..., :-10, :])
    across = np.mean(errors[..., 20:] * errors[..., :-20])
    assert (down, across) == pytest.approx((np.exp(-1),) * 2, abs=0.04)
    assert abs(np.mean(errors[..., 0] * errors[..., -1])) < 0.06


@pytest.mark.parametrize("order", [1, -1])
def test_errors_are_more_rotational_than_divergent_whichever_way_the_rows_run(order):
    axes = on_earth((48, 48))
    axes["lat"] = axes["lat"][::order]
    u, v = np.moveaxis(errors_of(made((10, 0), axes, length=20e3), 30), 1, 0)
    (uy, ux), (vy, vx) = (np.gradient(own, axes["lat"], axes["lon"], axis=(1, 2)) for own in (u, v))
    curl, divergence = np.var(vx - uy), np.var(ux + vy)
    assert curl / (curl + divergence) == pytest.approx(ROTATIONAL, abs=0.03)


def test_a_global_grid_has_no_seam():
    axes = {"lat": np.linspace(40, -40, 17), "lon": np.arange(0.0, 360, 5)}
    errors = errors_of(made((10, 0), axes, pattern=0, slip=1.0, length=4000e3))
    assert np.mean(errors[..., 0] * errors[..., -1]) > 0.75


def test_a_loaded_result_gives_the_same_draws(tmp_path):
    (result := at_height(made((10, 5)), 300)).save(tmp_path / "out.nc")
    draws = fc.load(tmp_path / "out.nc").layers[0].wind_draws(3, seed=1)
    np.testing.assert_allclose(draws, result.wind_draws(3, seed=1), atol=5e-3)
    assert not np.allclose(draws, result.wind_draws(3, seed=2), atol=0.5)


def test_without_winds_they_are_in_pixels_and_without_errors_there_are_none():
    result = made((10, 0), pattern=0.5, slip_error=None, slip_length=None)
    result = result._with(geometry=result.geometry._with(interval=None))
    assert np.std(result.wind_draws(50) - result.displacement) == pytest.approx(0.5, rel=0.05)
    with pytest.raises(fc.InputError, match="other than map"):
        result._with(covariance=None).wind_draws(2)


def test_the_square_root_of_any_covariance():
    factors = np.random.default_rng(0).normal(size=(2, 2, 50))
    factors[:, 1, :10], factors[..., :2] = 0, 0  # of rank 1, and of rank 0
    covariance = np.einsum("acn,bcn->abn", factors, factors)
    root = square_root(covariance)
    np.testing.assert_allclose(np.einsum("acn,cbn->abn", root, root), covariance, atol=1e-5)
