"""Tables of reference winds and of profiles: every column that says which rows count is read."""

import numpy as np
import pytest
from files import on_latitude_longitude

import fastchill as fc
from fastchill.driver.inputs import located_stacks
from fastchill.geo import units
from fastchill.geo.dates import date_in
from fastchill.readers.winds import points_in, reports_in
from fastchill.references.points import matched
from fastchill.references.profile import profile_on

NOON = np.datetime64("2024-03-01T12:00")
HPA = np.array([1000, 850, 700, 500, 300, 200])
AIRS = {  # Celsius
    "tropical": [27, 17, 9, -6, -33, -54],
    "standard": [14, 6, -5, -21, -45, -56],
    "cold": [0, -5, -13, -30, -52, -55],
}


@pytest.fixture
def table(tmp_path):
    def written(*lines, encoding="utf-8"):
        (tmp_path / "t.csv").write_text("\n".join(lines), encoding)
        return tmp_path / "t.csv"

    return written


def geometry(**level):
    return located_stacks(on_latitude_longitude().assign_coords(level), None, None, None)[1]


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        *((name, "2024-03-01 12:00") for name in ("date", "valid_time", "timestamp", "time_utc")),
        ("Zeit", "2024-03-01 12:00"),
        ("time", "2024-03-01 15:00 UTC+3"),
        ("time", "2024-03-01 06:30 GMT-5:30"),
        ("time (UTC+3)", "2024-03-01 15:00"),
        ("time_utc+3", "1 Mar 2024 15:00"),
        ("time [-03:00]", "2024-03-01 09:00"),
        ("time (UTC+3)", "2024-03-01T12:00Z"),
        ("time (yyyy-mm-dd hh:mm)", "2024-03-01 12:00"),
        ("time", "2024030112"),
        ("date,time", "2024-03-01,12:00"),
        ("date,time (UTC+1)", "20240301,1300"),
        ("time,hour,valid", "2024-03-01,12,True"),
        ("date,hour,minute", "2024-03-01 12:00,12,0"),
        ("date,hour,minute", "2024-03-01,11,60"),
        ("date,hour (UTC-2)", "2024-03-01,10"),
        ("date (UTC+1),hour (UTC+1)", "2024-03-01,13"),
        ("year,month,day,hour (UTC+1),minute", "2024,3,1,13,0"),
        ("issued,valid_time", "2024-02-01,2024-03-01T12"),
        ("station,elapsed_s,launch", "20240301,12,2024-03-01 12:00"),
    ],
)
def test_a_time_under_any_name_and_zone(heading, cells, table):
    assert points_in(table(f"{heading},lat,lon,u,v", f"{cells},48,12,1,2"))["time"] == [NOON]


@pytest.mark.parametrize(
    ("heading", "cells", "cause"),
    [
        ("time (local)", "2024-03-01 12:00", "is in 'local'"),
        ("time_local", "2024-03-01 12:00", "is in 'local'"),
        ("time (CET)", "2024-03-01 12:00", "is in 'CET'"),
        ("timestamp", "1709294400", "line 2: time is '1709294400'"),
        ("date", "01/03/2024", "line 2: date is '01/03/2024'"),
        ("time", "12:00", "line 2: time is '12:00'"),
        ("start,end", "2024-03-01,2024-03-02", "dates in start and end"),
        ("pressure", "35", "pressure has no unit"),
    ],
)
def test_a_doubt_is_named(heading, cells, cause, table):
    with pytest.raises(fc.InputError, match=cause):
        points_in(table(f"{heading},lat,lon,u,v", f"{cells},48,12,1,2"))


def test_an_attribute_with_a_zone():
    assert date_in("2024-03-01 15:00 UTC+3") == NOON


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("pressure", (350, 850)),
        ("pressure", (35000, 85000)),
        ("level", (350, 850)),
        ("pressure_kPa", (35, 85)),
        ("hPa", (350, 850)),
        ("altitude (km)", (8.1, 1.5)),
        ("level_m", (8100, 1500)),
    ],
)
def test_only_rows_on_the_scenes_level_match(heading, cells, table):
    path = table(f"lat,lon,{heading},u,v", f"48,12,{cells[0]},1,2", f"49,13,{cells[1]},3,4")
    scene = geometry(level=((), 350, {"units": "hPa"}))
    assert matched(points_in(path), scene, "t")[1]["u"].tolist() == [1]


def test_and_on_a_models_level(table):
    path = table("lat,lon,level,u,v", "48,12,60,1,2", "49,13,70,3,4")
    assert matched(points_in(path), geometry(level=70), "t")[1]["u"].tolist() == [3]


