"""Trajectories through winds that are known."""

import json

import numpy as np
import pandas as pd
import pytest
from files import START
from series import OPTIONS, series
from winds import RADIUS, at_height, layered, made, on_earth, two_decks

import fastchill as fc

COLUMNS = np.arange(80)
DEGREES = np.degrees(600 / RADIUS)  # per m/s and pair


@pytest.mark.parametrize("backward", [False, True])
def test_a_parcel_follows_a_changing_wind(backward):
    results = [made((5.0 * n, -3), pair=n) for n in (2, 0, 3, 1)]
    table = fc.trajectories(results, (0.5, 10.7), backward=backward).table
    way, order = (-1, [3, 2, 1, 0]) if backward else (1, [0, 1, 2, 3])
    np.testing.assert_allclose(
        table.longitude, 10.7 + way * DEGREES * np.cumsum([0, *order]) * 5, atol=1e-4
    )
    np.testing.assert_allclose(table.latitude, 0.5 - way * DEGREES * 3 * np.arange(5), atol=1e-4)
    assert [*table.time] == [*START + np.timedelta64(600, "s") * np.arange(5)][::way]
    assert [*table.end] == [""] * 4 + ["no further pair"]


def test_going_back_undoes_going_forward_in_a_vortex():
    def wind(east, north):
        return -30 * (north - 0.4), 30 * (east - 10.7)

    results = [made(wind, pair=n) for n in range(6)]
    end = fc.trajectories(results, (0.6, 10.9)).table.iloc[-1]
    start = fc.trajectories(results, (end.latitude, end.longitude), backward=True).table.iloc[-1]
    assert end.longitude < 10.8 and (start.latitude, start.longitude) == pytest.approx(
        (0.6, 10.9), abs=1e-4
    )


def test_the_spread_grows_as_the_budget_says():
    results = [made((1, 0), pair=n, pattern=0.0, slip=2.0, length=12e3) for n in range(12)]
    table = fc.trajectories(results, pixels=[(30, 30)] * 8).table
    lags = abs(np.subtract.outer(*[np.arange(12)] * 2))
    shared = np.exp(-lags * np.sqrt(2) * 2 * 600 / 12e3)
    expected = [np.sqrt(2 * shared[:n, :n].sum()) * 2 * 0.6 for n in range(13)]
    np.testing.assert_allclose(table.groupby("step").spread_km.mean(), expected, rtol=0.06)


def test_each_keeps_to_its_layer_and_ends_with_it():
    results = [two_decks(pair=n) for n in range(5)]
    for n in (1, 2):  # the numbers change
        high, low = results[n].layers
        results[n] = results[n]._with(
            _layers=(low, high), dominant_layer=1 - results[n].dominant_layer
        )
    high, low = (
        own for _, own in fc.trajectories(results, pixels=(40, 25)).table.groupby("trajectory")
    )
    assert [*high.layer] == [0, 1, 1, 1] and (high.pressure_hPa == 250).all()
    assert high.end.iloc[-1] == "its layer ends" and 40 < high.column.iloc[-1] < 46
    assert len(low) == 6 and (low.pressure_hPa == 850).all() and np.ptp(low.column) < 0.01
    for choice in ({"layer": 1}, {"pressure": "low"}):
        assert set(fc.trajectories(results, pixels=(40, 25), **choice).table.pressure_hPa) == {850}


@pytest.mark.parametrize(("wind", "hpa"), [((0, 6), None), ((18, 0), 850)])
def test_it_does_not_jump_to_another_layer_when_its_own_is_gone(wind, hpa):
    first, then = made((20, 0)), made(wind, pair=1)
    results = [at_height(first, 250), at_height(then, hpa)] if hpa else [first, then]
    assert [*fc.trajectories(results, pixels=(30, 10)).table.end] == ["", "its layer ends"]


def test_each_end_has_its_reason():
    results = [made((20, 0), pair=n) for n in (0, 1, 2, 4)]
    for own in results:
        own.quality_flag[40:, 30:] = own.quality_flag[9:12, 15:18] = 8
    starts = [(10, 10), (10, 70), (50, 25), (50, 50), (100, 10)]
    last = fc.trajectories(results, pixels=starts).table.groupby("start").last()
    assert [*zip(last.step, last.end, strict=True)] == [
        (3, "gap in time"),  # and it has crossed a small flagged spot
        (1, "leaves the scene"),
        (2, "no usable wind"),
        (0, "no usable wind"),
        (0, "leaves the scene"),
    ]


