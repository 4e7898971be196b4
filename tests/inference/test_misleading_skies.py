"""Scenes in which a wrong motion could pass for a sure one."""

import runpy

import numpy as np
import pytest
import xarray as xr
from PIL import Image
from scenes import QUICK, endpoint_error, shifted
from scipy import ndimage

import fastchill as fc
from fastchill.evaluation.layer_board import layer_errors, misleading, visible_error
from fastchill.evaluation.skies import LOW, SKIES, Deck, Sky, sky

slow = pytest.mark.slow


def wrong(result, scene):
    return misleading(result, visible_error(result.displacement, scene))


def decks(shared, number, window=np.s_[...]):
    data = np.load(shared / f"layers/decks-{number}.npz")
    planes = data["window"], [data["high"], data["low"]], [data["cover"], 1 - data["cover"]]
    return Sky(*(np.array(own)[window] for own in planes))


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=slow) for n in (4, 7, 11))])
def test_a_third_deck_that_shows_only_in_holes(seed):
    scene = sky(SKIES["three decks"], seed=seed)
    result = fc.estimate(*scene.frames[1:3], **QUICK)
    assert len(result.layers) == 3 and wrong(result, scene) < 0.02


@slow
@pytest.mark.parametrize("number", range(3))
def test_flat_patches(shared, number):
    scene, part = decks(shared, number), decks(shared, number, np.s_[..., 32:128, 32:128])
    for step in (3, 4):
        result = fc.estimate(*np.round(scene.frames[1:3] / step), **QUICK)
        assert wrong(result, scene) < 0.02 and np.mean(result.quality_flag == 0) > 0.6
    assert wrong(fc.estimate(*np.maximum(part.frames[1:3], 240), **QUICK), part) < 0.02


@slow
def test_shaking_ground_is_no_layer(shared):
    data = np.load(shared / "sequences/shaking-ground.npz")
    frames = data["frames"]
    result = fc.estimate(*frames[2:4], before=frames[:2], after=frames[4:], **QUICK)
    assert result.dominant_layer is None
    assert endpoint_error(result, data["displacement"]).mean() < 0.1


@slow
def test_a_still_bed_gives_no_calm_stream(shared):
    folder = shared / "reports/still-bed"
    result, truth = fc.estimate(folder / "a.png", folder / "b.png"), np.load(folder / "truth.npz")
    assert misleading(result, endpoint_error(result, [truth["dx"], truth["dy"]])) < 0.02


@pytest.mark.parametrize("kind", ["dark", "old"])
def test_a_frame_of_another_scene_is_left_out(kind, tmp_path):
    frames, noise = sky([LOW], 48).frames, np.random.default_rng(0).normal(0, 0.1, (48, 48))
    spoilt = 0.02 * frames[0] + noise if kind == "dark" else sky([LOW], 48, 1).frames[0]
    expected = fc.estimate(*frames[1:3], after=frames[3:], **QUICK)
    for _ in range(2):  # the second time from the checkpoint
        with pytest.warns(fc.FastchillWarning, match="0 of the 1 frames before"):
            further = {"before": [spoilt], "after": frames[3:], "checkpoint": tmp_path / "a.h5"}
            result = fc.estimate(*frames[1:3], **further, **QUICK)
        np.testing.assert_array_equal(result.covariance, expected.covariance)


@pytest.mark.parametrize("has_palette", [False, True])
def test_rain_that_is_clear_where_dry_keeps_its_outline(has_palette, tmp_path):
    pair = ndimage.gaussian_filter(shifted((96, 96), 4.3, -2.4), (0, 1, 1))
    levels = np.digitize(pair, np.quantile(pair, [0.7, 0.85, 0.95])).astype("u1")
    colours = np.array([[0, 0, 0, 0], [136, 221, 238, 255], [0, 153, 204, 255], [0, 85, 136, 255]])
    for n, own in enumerate(levels):
        picture = Image.fromarray(own if has_palette else colours[own].astype("u1"))
        if has_palette:
            picture.putpalette(colours.astype("u1").tobytes(), "RGBA")
        picture.save(tmp_path / f"{n}.png")
    result = fc.estimate(tmp_path / "0.png", tmp_path / "1.png", **QUICK)
    assert result.seen_first.all() and result.dominant_layer is None
    error = endpoint_error(result, [[[4.3]], [[-2.4]]])
    assert np.median(error[levels[0] > 0]) < 0.5 and misleading(result, error) < 0.02


@slow
@pytest.mark.parametrize("seed", [0, 3])
def test_the_rims_of_clouds_do_not_carry_the_ground_along(seed):
    scene = sky(SKIES["cloud over ground"], seed=seed)
    result = fc.estimate(
        *scene.frames[1:3], before=scene.frames[:1], after=scene.frames[3:], **QUICK
    )
    assert wrong(result, scene) < 0.02


@slow
def test_slow_cloud_is_not_the_ground():
    scene = sky([Deck((5.0, -2.0), 228.0, 0.45), Deck((0.3, 0.2), 282.0, swirl=0.15)])
    result = fc.estimate(*scene.frames[1:3], **QUICK)
    assert len(result.layers) == 2 and layer_errors(result, scene)[1][0] < 0.15


@slow
def test_hard_edges_do_not_pull_a_layer_to_whole_pixels():
    (outline, high, low) = (
        shifted((128, 128), *d, seed=n) for n, d in enumerate([(4.5, 3.6)] * 2 + [(-1.5, 1)])
    )
    is_high = ndimage.gaussian_filter(outline, (0, 3, 3)) > np.median(outline)
    result = fc.estimate(*np.where(is_high, 228 + high, 282 + low), **QUICK)
    layer = result.layers[0]
    error = endpoint_error(layer, [[[4.5]], [[3.6]]])[is_high[0]].mean()
    assert error < min(0.15, 2 * layer.expected_error[is_high[0]].mean())


def real(shared, number, rows, columns):
    scene = xr.load_dataset(shared / f"clouds/scene-{number:02}.nc")[["C08", "C10", "C14"]]
    frames = scene.to_dataarray().values.swapaxes(0, 1)[:4, :, rows, columns]
    return frames[2, 2], fc.estimate(*frames[2:], before=frames[:2], **QUICK).layers


@slow
def test_a_real_anvil_hides_what_is_below_it(shared):
    kelvin, layers = real(shared, 11, slice(0, 160), slice(0, 160))
    usable = np.sum([layer.quality_flag == 0 for layer in layers], axis=0)[kelvin < 215]
    assert usable.size > 2000 and np.mean(usable == 1) > 0.6 and np.mean(usable > 1) < 0.1


@slow
def test_real_clouds_have_the_same_layers_in_another_crop(shared, monkeypatch):
    monkeypatch.syspath_prepend(shared / "clouds")
    stable = runpy.run_path(str(shared / "clouds/stable.py"))
    ((a, b),) = stable["shifted"]([xr.load_dataset(shared / "clouds/scene-05.nc")])
    alone, compared, seen, pixels = stable["counted"](a, b) + stable["counted"](b, a)
    assert alone < 0.04 * compared and seen > 0.6 * pixels
