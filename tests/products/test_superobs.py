"""Averaged winds, and choosing by layer and by pressure."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist
from winds import RADIUS, at_height, made, on_earth, two_decks

import fastchill as fc


@pytest.fixture
def table(tmp_path):
    def exported(result, **options):
        count = result.export(tmp_path / "out.csv", **options)
        found = pd.read_csv(tmp_path / "out.csv")
        assert len(found) == count
        return found

    return exported


def test_the_error_of_a_mean_is_the_closed_forms(table):
    result = at_height(made((10, 0), on_earth((120, 120)), pattern=0.3), 300, shear=1.5)
    found = table(result, spacing=30, average=True)
    apart = np.r_[pdist(np.indices((30, 30)).reshape(2, -1).T)]
    shared = [(900 + 2 * np.exp(-apart / length).sum()) / 900**2 for length in (8, 30, 30)]
    expected = np.sqrt(np.dot(shared, [(0.3 * 2001.6 / 600) ** 2, 2**2, 1.5**2]))
    assert len(found) == 16 and (found.pixel_count == 900).all()
    assert np.hypot(found.u_error, found.v_error).mean() / np.sqrt(2) == pytest.approx(
        expected, 0.06
    )
    assert expected > 20 * np.sqrt(result.wind_covariance[0, 0].mean() / 900)


@pytest.mark.parametrize(("north", "west"), [(1, 10), (-60, 178), (70, 358)])
def test_boxes_are_kilometres_wide_anywhere_and_hold_the_mean(north, west, table):
    def wind(east, latitude):
        return 5 + 3 * (latitude - north), 2 * (east - west)

    found = table(
        made(wind, on_earth((100, 200), north, west, 0.025)), spacing="60km", average=True
    )
    pixel = (RADIUS * np.radians(0.025)) ** 2 * np.cos(np.radians(found.latitude))
    assert (found.pixel_count * pixel).max() == pytest.approx(60e3**2, rel=0.08)
    east = west + (found.longitude - west) % 360
    np.testing.assert_allclose([found.u, found.v], wind(east, found.latitude), atol=1e-3)
    assert found.box_cover.min() >= 0.1


def test_layers_and_heights_are_kept_apart_and_flagged_winds_left_out(table):
    found = table(two_decks(), spacing="60km", average=True)
    means = found.groupby("layer")[["u", "v", "pressure_hPa"]].agg(["min", "max"])
    np.testing.assert_allclose(means, np.repeat([[20, 0, 250], [0, 6, 850]], 2, 1), atol=1e-3)
    rows = np.indices((64, 80))[0]
    hpa = np.where(rows % 2, 600, 345 + 10 * (rows % 4 > 0))  # a deck across a round pressure
    result = at_height(made((hpa / 100, np.where(rows < 8, 99, 0))), hpa)
    result.quality_flag[:8] = 8
    found = table(result, spacing=32, average=True)
    assert sorted(found.pressure_hPa.round()) == [350] * 6 + [600] * 6
    np.testing.assert_allclose(
        [found.u, found.v], [found.pressure_hPa / 100, 0 * found.v], atol=1e-3
    )


def test_a_cut_applies_to_the_error_of_the_mean(table):
    result = made((10, 0), slip=np.where(np.arange(80) < 40, 2.0, 6.0))
    found = table(result, spacing=20, average=True, max_error=2.45)
    assert result.wind_error.min() > 2.45 and len(found) >= 6 and found.column.max() < 40


def test_a_scene_without_usable_winds_has_no_averages(table):
    result = made((10, 0), quality_flag=np.full((64, 80), 8, np.int16))
    assert table(at_height(result, 300), spacing="40km", average=True).empty


@pytest.mark.filterwarnings("ignore:Winds from two frames")
def test_bufr_has_the_averages_their_size_and_their_error_without_the_heights(tmp_path, table):
    codes, result = pytest.importorskip("eccodes"), at_height(made((10, -4)), 300, shear=4.0)
    result.export(tmp_path / "out.bufr", spacing="60km", average=True)
    expected = table(result, spacing="60km", average=True)
    level = table(made((10, -4)), spacing="60km", average=True)
    with open(tmp_path / "out.bufr", "rb") as file:
        codes.codes_set(message := codes.codes_bufr_new_from_file(file), "unpack", 1)
    found = {n: codes.codes_get_array(message, n) for n in ("#1#latitude", "#1#u", "#6#u")}
    assert codes.codes_get(message, "#1#segmentSizeAtNadirInXDirection") == 60e3
    codes.codes_release(message)
    np.testing.assert_allclose(found["#1#latitude"], expected.latitude, atol=1e-4)
    assert found["#1#u"] == pytest.approx(10) and expected.u_error.min() > 2.5
    assert found["#6#u"].mean() == pytest.approx(level.u_error.mean(), rel=0.15)


def test_a_spacing_in_kilometres_thins_evenly(table):
    found = table(made((10, 0), on_earth((100, 200), 61)), spacing="40km")
    places = RADIUS * np.radians([found.latitude, found.longitude * np.cos(np.radians(60))]).T
    assert 20 <= len(found) <= 36 and pdist(places).min() > 20e3


@pytest.mark.parametrize(
    ("choice", "layers"),
    [
        ({"layer": 1}, {1}),
        ({"layer": [0, 1]}, {0, 1}),
        ({"pressure": "high"}, {0}),
        ({"pressure": "900:700"}, {1}),
        ({"pressure": (100, 400), "layer": 1}, set()),
    ],
)
def test_an_export_takes_the_chosen_layers_and_pressures(choice, layers, table):
    assert set(table(two_decks(), spacing=8, **choice).layer) == layers


def test_a_layer_exports_itself_where_it_is_seen(table, tmp_path):
    result = two_decks()
    for number, layer in enumerate(result.layers):
        pd.testing.assert_frame_equal(
            table(layer, spacing=4), table(result, spacing=4, layer=number)
        )
    assert result.export(tmp_path / "out.flo", layer=0) == 64 * 40
    assert result.export(tmp_path / "out.flo", pressure="low") == 64 * 40


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--spacing", "8", "--layer", "1"], "Wrote 80 vectors"),
        (["--spacing", "32", "--average", "--pressure", "low"], "Wrote 6 averages"),
        (["--average"], "--spacing 60km"),
        (["--spacing", "2km"], "under two pixels"),
        (["--spacing", "2.5"], "whole number"),
        (["--spacing", "wide"], "optional unit"),
        (["--layer", "2"], "no layer 2"),
        (["--pressure", "400"], "LOW:HIGH"),
    ],
)
def test_the_command(flags, words, cli, tmp_path):
    two_decks().save(tmp_path / "in.nc")
    status, text = cli("export", tmp_path / "in.nc", "-o", tmp_path / "out.csv", *flags)
    assert words in text and (status == 0) == ("Wrote" in words) == (tmp_path / "out.csv").exists()


def test_pressures_cannot_be_chosen_without_heights(table):
    with pytest.raises(fc.InputError, match="--profile"):
        table(made((1, 0)), pressure="low")
