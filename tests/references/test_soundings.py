"""Soundings in every format, as profiles and as references."""

import re
import zipfile

import numpy as np
import pytest
import sondes
from files import WIND, on_latitude_longitude
from radiances import SOUNDING, cloud_over_deck
from scenes import QUICK
from sondes import CELSIUS, HPA, METRES, NOON, WRITERS, U, V

import fastchill as fc
from fastchill.driver.inputs import located_stacks
from fastchill.readers.winds import reports_in
from fastchill.references.collocation import Reference
from fastchill.references.matches import Rules
from fastchill.references.profile import profile_on

HOUR = np.timedelta64(1, "h")
# The scene spans 45 to 52 north and 10 to 18 east.
WEST, EAST = (10001, 48.5, 11.0, NOON, 0), (10002, 48.5, 17.0, NOON, 4)
FAR, LATE = (10003, -30.0, 100.0, NOON, 9), (10001, 48.5, 11.0, NOON + 48 * HOUR, 9)


@pytest.fixture(scope="module")
def geometry():
    return located_stacks(on_latitude_longitude(), None, None, None)[1]


def written(folder, name, stations):
    (folder / name).write_bytes(WRITERS[name](stations))
    return folder / name


def at(profile, values, pressure):
    return np.interp(-np.log(pressure), -np.log(profile.levels), values)


@pytest.mark.parametrize("name", WRITERS)
def test_each_place_takes_its_nearest_station(name, geometry, tmp_path):
    profile = profile_on(written(tmp_path, name, [FAR, WEST, LATE, EAST]), geometry)
    assert not profile.notes
    np.testing.assert_allclose(profile.levels, HPA)
    for column, warming in ((0, 0), (-1, 4)):
        own = profile.kelvin[9, column, :8]
        np.testing.assert_allclose(own, CELSIUS[:8] + 273.15 + warming, atol=0.06)
    np.testing.assert_allclose(np.array(profile.winds)[:, 9, 0], [U, V], atol=0.06)
    np.testing.assert_allclose(profile.height[9, 0], METRES)


@pytest.mark.parametrize("sequence", [309050, 309051, 309057])
def test_pilot_balloons_and_finer_temps(sequence, tmp_path):
    (tmp_path / "s.bufr").write_bytes(sondes.temp([WEST], sequence=sequence))
    (found,) = reports_in(tmp_path / "s.bufr").soundings
    np.testing.assert_allclose(found.levels["pressure"][:9], HPA[:9], atol=1)  # to 11 km
    np.testing.assert_allclose(found.levels["v"], V, atol=0.06)


def test_uncompressed_satellite_winds_of_an_older_sequence(tmp_path):
    codes = pytest.importorskip("eccodes")
    message = codes.codes_bufr_new_from_samples("BUFR4")
    for key, value in (("dataCategory", 5), ("numberOfSubsets", 2), ("compressedData", 0)):
        codes.codes_set(message, key, value)
    codes.codes_set(message, "unexpandedDescriptors", 310014)
    own = {"latitude": 48, "longitude": 12, "pressure": 3e4, "windDirection": 270, "windSpeed": 9}
    for key, value in (own | {"year": 2024, "month": 3, "day": 1, "hour": 12, "minute": 0}).items():
        codes.codes_set_double_array(
            message, key, np.full(codes.codes_get_size(message, key), value, float)
        )
    codes.codes_set(message, "pack", 1)
    (tmp_path / "w.bufr").write_bytes(codes.codes_get_message(message))
    codes.codes_release(message)
    points = reports_in(tmp_path / "w.bufr").points
    assert points["u"].tolist() == [9, 9] and (points["time"] == NOON).all()
    assert np.isnan(points["quality"]).all()


def test_a_list_pasted_from_a_page_reads_the_same(tmp_path):
    text = sondes.wyoming([WEST]).decode().replace("\n  7", "\n\n  7").replace(" ", "\xa0")
    (tmp_path / "s.txt").write_text(text, "utf-8", newline="\r\n")
    (found,) = reports_in(tmp_path / "s.txt").soundings
    assert found.place == (11.0, 48.5) and found.time == NOON
    np.testing.assert_allclose(found.levels["u"][1:], U, atol=0.06)


def test_lists_that_follow_each_other_without_their_stations_information(tmp_path):
    text = sondes.wyoming([WEST, LATE]).decode()
    (tmp_path / "s.txt").write_text(re.sub(r"(?m)^.*Station .*\n", "", text))
    found = reports_in(tmp_path / "s.txt").soundings
    assert [(own.time, len(own.levels["t"])) for own in found] == [(NOON, 12), (LATE[3], 12)]