def test_a_start_is_the_place_beneath_the_cloud():
    seen = at_height(made((10, 0)), 250)
    east, north = np.broadcast_arrays(*seen.geometry.positions)
    result = seen._with(corrected_latitude=north - 0.09, corrected_longitude=east)
    table = fc.trajectories(result, (0.46, 10.5)).table
    assert [*table.latitude] == pytest.approx([0.46] * 2, abs=1e-4)
    assert table.row[0] == pytest.approx(25, abs=0.01)


def test_around_the_globe_geojson_is_cut_at_the_date_line(tmp_path):
    axes = {"lat": np.linspace(20, -20, 21), "lon": np.arange(-180.0, 180, 2)}
    results = [made((30, 0), axes, pair=n, seconds=10800) for n in range(4)]
    (paths := fc.trajectories(results, [(0, 175), (0, 10), (80, 0)])).save(tmp_path / "out.geojson")
    crossing, plain, outside = json.loads((tmp_path / "out.geojson").read_text())["features"]
    west, east = crossing["geometry"]["coordinates"]
    assert (west[-1][0], east[0][0]) == (180, -180)
    assert east[-1][0] == pytest.approx(175 - 360 + np.degrees(30 * 43200 / RADIUS), abs=1e-3)
    assert plain["geometry"]["type"] == "LineString" and outside["geometry"] is None
    assert plain["properties"]["time"][1] == "2024-03-01T15:00:00Z"
    assert len(plain["properties"]["spread_km"]) == 5 and "3 trajectories" in repr(paths)


@pytest.mark.slow
@pytest.mark.parametrize("output", ["batch.nc", "folder/"])
def test_through_each_level_of_a_batch(output, cli, tmp_path):
    batch, out = f"{tmp_path}/{output}", tmp_path / "paths.csv"
    fc.run_batch(series(4), batch, select={"level": "all"}, **OPTIONS)
    assert cli("trajectories", batch, "--start", 47.5, 1.5, "-o", out)[0] == 0
    last = pd.read_csv(out).groupby("pressure_hPa").last()
    assert [*last.longitude] == pytest.approx([1.5 + 3 * 0.25, 1.5 + 6 * 0.25], abs=0.03)
    assert [*last.time] == ["2024-03-01T15:00:00Z"] * 2
    assert set(fc.trajectories(batch, (47.5, 1.5), pressure="high").table.pressure_hPa) == {300}
    assert cli("trajectories", batch, "--pixel", 10, 15, "--backward", "-o", out)[0] == 0
    assert [*pd.read_csv(out).groupby("pressure_hPa").column.last()] == pytest.approx(
        [12, 9], abs=0.1
    )


def test_bare_arrays_go_in_the_order_given(tmp_path):
    frames = series(3).q.values[:, 0]
    results = [fc.estimate(*frames[n : n + 2], **OPTIONS) for n in (0, 1)]
    paths = fc.trajectories(results, pixels=(10, 5))
    assert [*paths.table.column] == pytest.approx([5, 6, 7], abs=0.1)
    assert 0 < paths.table.spread_px[1] < paths.table.spread_px[2] < 0.5
    with pytest.raises(fc.InputError, match="GeoJSON needs places"):
        paths.save(tmp_path / "out.geojson")
    with pytest.raises(fc.InputError, match="as pixels"):
        fc.trajectories(results, (10, 5))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "either as places or as pixels"),
        ({"places": (10.5, 0.5)}, "No start lies in the scene"),
        ({"places": (120, 0.5)}, "beyond 90"),
        ({"places": [1, 2, 3]}, "two finite numbers"),
        ({"places": (0.5, 10.5), "layer": 1}, "no layer 1"),
    ],
)
def test_bad_starts_are_refused(options, words):
    with pytest.raises(fc.InputError, match=words):
        fc.trajectories([made((1, 0))], **options)


def test_pairs_on_other_grids_are_refused():
    results = [layered((made((1, 0)), COLUMNS < 99)), made((1, 0), on_earth(west=10.5), pair=1)]
    with pytest.raises(fc.InputError, match="grids differ"):
        fc.trajectories(results, (0.5, 10.7))
