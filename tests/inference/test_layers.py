"""Scenes of several layers, whose motions are known."""

import warnings

import numpy as np
import pytest
import xarray as xr
from scenes import small

import fastchill as fc
from fastchill.driver.temperatures import temperatures
from fastchill.evaluation.layer_board import layer_errors, misleading, tracked_sky, visible_error
from fastchill.evaluation.simulation import advect, fbm, with_gaps
from fastchill.evaluation.skies import LOW, SKIES, Deck, sky
from fastchill.geo.geometry import Geometry
from fastchill.geo.spectrum import Band
from fastchill.storage.result_format import FLAG_BITS

NOT_SEEN = FLAG_BITS["quality_flag"]["layer_not_seen"]


def is_in_order(result, scene):
    return all(
        np.hypot(*(layer.displacement - motion))[share > 0.9 * share.max()].mean() < 0.5
        for layer, motion, share in zip(result.layers, scene.motions, scene.shares, strict=True)
    )


@pytest.fixture(scope="module")
def decks():
    scene = sky(SKIES["two decks"], seed=1)
    return scene, tracked_sky(scene, is_sequence=False)


def test_each_opaque_deck_gets_its_motion_and_an_honest_error(decks):
    scene, result = decks
    assert is_in_order(result, scene)
    for true, expected in layer_errors(result, scene):
        assert true < 0.28 and 0.67 < expected / true < 1.6
    assert misleading(result, visible_error(result.displacement, scene)) < 0.02


def test_a_layer_is_seen_where_it_is_in_view_and_flagged_elsewhere(decks):
    scene, result = decks
    for layer, share in zip(result.layers, scene.shares, strict=True):
        assert layer.presence[share > 0.9].mean() > 0.9 and layer.presence[share < 0.1].mean() < 0.1
        assert np.array_equal(layer.quality_flag & NOT_SEEN > 0, layer.presence < 0.5)


def test_the_result_shows_the_dominant_layer_and_doubts_it_at_edges(decks):
    scene, result = decks
    for number, layer in enumerate(result.layers):
        leads = result.dominant_layer == number
        assert np.array_equal(result.displacement[:, leads], layer.displacement[:, leads])
        assert np.all(result.expected_error[leads] >= layer.expected_error[leads] - 1e-9)
    is_edge = np.abs(scene.shares[0] - 0.5) < 0.3
    assert np.median(result.expected_error[is_edge]) > 1 > 2 * np.median(result.expected_error)


@pytest.mark.parametrize("sign", [1, -1])
def test_without_temperatures_hiding_tells_the_order(decks, sign):
    scene = decks[0]
    assert is_in_order(fc.estimate(*(sign * scene.frames[1:3] / 300), method="map"), scene)


def test_cirrus_is_told_from_the_cloud_below_it_in_three_frames():
    scene = sky(SKIES["cirrus"], 96)
    result = fc.estimate(*scene.frames[1:3], before=[scene.frames[0]])
    assert is_in_order(result, scene)
    assert all(
        true < 0.28 and 0.6 < ours / true < 1.6 for true, ours in layer_errors(result, scene)
    )
    both = np.minimum(*(layer.presence for layer in result.layers))
    assert both[scene.shares[0] > 0.2].mean() > 0.7


@pytest.mark.parametrize("seed", range(3))
def test_a_pair_of_cirrus_gives_no_confident_average(seed):
    scene = sky(SKIES["cirrus"], 96, seed)
    result = tracked_sky(scene, is_sequence=False)
    nearest = np.linalg.norm(result.displacement - scene.motions, axis=1).min(axis=0)
    assert misleading(result, nearest) < 0.02


def test_bands_that_see_different_layers():
    vapour, window = sky([Deck((5.0, 2.0), 235.0)], 96, 1), sky([LOW], 96, 2)
    frames = np.stack([window.frames, vapour.frames], axis=1)
    layers = fc.estimate(frames[1], frames[2], method="map").layers
    for layer, band in zip(layers, (vapour, window), strict=True):
        assert np.hypot(*(layer.displacement - band.motions[0])).mean() < 0.2
        assert layer.presence.mean() > 0.9