def test_ascents_around_the_time_are_blended_and_others_refused(geometry, tmp_path):
    around = [(*WEST[:3], NOON - 9 * HOUR, 0), (*WEST[:3], NOON + 3 * HOUR, 4)]
    profile = profile_on(written(tmp_path, "USM-data.txt", around), geometry)
    assert profile.kelvin[0, 0, 0] == pytest.approx(CELSIUS[0] + 273.15 + 3)
    for stations, cause in (
        ([LATE], "misses the images' time"),
        ([FAR, (1, 0, 0, NOON, 0)], " km from"),
    ):
        with pytest.raises(fc.InputError, match=cause):
            profile_on(written(tmp_path, "s.csv", stations), geometry)
    assert " km from" in profile_on(written(tmp_path, "s.csv", [FAR]), geometry).notes[0]
    assert "2024-03-03" in profile_on(written(tmp_path, "s.html", [LATE]), geometry).notes[0]


def test_igra_may_be_zipped_given_by_height_and_launched_the_day_before(tmp_path):
    text = (
        sondes.igra([WEST])
        .replace(b" 12 1200", b" 00 2310")
        .replace(b"10 -9999  50000", b"30  1530  -9999")
    )
    with zipfile.ZipFile(tmp_path / "s.zip", "w") as archive:
        archive.writestr("USM-data.txt", text)
    (found,) = reports_in(tmp_path / "s.zip").soundings
    assert found.time == np.datetime64("2024-02-29T23:10")
    assert found.levels["time"][4] == np.datetime64("2024-02-29T23:25:30")
    assert found.levels["pressure"][4] == pytest.approx(500, abs=1)
    (tmp_path / "cut.txt").write_bytes(text[:400])
    with pytest.raises(fc.InputError, match="line 1: that sounding is damaged"):
        reports_in(tmp_path / "cut.txt")


def test_a_row_a_second_keeps_its_inversion_and_drops_its_descent(geometry, tmp_path):
    seconds = np.arange(5400)
    pressure = np.round(
        1000 * np.exp(-np.minimum(seconds, 9000 - seconds) / 1300), 0
    )  # with repeats

    def kelvin(p):
        return np.maximum(290 * (p / 1000) ** 0.19, 215) + np.interp(p, [880, 900], [6, 0])

    warmth = kelvin(pressure) + 5 * (seconds > 4500)
    times = NOON + seconds.astype("m8[s]") - HOUR
    rows = zip(times, 48 + seconds / 4000, pressure, warmth, strict=True)
    text = "".join(f"{a},{b:.4f},12,{c},{d:.2f},270,10\n" for a, b, c, d in rows)
    (tmp_path / "s.csv").write_text("time,lat,lon,pres_hPa,temp_K,drct,sped\n" + text)
    profile = profile_on(tmp_path / "s.csv", geometry)
    wanted = np.arange(1000.0, 250, -5)
    assert len(profile.levels) < 30
    np.testing.assert_allclose(at(profile, profile.kelvin[0, 0], wanted), kelvin(wanted), atol=0.15)
    np.testing.assert_allclose(profile.winds[0], 10)


@pytest.mark.parametrize(
    ("header", "cells", "wind"),
    [
        ("speed (kt),direction", "20,270", (10.29, 0)),
        ("Wind Speed [km/h],Wind Direction [deg]", "36,180", (0, 10)),
        ("wind_speed_ms,wind_to_direction", "5,90", (5, 0)),
        ("u_m/s,v_m/s", "3,4", (3, 4)),
        ("SKNT,DRCT", "0,", (0, 0)),
        ("wind_strength,wind_bearing", "5,90", None),
        ("u,humidity", "5,90", None),
    ],
)
def test_winds_are_read_or_named(header, cells, wind, geometry, tmp_path):
    (tmp_path / "s.csv").write_text(
        f"pressure_hPa,temperature_K,{header}\n900,280,{cells}\n300,230,{cells}"
    )
    profile = profile_on(tmp_path / "s.csv", geometry)
    if wind is None:
        assert profile.winds is None and header.split(",")[0] in profile.notes[0]
    else:
        np.testing.assert_allclose(np.array(profile.winds)[:, 0, 0, 0], wind, atol=0.01)


def test_producers_own_soundings(shared):
    folder = shared / "reports"
    (text,) = reports_in(folder / "sounding" / "wyoming.txt").soundings
    assert np.isnan(text.levels["t"][0]) and text.time == np.datetime64("2011-05-22T12")
    assert [text.levels[name][4] for name in "tuv"] == pytest.approx(
        [262.05, 24.32, 4.29], abs=0.01
    )
    (table,) = reports_in(folder / "sounding" / "wyoming.csv").soundings
    assert [table.levels[name][1] for name in "uv"] == pytest.approx([-2.98, 4.26], abs=0.01)
    geometry = located_stacks(folder / "sonde-bufr" / "scene.nc", None, None, None)[1]
    profile = profile_on(folder / "sonde-bufr" / "temp.bufr", geometry)
    assert profile.levels[0] == 1003 and profile.kelvin[0, 0, 0] == pytest.approx(258.3)
    assert len(reports_in(folder / "sonde-bufr" / "temp.bufr").soundings) == 7


