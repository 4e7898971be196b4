"""Scenes whose motion or noise is uneven, and scenes that match in more than one way."""

import runpy

import numpy as np
import pytest
import xarray as xr
from scenes import QUICK, assert_identical, endpoint_error, problem_of
from scipy import ndimage

import fastchill as fc
from fastchill.evaluation.layer_board import misleading
from fastchill.inference.fitting import coarse_to_fine
from fastchill.inference.pyramid import best_rigid_motion
from fastchill.model.scene import Scene


def moved(motion, seed=0, noise=0.02):
    """A pair with that ``motion`` ``(2, n, n)``, and fine texture."""
    generator, size = np.random.default_rng(seed), motion.shape[1]
    white = generator.normal(size=(3, 2 * size, 2 * size))
    texture = sum(
        w * ndimage.gaussian_filter(a, w) for a, w in zip(white, (1, 2.5, 6), strict=True)
    )
    pixels = np.indices((size, size)) + size // 2
    pair = [ndimage.map_coordinates(texture, at) for at in (pixels + motion[::-1], pixels)]
    return np.array(pair) / texture.std() + noise * generator.normal(size=(2, size, size))


def even(dx, dy, size):
    return np.multiply.outer([dx, dy], np.ones((size, size)))


def turned(angle, size):
    """By an ``angle`` about the middle, which may vary with the place."""
    y, x = np.indices((size, size)) - (size - 1) / 2
    cos, sin = np.cos(angle) - 1, np.sin(angle)
    return np.array([cos * x - sin * y, sin * x + cos * y])


def radius(size):
    return np.hypot(*(np.indices((size, size)) - (size - 1) / 2))


def vortex(size=80, width=6.0):
    motion = turned(0.6 * np.exp(-0.5 * (radius(size) / width) ** 2), size) + even(2, -1, size)
    return *moved(motion, noise=0.08), motion


def test_a_small_vortex_is_sharp_and_the_calm_around_it_is_sure():
    first, second, motion = vortex()
    result = fc.estimate(first, second, **QUICK)
    error, inside = endpoint_error(result, motion), radius(80) < 12
    outside = (radius(80) > 24) & result.tracked
    assert error[inside].mean() < 0.2 and error[outside].mean() < 0.4 * error[inside].mean()
    for part in (inside, outside):
        assert 0.67 < result.expected_error[part].mean() / error[part].mean() < 2


@pytest.mark.slow
def test_a_checkpoint_and_a_stated_model_keep_the_roughness(tmp_path):
    *pair, _ = vortex()
    options = {"chains": 12, "draws": 3, "thin": 1}
    whole, _, resumed = (
        fc.estimate(*pair, checkpoint=path, **options) for path in (None, *[tmp_path / "a.h5"] * 2)
    )
    assert_identical(whole, resumed)
    stored = fc.Checkpoint(tmp_path / "a.h5").samples
    np.testing.assert_array_equal(stored.displacement(3, 1), whole.samples.displacement(3, 1))
    again = fc.estimate(*pair, whole.model, method="map")
    assert endpoint_error(again, whole.displacement).mean() < 0.5 * whole.expected_error.mean()