@pytest.mark.parametrize("code", ["-99.9", "-99", "99.9", "-999", "999.9", "-9999.0", "NaN"])
@pytest.mark.parametrize("heading", ["u,v", "speed (kt),direction"])
def test_codes_for_no_value_are_no_winds(code, heading, table):
    found = points_in(table(f"lat,lon,{heading}", f"48,-99.9,{code},{code}", "48,-99,9,99"))
    assert np.isnan(found["u"]).tolist() == [True, False]
    assert found["longitude"].tolist() == [-99.9, -99]


def test_text_that_is_no_utf8_is_read_or_named(table):
    lines = "Z\u00fcrich", "pressure (hPa);temperature (\u00b0C)", "900;10", "500;-20"
    (found,) = reports_in(table(*lines, encoding="cp1252"), as_profile=True).soundings
    np.testing.assert_allclose(found.levels["t"], [283.15, 253.15])
    with pytest.raises(fc.InputError, match="Save it as CSV UTF-8"):
        points_in(table(*lines, encoding="utf-16"))


def test_a_cell_that_is_lost_between_spaces_shifts_nothing(table):
    with pytest.raises(fc.InputError, match="line 3: 3 cells under 4 headings"):
        points_in(table("lat lon u v", "48 12 1 2", "48    1 2"))


def test_a_quote_that_is_never_closed_loses_no_rows(table):
    with pytest.raises(fc.InputError, match="Check its quotes"):
        points_in(table("lat,lon,u,v", "1,2,3,4", '"5,6,7,8', "9,10,11,12"))


def test_a_title_that_names_a_level_and_rows_that_end_in_separators(table):
    found = points_in(table("At 350 hPa: speed in m/s", "", "lat,lon,u,v", "1,2,3,4,,,"))
    assert found.keys() == {"latitude", "longitude", "u", "v"} and found["v"] == [4]


def rows(pressure, temperature, more=""):
    return [f"{p:g},{t:.1f}{more}" for p, t in zip(pressure, temperature, strict=True)]


@pytest.mark.parametrize("name", AIRS)
def test_a_profile_in_other_units_is_read_and_a_mislabelled_one_refused(name, table):
    celsius, scene = np.array(AIRS[name]), geometry()
    fahrenheit = 1.8 * celsius + 32
    found = profile_on(table("pressure_kPa,temperature_F", *rows(HPA / 10, fahrenheit)), scene)
    np.testing.assert_allclose(found.kelvin[0, 0, :4], celsius[:4] + 273.15, atol=0.05)
    for wrong, cause in ((rows(HPA / 10, celsius), "kPa"), (rows(HPA, fahrenheit), "true unit")):
        with pytest.raises(fc.InputError, match=cause):
            profile_on(table("pressure_hPa,temperature_C", *wrong), scene)


def test_a_desert_at_noon_and_a_polar_inversion_are_weather(table):
    for levels, celsius in (
        ([995, 975, 850, 600, 300], [50, 40, 28, 1, -32]),
        ([650, 600, 500, 300, 200], [-70, -42, -45, -63, -75]),
    ):
        path = table("pressure_hPa,temperature_C", *rows(levels, celsius))
        assert profile_on(path, geometry()).kelvin[0, 0, 0] == pytest.approx(celsius[0] + 273.15)


def test_a_profiles_date_chooses_its_rows(table):
    celsius, heading = np.array(AIRS["standard"]), "pressure_hPa,temperature_C,date"
    stale = rows(HPA, celsius + 9, ",2024-02-01 12:00")
    found = profile_on(table(heading, *stale, *rows(HPA, celsius, ",2024-03-01 12:00")), geometry())
    assert found.kelvin[0, 0, 0] == pytest.approx(287.15)
    with pytest.raises(fc.InputError, match="misses the images' time"):
        profile_on(table(heading, *stale), geometry())


@pytest.mark.parametrize(
    ("text", "wanted", "size"),
    [
        ("meter second-1", "m/s", 1),
        ("centimeters/second", "m/s", 0.01),
        ("ms-1", "m/s", 1),
        ("KT", "m/s", 1852 / 3600),
        ("mph", "m/s", 0.44704),
        ("mb", "hPa", 1),
        ("nmi", "m", 1852),
        ("KM", "m", 1000),
        ("Hz", "s", None),
        ("1", "rad", None),
        ("%", "rad", None),
        ("days since 2000-01-01", "s", None),
        (None, "m", None),
    ],
)
def test_units(text, wanted, size):
    assert units.size_in(text, wanted) == pytest.approx(size)