@pytest.fixture(scope="module")
def two_layers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("layers")
    (folder / "air.csv").write_text(SOUNDING)
    grid = {
        "latitude": ("y", 49 - 0.02 * np.arange(96)),
        "longitude": ("x", 10 + 0.03 * np.arange(96)),
    }
    frames = [
        frame.assign_coords(grid | {"time": NOON + np.timedelta64(10 * n - 10, "m")})
        for n, frame in enumerate(cloud_over_deck((7.3, 11.2), 300, count=3))
    ]
    options = {"before": frames[:1], "layers": 2, "profile": folder / "air.csv"}
    return fc.estimate(*frames[1:], **options, **QUICK)


@pytest.mark.parametrize("name", WRITERS)
def test_each_layer_meets_the_sonde_at_its_own_height(name, two_layers, tmp_path):
    path = written(tmp_path, name, [FAR, WEST, LATE, EAST])
    found = Reference([path], Rules(max_distance=60)).matches(two_layers)
    assert set(two_layers.layers) <= {match.layer for match in found}
    assert len({match.ascent for match in found}) == 1
    east, north = np.broadcast_arrays(*two_layers.geometry.positions)
    for layer, places, wind, pressure, _ in found:
        np.testing.assert_array_equal(pressure, layer.air_pressure[*places])
        expected = [np.interp(-np.log(pressure), -np.log(HPA), own) for own in (U, V)]
        np.testing.assert_allclose(wind, expected, atol=0.06)
        apart = 111.2 * np.hypot(
            (east[*places] - 11) * np.cos(np.radians(48.5)), north[*places] - 48.5
        )
        assert apart.max() < 60.5 and (layer is two_layers or apart.max() > 50)


def cells(text, row):
    line = next(line for line in text.splitlines() if line.startswith(f"| {row} "))
    return [cell.strip() for cell in line.split("|")[2:-1]]


@pytest.mark.slow
def test_many_results_meet_many_sondes_in_one_command(cli, tmp_path):
    paths = []
    for day in range(3):
        scene = on_latitude_longitude().assign_coords(level=((), 500, {"units": "hPa"}))
        scene["time"] = scene.time + 24 * day * HOUR
        fc.estimate(scene, **QUICK).save(path := tmp_path / f"{day}.nc")
        paths.append(path)
    off_time = (*EAST[:3], NOON + 22 * HOUR, 0)
    files = [
        written(tmp_path, "USM-data.txt", [WEST, LATE]),
        written(tmp_path, "s.bufr", [EAST, off_time]),
    ]
    status, text = cli("compare", *paths, *files)
    assert status == 0 and "2 of 3 pairs" in text and "| high" not in text
    _, bias, mean, _, speed, inside, ascents = cells(text, "middle")
    assert float(mean) == pytest.approx(np.hypot(WIND[0] - U[4], WIND[1] - V[4]), abs=0.3)
    assert float(bias) == pytest.approx(np.hypot(*WIND) - float(speed), abs=0.3)
    assert (inside, ascents) == ("0%", "3")
    assert "3 of 3 pairs" in cli("compare", *paths, *files, "--max-minutes", 150)[1]
    status, text = cli("compare", paths[1], *files)
    assert status == 1 and "--max-minutes" in text


def test_a_sounding_without_a_place_and_vectors_without_a_height(cli, tmp_path):
    fc.estimate(on_latitude_longitude(), **QUICK).save(out := tmp_path / "out.nc")
    (path := tmp_path / "s.csv").write_text("pressure_hPa,u,v\n900,0,0\n750,12,-7\n600,30,0\n")
    assert "--station LAT LON" in cli("compare", out, path)[1]
    text = cli("compare", out, path, "--station", 48, 14)[1]
    assert "taken: 750 hPa" in text and float(cells(text, "low")[2]) < 0.3
    text = cli("compare", out, path, "--station", 48, 14, "--pressure", 900)[1]
    assert "warning" not in text and float(cells(text, "low")[4]) == 0


def test_calibrating_on_sondes_takes_the_heights_from_them(cli, tmp_path):
    on_latitude_longitude().to_netcdf(tmp_path / "in.nc")
    path = written(tmp_path, "s.bufr", [WEST, EAST])
    status, text = cli(
        "calibrate", tmp_path / "in.nc", "--reference", path, "-o", tmp_path / "c.json"
    )
    assert status == 0 and "warning" not in text
    result = fc.estimate(tmp_path / "in.nc", profile=path, calibration=tmp_path / "c.json")
    theirs = [np.interp(-np.log(result.air_pressure), -np.log(HPA), own) for own in (U, V)]
    assert result.wind_error.mean() == pytest.approx(
        np.hypot(*(result.wind - theirs)).mean(), rel=0.2
    )


