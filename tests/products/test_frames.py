"""Nowcasts and frames between two, of patterns whose motion is known."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from files import START
from scipy import ndimage
from winds import layered, made, on_earth

import fastchill as fc

SIDE, PIXEL = 96, 2001.6 / 600  # m/s for a pixel per pair
INNER = np.s_[..., 20:-20, 20:-20]


def texture(seed, width=2.0):
    values = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=(SIDE, SIDE)), width, mode="wrap"
    )
    return values / values.std()


def decks(time):
    """Cold cloud that goes 4 columns a pair, over a deck that goes 2 rows."""
    cover, high = (np.roll(own, round(4 * time), 1) for own in (texture(0, 9) > 0.2, texture(1)))
    return np.where(cover, 230 + 3 * high, 280 + 3 * np.roll(texture(2), round(2 * time), 0)), cover


def result_of(frames, *motions, seen=True, **more):
    images = {"first_image": frames[0][None], "image": frames[1][None], **more}
    each = [made((dx * PIXEL, -dy * PIXEL), on_earth((SIDE, SIDE)), **images) for dx, dy in motions]
    return layered((each[0], seen), (each[1], True)) if each[1:] else each[0]


def rms(values):
    return np.sqrt(np.mean(values[INNER] ** 2))


@pytest.fixture(scope="module")
def two():
    return result_of([decks(0)[0], decks(1)[0]], (4, 0), (0, 2), seen=decks(0)[1])


def test_each_layer_moves_by_itself(two):
    ahead, between = two.nowcast("30min").image.values[0, 0], two.interpolate().image.values[0, 0]
    for found, time in ((ahead, 4), (between, 0.5)):
        truth, cover = decks(time)
        was_near = np.roll(decks(1)[1], round(2 * (time - 1)), 0)  # or hidden
        clear = ndimage.distance_transform_edt(~cover & ~was_near) > 9
        assert np.nanmedian(abs(found - truth)[cover]) < 0.3  # of a texture of 3
        assert clear.sum() > 200 and np.nanmedian(abs(found - truth)[clear]) < 0.9
    single = ndimage.map_coordinates(
        decks(1)[0], np.indices((SIDE, SIDE)) - 3 * two.displacement[::-1]
    )
    assert rms(ahead - decks(4)[0]) < 0.7 * rms(single - decks(4)[0])


def test_the_ends_are_the_images_and_the_times_are_right(two):
    found = two.interpolate([0, 0.25, 1])
    np.testing.assert_allclose(found.image[::2, 0], [decks(0)[0], decks(1)[0]], atol=1e-3)
    assert not found.image_error[::2].any() and found.image_error[1].all()
    assert [*found.time.values] == [*START + np.array([0, 150, 600], "m8[s]")]
    assert [*two.nowcast(steps=[1, 2.5]).time.values] == [*START + np.array([1200, 2100], "m8[s]")]


def test_what_comes_from_outside_or_from_a_gap_is_not_made_up():
    frames, seen = [np.roll(texture(1), 4 * n, 1) for n in range(4)], np.ones((1, SIDE, SIDE), bool)
    seen[0, 40:60, 40:50] = False
    result = result_of(frames, (4, 0), seen_second=seen)
    ahead = result.nowcast(steps=2).image.values[0, 0]
    assert np.isnan(ahead[:, :7]).all() and np.isnan(ahead[42:58, 50:56]).all()
    assert np.isfinite(ahead[:38, 10:]).all() and np.nanmedian(abs(ahead - frames[3])) < 0.02
    between = result.interpolate().image.values[0, 0]
    assert np.sqrt(np.mean((between - np.roll(texture(1), 2, 1)) ** 2)) < 0.1


def test_rain_stays_above_zero_and_a_blank_channel_blank():
    rain = [np.maximum(np.roll(texture(3), 3 * n, 1) - 0.5, 0) for n in (0, 1)]
    found = result_of(rain, (3, 0)).nowcast(steps=1.5, members=2)
    assert found.image.min() > -1e-6 and found.ensemble.min() == 0
    assert (result_of(np.full((2, SIDE, SIDE), 7.0), (0, 0)).interpolate().image == 7).all()


def test_the_error_is_the_pairs_own_change_and_the_ensemble_has_the_motions_too():
    frames = [np.roll(3 * texture(1) + n * 0.5 * texture(4), 2 * n, 1) for n in (0, 1)]
    sure, unsure = (
        result_of(frames, (2, 0), slip=own).nowcast(steps=1, members=12) for own in (0.01, 3.0)
    )
    assert rms(sure.image_error.values) == pytest.approx(0.5, rel=0.25)
    assert rms(sure.ensemble.std("member").values) == pytest.approx(0.5, rel=0.3)
    slope = np.sqrt(np.sum(np.square(np.gradient(frames[1]))) / SIDE**2)
    assert rms(unsure.ensemble.std("member").values) == pytest.approx(
        np.hypot(0.5, slope * 3 / PIXEL), rel=0.2
    )


def test_the_commands_write_what_python_gives(two, cli, tmp_path):
    two.save(path := tmp_path / "in.nc")
    for flags, expected in (
        (("nowcast", "--lead", "10min", "--members", 1), lambda own: own.nowcast(600, members=1)),
        (("interpolate", "--at", 0.25), lambda own: own.interpolate(0.25)),
    ):
        assert cli(flags[0], path, "-o", tmp_path / "out.nc", *flags[1:])[0] == 0
        xr.testing.assert_equal(xr.load_dataset(tmp_path / "out.nc"), expected(fc.load(path)))


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda own: own.nowcast(), "either a lead"),
        (lambda own: own.nowcast("-10min"), "above 0"),
        (lambda own: own.nowcast("10d"), "at most 100"),
        (lambda own: own.nowcast(steps=[]), "finite number"),
        (lambda own: own.nowcast(steps=[1] * 9999, members=999), "GB of memory"),
        (lambda own: own.interpolate(1.5), "at most 1"),
        (lambda own: own._with(geometry=own.geometry._with(interval=None)).nowcast(60), "--steps"),
        (lambda _: fc.load(Path(__file__).parents[1] / "data/result-3.nc").interpolate(), "again"),
    ],
)
def test_what_cannot_be_made_is_refused(ask, words, two):
    with pytest.raises(fc.InputError, match=words):
        ask(two)


@pytest.mark.slow
def test_on_real_cloud_they_beat_one_motion_and_state_their_error(shared):
    scene = xr.load_dataset(shared / "clouds/scene-03.nc")
    frames, truth = [scene.isel(time=n) for n in range(4)], scene.C14.values
    result = fc.estimate(*frames[2:], before=frames[:2])
    ahead, pixels = result.nowcast("30min").sel(channel="C14"), np.indices(truth.shape[1:])
    miss = np.nan_to_num(ahead.image.values[0] - truth[6])
    plain = ndimage.map_coordinates(
        truth[3], pixels - 3 * result.displacement[::-1], mode="nearest"
    )
    assert rms(miss) < 0.9 * rms(plain - truth[6])
    assert rms(np.nan_to_num(ahead.image_error.values)) == pytest.approx(rms(miss), rel=0.25)
