"""Each kernel against SciPy or NumPy."""

import zlib
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage, stats

from fastchill.kernels import fields, moments, multilevel, normals, prefilter, simd, vectors, warp
from fastchill.model import fourier
from fastchill.model.fbm import FbmFields
from fastchill.model.fourier import Plans
from fastchill.model.spline import Splines
from fastchill.model.transfer import Transfer

SHAPES = [(1, 8, 8), (2, 9, 13), (3, 40, 71), (1, 131, 10)]


def random_warp(shape, seed=0):
    generator = np.random.default_rng(seed)
    return generator.normal(size=shape), generator.normal(0, 9, (2, *shape[1:]))


def scipy_warp(images, motion):
    points = np.indices(images.shape[1:]) + motion[::-1]
    return np.stack([ndimage.map_coordinates(c, points, order=3, mode="grid-wrap") for c in images])


@pytest.mark.parametrize("shape", SHAPES)
def test_prefilter_matches_scipy(shape):
    images, _ = random_warp(shape)
    haloed = np.empty((shape[0], shape[1] + 3, shape[2] + 3))
    prefilter.prefilter(images, haloed)
    expected = [ndimage.spline_filter(image, 3, mode="grid-wrap") for image in images]
    np.testing.assert_allclose(
        haloed, np.pad(expected, ((0, 0), (1, 2), (1, 2)), "wrap"), atol=1e-12
    )


@pytest.mark.parametrize("shape", SHAPES)
def test_warp_and_slopes_match_scipy(shape):
    images, motion = random_warp(shape)
    values, slopes = Splines(shape[0], shape[1:], shape[1:]).warp(images, motion)
    np.testing.assert_allclose(values, scipy_warp(images, motion), atol=1e-11)
    for axis, step in enumerate(1e-5 * np.eye(2)[..., None, None]):
        expected = (scipy_warp(images, motion + step) - scipy_warp(images, motion - step)) / 2e-5
        np.testing.assert_allclose(slopes[axis], expected, atol=1e-7)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("margin", [0, 3])
def test_scatter_is_the_adjoint_of_the_warp(shape, margin):
    images, motion = random_warp(shape)
    splines = Splines(shape[0], (shape[1] - margin, shape[2] - margin), shape[1:])
    warped, _ = splines.warp(images, motion)
    probe, back = np.random.default_rng(1).normal(size=warped.shape), np.zeros(shape)
    splines.add_adjoint(probe, motion, back)
    scale = np.linalg.norm(warped) * np.linalg.norm(probe)
    assert abs(np.vdot(warped, probe) - np.vdot(images, back)) < 1e-13 * scale


@pytest.mark.parametrize("bands", [2, 7, 64])
def test_scatter_does_not_depend_on_the_number_of_threads(bands):
    values, motion = random_warp((2, 40, 33))
    alone, shared = np.empty((2, 2, 43, 36))
    warp.scatter(values, motion, 1, alone)
    warp.scatter(values, motion, bands, shared)
    np.testing.assert_array_equal(shared, alone)


@pytest.mark.parametrize("wild", [np.nan, np.inf, -np.inf, 1e300, -1e19, 3e9, -2.5e8, -1e-17])
def test_wild_displacements_stay_inside_the_arrays(wild):
    values, motion = random_warp((1, 9, 11))
    motion[:, ::2, ::3] = wild
    guarded = np.full((3, 12, 14), 7.0)
    warp.scatter(values, motion, 2, guarded[1:2])
    assert (guarded[[0, 2]] == 7.0).all()
    guarded[[0, 2]], guarded[1] = 1e9, 1.0
    warped = np.empty_like(values)
    warp.warp(guarded[1:2], motion, warped, np.empty((2, *values.shape)))
    np.testing.assert_allclose(warped[np.isfinite(warped)], 1.0)
    assert np.isnan(warped[0, 0, 0]) == (not abs(wild) < warp.FARTHEST)


def test_centred_differences_match_scipy():
    images, _ = random_warp((2, 9, 12))
    out = np.empty((2, *images.shape))
    fields.centred_differences(images, out)
    expected = [ndimage.correlate1d(images, [-0.5, 0, 0.5], axis, mode="wrap") for axis in (2, 1)]
    np.testing.assert_allclose(out, expected, atol=1e-15)


@pytest.mark.parametrize("level", [0, 1])
def test_gains_are_differences_of_dense_inverses(level):
    slopes = np.random.default_rng(0).normal(size=(4, 5, 3, 3))
    dense = slopes @ slopes.swapaxes(2, 3) * [[1, 1, 0], [1, 1, 0], [0, 0, 1]]
    entries, priors = ([0, 1, 2, 0], [0, 1, 2, 1]), np.array([[3.0, 3.0, 5.0], [0.5, 0.5, 2.0]])
    data = np.moveaxis(dense[..., *entries], 2, 0).copy()
    multilevel.to_gain(data, priors, level)
    finer, own = (np.linalg.inv(dense + np.diag(priors[n])) for n in (0, level))
    np.testing.assert_allclose(np.moveaxis(data, 0, 2), (own - level * finer)[..., *entries])


def test_a_level_that_adds_no_prior_variance_has_no_gain_at_all():
    data = np.random.default_rng(0).random((4, 9, 9)) + np.reshape([1, 1, 0, 0], (4, 1, 1))
    multilevel.to_gain(data, np.full((2, 3), 0.3), 1)
    assert not data.any()


def test_a_kernel_s_cache_entry_is_named_after_the_vector_code():
    digest = zlib.crc32(Path(simd.__file__).read_bytes())
    cached = Path(warp.scatter.stats.cache_path)
    Splines(1, (8, 8), (8, 8)).scatter(*random_warp((1, 8, 8)))
    assert list(cached.glob(f"warp.scatter_{digest:08x}-*.nbi"))