@pytest.mark.parametrize("degrees", [-21, -7, 0, 14])
def test_the_first_turn_is_found(degrees):
    motion = turned(np.radians(degrees), 16) + even(1, -2, 16)
    turn, shift = best_rigid_motion(Scene(*moved(motion, 1)[:, None], "open"), True, True)
    assert np.degrees(turn) == pytest.approx(degrees, abs=4) and shift == pytest.approx(
        (1, -2), abs=0.75
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_turn_does_not_stand_in_for_a_part_of_a_pixel(seed):
    pair = moved(motion := even(2.1, -1.9, 64), seed)
    pair[..., 30:] = np.nan
    start = coarse_to_fine(problem_of(*pair[:, None]), None, lambda _: None)
    assert start.turn == 0
    found = start.state.knots.on_pixels(start.state.departure[0, 0])
    assert np.abs(found - motion).mean() < 0.5


@pytest.mark.slow
def test_the_full_posterior_resumes_about_the_turn(tmp_path):
    pair, path = moved(motion := turned(np.radians(14), 64)), tmp_path / "a.h5"
    fc.estimate(*pair, solver="full", draws=1, checkpoint=path)
    resumed, whole = (
        fc.estimate(*pair, solver="full", draws=2, checkpoint=p) for p in (path, None)
    )
    assert_identical(whole, resumed)
    assert endpoint_error(whole, motion).max() < 0.5


@pytest.mark.slow
@pytest.mark.parametrize(("degrees", "seed"), [(15, 0), (-18, 1)])
def test_a_large_turn_under_speckle(degrees, seed):
    motion = turned(np.radians(degrees), 128)
    speckle = np.random.default_rng(seed).gamma(6, 1 / 6, (2, 128, 128))
    result = fc.estimate(*np.exp(0.4 * moved(motion, seed)) * speckle, **QUICK)
    error = endpoint_error(result, motion)
    assert error[radius(128) < 54].mean() < 0.7 and misleading(result, error) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("width", [8, 13])
def test_a_small_fast_feature_is_found_or_else_flagged(width):
    slow, fast, inside = even(1, 0.5, 128), even(11, -6, 128), radius(128) < width
    cover = np.array([inside, np.roll(inside, (-6, 11), (0, 1))])
    result = fc.estimate(*np.where(cover, moved(fast, 1), moved(slow)), **QUICK)
    error, core = endpoint_error(result, np.where(inside, fast, slow)), radius(128) < width - 3
    is_wrong = (error > np.maximum(1, 3 * result.expected_error)) & (result.quality_flag == 0)
    assert is_wrong[core].mean() < 0.02 and (width < 10 or np.median(error[core]) < 0.2)


@pytest.mark.parametrize(("texture", "least", "most"), [(0.0, 0.0, 0.02), (1.0, 0.8, 1.0)])
def test_a_repeating_pattern_is_flagged_unless_texture_tells_its_repeats_apart(
    texture, least, most
):
    (y, x), motion = np.indices((64, 64)), even(5, 1, 64)
    lattice = [
        np.sin(0.7 * (x + dx) + 0.2 * (y + dy)) + np.sin(0.6 * (y + dy) - 0.25 * (x + dx))
        for dx, dy in ((5, 1), (0, 0))
    ]
    noise = np.random.default_rng(0).normal(0, 0.05, (2, 64, 64))
    result = fc.estimate(*(lattice + texture * moved(motion) + noise), **QUICK)
    assert least <= np.mean(result.quality_flag == 0) <= most
    assert misleading(result, endpoint_error(result, motion)) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("wavelength", [7, 10, 18])
def test_standing_waves_do_not_pass_for_calm(wavelength):
    (y, x), motion = np.indices((128, 128)), even(4, 1, 128)
    waves = 1.5 * np.sin(2 * np.pi * (x + 0.3 * y) / wavelength) * np.exp(-(((y - 64) / 30) ** 2))
    result = fc.estimate(*(moved(motion) + waves), **QUICK)
    assert misleading(result, endpoint_error(result, motion)) < 0.02
    assert np.mean(result.quality_flag == 0) > 0.25


@pytest.mark.parametrize(
    ("factor", "order"),
    [(3, 0), *(pytest.param(*own, marks=pytest.mark.slow) for own in ((4, 0), (4, 1), (4, 3)))],
)
def test_a_resampled_pair_is_worth_what_the_original_is(factor, order):
    motion = even(1.4, -0.6, 40)
    pair = moved(motion, noise=0.25)
    fine = ndimage.zoom(pair, (1, factor, factor), order=order, mode="nearest", grid_mode=True)
    native, result = (fc.estimate(*each, **QUICK) for each in (pair, fine))
    error = endpoint_error(result, factor * motion[:, :1, :1]).mean()
    assert error < 2.5 * factor * native.expected_error.mean()
    assert error < 2 * result.expected_error.mean() and np.mean(result.quality_flag == 0) > 0.7


@pytest.mark.slow
def test_the_kinks_of_a_linear_resampling_are_no_layer():
    pair = moved(even(1.25, -0.5, 48), noise=0.1)
    fine = ndimage.zoom(pair, (1, 4, 4), order=1, mode="nearest", grid_mode=True)
    result = fc.estimate(*fine, **QUICK)
    assert result.dominant_layer is None and endpoint_error(result, even(5, -2, 1)).mean() < 0.3


@pytest.mark.slow
def test_the_reference_pairs(shared):
    holds = runpy.run_path(str(shared / "uneven" / "check.py"))["holds"]
    for name, peer in (("small-vortex", 0.265), ("speckled-turn", 0.446), ("oversampled", 0.82)):
        assert holds(shared / "uneven" / f"{name}.npz", peer)
    assert holds(shared / "uneven" / "still-waves.npz", None)


@pytest.mark.slow
def test_slow_cloud_over_land_agrees_with_and_without_a_third_frame(shared):
    frames = xr.open_zarr(shared / "files" / "seviri-ir.zarr").data[9:12, :256, :256, 0].values
    a, b = (fc.estimate(*frames[1:], before=list(frames[:n]), **QUICK) for n in (0, 1))
    usable = (a.quality_flag == 0) & (b.quality_flag == 0)
    stated = np.hypot(a.expected_error, b.expected_error)[usable].mean()
    assert usable.mean() > 0.3 and endpoint_error(a, b.displacement)[usable].mean() < 1.5 * stated


@pytest.mark.slow
def test_an_oversampled_radar_is_mostly_usable(shared):
    folder = shared / "reports" / "oversampled-radar"
    result = fc.estimate(*fc.read(folder / "a.tif", folder / "b.tif"), **QUICK)
    usable = result.quality_flag == 0
    assert usable.mean() > 0.6
    assert result.displacement[:, usable].mean(axis=1) == pytest.approx((6, -25), abs=1)