def test_scattered_winds_are_screened_by_their_own_index(shared, cli, tmp_path):
    scene = on_latitude_longitude(-69.0)
    scene = scene.assign_coords(latitude=scene.latitude + 9.75)
    scene["time"] = scene.time - scene.time[0].values + np.datetime64("2021-07-08T16:45", "ns")
    fc.estimate(scene, **QUICK).save(out := tmp_path / "out.nc")
    command = "compare", out, shared / "files" / "amv-noaa-20.bufr"
    assert cells(cli(*command)[1], "all")[0] == "20"
    assert cells(cli(*command, "--min-quality", 0)[1], "all")[0] == "90"


def test_a_table_of_scattered_winds_takes_speeds_directions_and_an_index(cli, tmp_path):
    fc.estimate(on_latitude_longitude(), **QUICK).save(out := tmp_path / "out.nc")
    rows = "48,12,300,13.9,300,0.9\n49,14,850,13.9,300,\n47,13,500,50,10,0.4\n"
    (tmp_path / "w.csv").write_text("lat,lon,pressure_hPa,speed,direction,QI\n" + rows)
    count, _, mean, *_ = cells(cli("compare", out, tmp_path / "w.csv")[1], "all")
    assert count == "2" and float(mean) < 0.4
    (tmp_path / "w.csv").write_text("lat,lon,u,v,quality_index\n48,12,12,-7,79\n")
    assert "lower --min-quality" in cli("compare", out, tmp_path / "w.csv")[1]


def test_wyomings_code_for_no_place(geometry, tmp_path):
    path = written(tmp_path, "s.html", [(WEST[0], -99.99, -99.99, NOON, 0)])
    assert np.isnan(reports_in(path).soundings[0].place).all()
    assert not profile_on(path, geometry).notes
    with pytest.raises(fc.InputError, match="--station"):
        Reference([path], Rules())


@pytest.mark.filterwarnings("ignore:.*errors allow for that")
def test_the_air_of_another_place_or_day_widens_the_heights_error(tmp_path):
    near, *others = (
        fc.estimate(on_latitude_longitude(), profile=written(tmp_path, "s.html", [own]), **QUICK)
        for own in (WEST, (*WEST[:3], NOON + 500 * HOUR, 0), (1, 48.5, 40.0, NOON, 0))
    )
    for far in others:
        np.testing.assert_allclose(far.air_pressure, near.air_pressure, atol=0.01)
        added = far.air_pressure_standard_error**2 - near.air_pressure_standard_error**2
        assert 35 < np.sqrt(np.median(added)) < 100  # some 6 K, at 10 hPa each


@pytest.mark.parametrize(
    ("centre", "applications", "right"),
    [(254, [1, 2, 3], 71), (34, [101, 102, 103], 71), (160, [1, 2, 3], 70), (254, [1, 3, 3], 70)],
)
def test_older_satellite_winds_give_their_index_without_the_forecast(
    centre, applications, right, tmp_path
):
    codes = pytest.importorskip("eccodes")
    message = codes.codes_bufr_new_from_samples("BUFR4")
    for key, value in (("dataCategory", 5), ("numberOfSubsets", 2), ("compressedData", 1)):
        codes.codes_set(message, key, value)
    wind = [1031, 4001, 4002, 4003, 4004, 4005, 5001, 6001, 7004, 11001, 11002]
    codes.codes_set_array(message, "inputDataPresentIndicator", [1] * 10 + [0])
    # As EUMETSAT's, each application also has a block for manual control.
    blocks = [[222000, 237000, 1031, 1032, last] for last in (33007, 33035) * 3]
    blocks[0][1:2] = [236000, 101011, 31031]
    codes.codes_set_array(
        message, "unexpandedDescriptors", [*wind, *np.concatenate(blocks).tolist()]
    )
    own = {"#1#centre": centre, "year": 2024, "month": 3, "day": 1, "hour": 12, "minute": 0}
    own |= {"latitude": 48, "longitude": 12, "pressure": 3e4, "windDirection": 270, "windSpeed": 9}
    own |= {f"#{n + 1}#generatingApplication": applications[n // 2] for n in range(6)}
    own |= {"windSpeed" + "->percentConfidence" * (n + 1): 70 + n for n in range(3)}
    for key, value in own.items():
        codes.codes_set(message, key, value)
    codes.codes_set(message, "pack", 1)
    (tmp_path / "w.bufr").write_bytes(codes.codes_get_message(message))
    codes.codes_release(message)
    assert reports_in(tmp_path / "w.bufr").points["quality"].tolist() == [right] * 2