def test_leapfrog_kicks_then_drifts_and_reports_the_kinetic_gain():
    x, v, gradient = np.random.default_rng(0).normal(size=(3, 10_001))
    kicked = v - 0.3 * 2 * gradient
    position, gain = x + 0.7 * kicked, (kicked @ kicked - v @ v) / 4
    assert vectors.leapfrog(x, v, gradient, 2 * gradient, 0.3, 0.7) == pytest.approx(gain)
    np.testing.assert_allclose([x, v], [position, kicked], atol=1e-14)


def test_running_moments_match_numpy_far_from_zero():
    draws = 1e6 + np.random.default_rng(0).normal(size=(30, 3, 4, 5))
    mean, squares = np.zeros((3, 4, 5)), np.zeros((4, 4, 5))
    for count, draw in enumerate(draws, 1):
        moments.accumulate(draw, count, mean, squares)
    centred = draws - draws.mean(axis=0)
    np.testing.assert_allclose(squares[:3], (centred**2).sum(axis=0), rtol=1e-8)
    np.testing.assert_allclose(squares[3], (centred[:, 0] * centred[:, 1]).sum(axis=0), atol=1e-7)


@pytest.mark.parametrize("grid", [(8, 8), (9, 14), (33, 21), (70, 200), (300, 251), (1100, 66)])
@pytest.mark.parametrize(
    ("operator", "power"),
    [("precision", 1), ("covariance", -1), ("precision_root", 0.5), ("covariance_root", -0.5)],
)
def test_fbm_operators_match_numpy(grid, operator, power):
    scale, hurst = np.array([0.5, 2.0, 1.0]), np.array([1.0, 0.3, -1.0])
    prior = FbmFields(Plans((3, *grid)), scale, hurst, np.full(3, 4.0))
    values, _ = random_warp((3, *grid))
    q = 2 * np.pi * np.hypot(np.fft.fftfreq(grid[0])[:, None], np.fft.fftfreq(grid[1]))
    symbol = q ** (2 * hurst[:, None, None] + 2) / scale[:, None, None] ** 2
    symbol[:, 0, 0] = 1 / (16 * q.size)
    expected = np.fft.ifft2(symbol**power * np.fft.fft2(values)).real
    out = np.empty_like(values)
    energy = getattr(prior, operator).apply(values, out)
    np.testing.assert_allclose(out, expected, atol=1e-11 * np.abs(expected).max())
    assert energy == pytest.approx(np.vdot(values, expected) / 2, rel=1e-10)


def test_fbm_draws_have_half_a_unit_of_energy_per_value():
    prior = FbmFields(Plans((2, 64, 50)), np.array([0.5, 2.0]), np.array([1.0, 0.3]), np.ones(2))
    draw = np.empty(prior.shape)
    prior.draw(np.random.default_rng(0), draw)
    assert prior.precision.apply(draw, np.empty_like(draw)) / draw.size == pytest.approx(0.5, 0.05)


@pytest.mark.parametrize("grid", [(16, 32), (9, 14), (2, 3)])
def test_restriction_is_the_adjoint_of_prolongation(grid):
    transfer, generator = Transfer(grid), np.random.default_rng(0)
    fine, coarse = generator.normal(size=(2, *grid)), generator.normal(size=(2, *transfer.coarse))
    up, down = transfer.prolonged(coarse), np.empty_like(coarse)
    multilevel.transfer(fine, transfer.down, False, down)
    np.testing.assert_allclose(transfer.average(fine), down * down.size / fine.size)
    assert np.vdot(up, fine) == pytest.approx(np.vdot(coarse, down), abs=1e-12)


def test_plans_also_run_through_python_if_pyfftw_changes_its_layout(monkeypatch):
    values, _ = random_warp((2, 12, 10))
    native, fallback = np.empty((2, *values.shape))
    plans = Plans(values.shape)
    assert plans.transforms.native.calls.all()
    FbmFields(plans, *np.ones((3, 2))).apply(values, native)
    monkeypatch.setattr("fastchill.model.fourier._native_call", lambda plan: None)
    monkeypatch.setattr(fourier, "_transforms", fourier._Transforms)
    plans = Plans(values.shape)
    assert not plans.transforms.native.calls[:, 1].any()
    FbmFields(plans, *np.ones((3, 2))).apply(values, fallback)
    np.testing.assert_array_equal(fallback, native)


def test_normals_are_box_and_muller_on_splitmix64():
    def splitmix(z):
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        return z ^ z >> 31

    key, out = 2**64 - 12345, np.empty(3001)
    normals.fill(np.uint64(key), out)
    bits = [splitmix((key + n * 0x9E3779B97F4A7C15) % 2**64) for n in range(3002)]
    u, v = np.reshape([((word >> 12) + 0.5) / 2**52 for word in bits], (-1, 2)).T
    half = np.array([1 - 2 * (word & 1) for word in bits[1::2]])
    expected = half * np.sqrt(-2 * np.log(u)) * np.exp(1j * np.pi * (v - 0.5))
    np.testing.assert_allclose(out, expected.view(float)[:-1], rtol=0, atol=1e-14)


def test_normals_are_gaussian_and_white():
    generator = np.random.default_rng(0)
    a, b = (normals.standard_normal(generator, np.empty(2**18)) for _ in range(2))
    assert stats.kstest(a, "norm").pvalue > 0.01
    assert stats.kstest(np.abs(np.fft.rfft(a, norm="ortho")) ** 2, "expon").pvalue > 0.01
    for x, y in ((a, b), (a[::2] ** 2, a[1::2] ** 2)):
        assert stats.pearsonr(x, y).pvalue > 0.01