def test_a_layer_that_only_an_absorbing_bands_radiance_shows_is_the_higher():
    vapour, window = sky([Deck((5.0, 2.0), 235.0)], 64, 1), sky([LOW], 64, 2)
    first = np.stack([vapour.frames[1] / 50, window.frames[1] / 3])
    channels = (("C08", "mW"), ("C14", "mW"))
    bands = (Band(1, None, {0.0: window.frames[1]}),)
    geometry = Geometry(xr.DataArray(first[0]), channels=channels, bands=bands)
    absorbing, clear = temperatures(geometry, first)
    assert np.array_equal(clear, window.frames[1]) and np.all(absorbing <= clear)


def test_a_stream_between_still_banks():
    generator = np.random.default_rng(0)
    banks, water = (fbm(generator, (96, 96), 1.0, 0.0)[None] for _ in range(2))
    is_stream = abs(np.arange(96) - 48)[:, None] + np.zeros(96) < 12
    moved = advect(water, np.multiply.outer([6.5, 0.0], np.ones((96, 96))))
    frames = np.where(is_stream, [moved, water], banks) + generator.normal(0, 0.03, (2, 1, 96, 96))
    result = fc.estimate(*frames)
    assert len(result.layers) == 1
    assert np.mean((result.dominant_layer == -1) == ~is_stream) > 0.97
    miss = np.hypot(result.displacement[0] - 6.5 * is_stream, result.displacement[1])
    assert np.quantile(miss, 0.95) < 0.1
    assert np.mean(result.quality_flag[~is_stream] == 0) < 0.02


@pytest.mark.parametrize(
    "deck", [LOW, Deck((0.5, 0.0), 260.0, swirl=3.0)], ids=["even", "swirling"]
)
def test_one_layer_stays_one_and_is_not_changed_by_the_question(deck):
    frames = sky([deck], 96).frames[1:3]
    asked, plain = (fc.estimate(*frames, chains=4, layers=count) for count in ("auto", 1))
    assert asked.dominant_layer is None and np.array_equal(asked.covariance, plain.covariance)
    (layer,) = asked.layers
    assert layer.displacement is asked.displacement
    assert np.array_equal(layer.presence, asked.tracked)


def test_a_layer_that_is_asked_for_but_absent_is_flagged():
    scene = sky([LOW], 64)
    result = fc.estimate(*scene.frames[1:3], layers=3)
    assert len(result.layers) == 3 and visible_error(result.displacement, scene).mean() < 0.2
    for layer in result.layers:
        assert misleading(layer, visible_error(layer.displacement, scene)) < 0.01


def test_tracers_on_a_pressure_level_have_one_wind():
    frames = np.stack(
        [sky([Deck((dx, 1.0), 260.0)], 64, n).frames[1:3] for n, dx in enumerate((4, -2))]
    )
    tracers = xr.Dataset(
        {n: (("time", "y", "x"), own) for n, own in zip("ab", frames, strict=True)}
    )
    level = tracers.assign_coords(level=((), 500.0, {"units": "hPa"}))
    with warnings.catch_warnings(action="ignore", category=fc.FastchillWarning):
        runs = [fc.estimate(d.isel(time=0), d.isel(time=1), method="map") for d in (tracers, level)]
    assert [len(result.layers) for result in runs] == [2, 1]


def test_one_layer_can_be_asked_for(decks):
    assert len(fc.estimate(*decks[0].frames[1:3], method="map", layers=1).layers) == 1


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"layers": 0}, "'auto', 1, 2 or 3"),
        ({"layers": 2.5}, "'auto', 1, 2 or 3"),
        ({"layers": True}, "'auto', 1, 2 or 3"),
        ({"layers": 2, "solver": "full"}, "solver is 'full'"),
        ({"layers": 2, "model": fc.Model()}, "recommended model"),
        ({"layers": 3, "temperature": 1.0}, "warm chains"),
    ],
)
def test_layers_that_cannot_be_had_are_refused(options, text):
    case = small()
    with pytest.raises(fc.InputError, match=text):
        fc.estimate(case.first, case.second, **options)


@pytest.mark.slow
@pytest.mark.parametrize("is_sequence", [False, True])
@pytest.mark.parametrize("name", [name for name in SKIES if name != "cirrus"])
def test_relatives(name, is_sequence):
    scene = sky(SKIES[name], seed=1)
    result = tracked_sky(scene, is_sequence)
    errors = layer_errors(result, scene)
    assert len(result.layers) == len(errors)
    assert all(true < 0.3 and true < 1.5 * expected for true, expected in errors)
    assert misleading(result, visible_error(result.displacement, scene)) < 0.02
    for layer, share in zip(result.layers, scene.shares, strict=False):
        assert np.mean(layer.presence[share < 0.1] >= 0.5) < 0.5 * np.mean(
            layer.presence[share > 0.9] >= 0.5
        )


@pytest.mark.slow
def test_gaps(decks):
    scene, generator = decks[0], np.random.default_rng(0)
    result = fc.estimate(*(with_gaps(generator, frame[None], 0.2) for frame in scene.frames[1:3]))
    assert is_in_order(result, scene)
    assert misleading(result, visible_error(result.displacement, scene)) < 0.02


@pytest.mark.slow
def test_layers_too_close_to_separate_are_spanned_by_the_error():
    scene = sky([Deck((-1.0, 1.5), 228.0, 0.45, swirl=0.1), LOW._replace(swirl=0.1)], 96)
    result = tracked_sky(scene, is_sequence=False)
    error = visible_error(result.displacement, scene)
    assert error.mean() < 2 * result.expected_error.mean() and misleading(result, error) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("name", ["decks-0", "cirrus-2"])
def test_the_reference_scenes(shared, name):
    data = np.load(shared / f"layers/{name}.npz")
    before, first, second, after = data["window"]
    is_cirrus, cover = "cirrus" in name, data["cover"]
    further = {"before": [before], "after": [after]} if is_cirrus else {}
    places = (cover > 0.3, cover >= 0) if is_cirrus else (cover > 0.9, cover < 0.1)
    layers = fc.estimate(first, second, **further).layers
    for layer, truth, inside in zip(layers, (data["high"], data["low"]), places, strict=True):
        error = np.hypot(*(layer.displacement - truth))[inside].mean()
        assert error < 0.28 and 0.67 < layer.expected_error[inside].mean() / error < 1.5
        assert np.mean(layer.quality_flag[inside] == 0) > 0.6


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two decks", "sparse high cloud", "cloud over ground"])
def test_a_large_pair_keeps_its_layers(name):
    scene = sky(SKIES[name], size=480)
    result = fc.estimate(*scene.frames[1:3])
    assert len(result.layers) == sum(deck.drift is not None for deck in SKIES[name])
    assert result.dominant_layer is not None
    assert visible_error(result.displacement, scene).mean() < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("corner", [(0, 0), (150, 420)])
def test_so_does_one_with_a_second_layer_in_a_small_part(corner):
    frames, part = sky([LOW], size=520).frames[1:3], sky(SKIES["two decks"], size=100, seed=1)
    window = np.s_[corner[0] : corner[0] + 100, corner[1] : corner[1] + 100]
    is_high = part.frames[1:3] < 240
    frames[:, *window] = np.where(is_high, part.frames[1:3], frames[:, *window])
    result = fc.estimate(*frames)
    error = np.hypot(*(result.displacement[:, *window] - part.motions[0]))[is_high[0]]
    assert len(result.layers) == 2 and np.median(error) < 0.3
