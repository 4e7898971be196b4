"""Heights, parallax, BUFR and comparisons."""

from functools import cache

import numpy as np
import pytest
import xarray as xr
from files import MAPPINGS, START, on_latitude_longitude
from matplotlib import colors
from scenes import QUICK
from scipy import ndimage

import fastchill as fc
from fastchill.driver.inputs import located_stacks
from fastchill.geo.satellite import Satellite
from fastchill.outputs.arrows import HEIGHTS
from fastchill.readers.winds import points_in
from fastchill.references.profile import profile_on

LEVELS = np.array([1000, 925, 850, 700, 600, 500, 400, 300, 250, 200, 150, 100.0])
KELVIN = np.maximum(295 * (LEVELS / 1000) ** 0.19, 295 * 0.2**0.19)
SOUNDING = "pressure_hPa,temperature_K\n" + "".join(
    f"{p:g},{t:.3f}\n" for p, t in zip(LEVELS, KELVIN, strict=True)
)


def forecast():
    grid = {"time": START + np.array([-3, 3], "m8[h]"), "level": LEVELS}
    grid |= {"latitude": np.arange(60.0, 0, -2), "longitude": np.arange(250.0, 330, 2)}
    zero = xr.DataArray(np.zeros([len(values) for values in grid.values()]), grid)
    drift = np.reshape([-2, 2], (2, 1, 1, 1))  # which cancels at the images' time
    fields = {
        "t": zero + KELVIN[:, None, None] + drift,
        "u": zero + (1000 - zero.level) / 25,
        "v": zero,
    }
    made = xr.Dataset(
        {n: f.assign_attrs(units="K" if n == "t" else "m s**-1") for n, f in fields.items()}
    )
    made.level.attrs["units"] = "hPa"
    return made


@cache
def two_decks(seed=0, size=96, wavelength=11.2):
    """Opaque cloud with uneven tops near 300 hPa, over a deck near 800 that moves otherwise."""
    generator = np.random.default_rng(seed)

    def field(width):
        values = ndimage.gaussian_filter(generator.normal(size=(size, size)), width, mode="wrap")
        return values / values.std()

    high, low, cover = 300 + 12 * field(1.5), 800 + 15 * field(1.5), field(12) > 0.2
    tops = [
        np.where(np.roll(cover, 3 * n, 1), np.roll(high, 3 * n, 1), np.roll(low, n, 0))
        for n in (0, 1)
    ]
    kelvin = np.interp(np.log(tops), np.log(LEVELS[::-1]), KELVIN[::-1])
    about = {"units": "K", "standard_name": "toa_brightness_temperature", "grid_mapping": "crs"}
    about |= {"platform_name": "GOES-16", "wavelength": wavelength}
    angles = 5.6e-5 * np.arange(size)
    axes = {
        "y": ("y", 0.09 - angles, {"units": "rad"}),
        "x": ("x", angles - 0.03, {"units": "rad"}),
    }
    images = ("time", "y", "x"), kelvin + generator.normal(0, 0.05, kelvin.shape), about
    times = START + np.array([0, 300], "m8[s]")
    return xr.Dataset(
        {"C14": images, "crs": ((), 0, MAPPINGS["geostationary"])}, {"time": times, **axes}
    ), tops[0]


@pytest.fixture(scope="module")
def result():
    return fc.estimate(two_decks()[0], profile=forecast(), **QUICK)


@pytest.mark.parametrize("seed", [0, 1])
def test_two_decks_get_their_heights_and_true_intervals(seed):
    scene, truth = two_decks(seed)
    found = fc.estimate(scene, profile=forecast(), method="map")
    for deck, pressure in ((truth < 500, 300), (truth > 500, 800)):
        assert abs(np.median(found.air_pressure[deck]) - pressure) < 25
    inside = abs(found.air_pressure - truth) < 1.645 * found.air_pressure_standard_error
    # The errors allow for thin cloud, which a window alone cannot rule out.
    assert inside.mean() > 0.8 and np.median(found.air_pressure_standard_error) < 75


def test_the_forecasts_winds_give_the_shear_error_and_the_best_fit(result):
    sure, doubt = np.isfinite(result.air_pressure), result.air_pressure_standard_error
    expected = np.multiply.outer([[0.04**2 + 0.01**2, 0], [0, 0.01**2]], doubt[sure] ** 2)
    np.testing.assert_allclose(result.shear_covariance[..., sure], expected, 0.05, 1e-3)
    np.testing.assert_allclose(result.shear_error**2, np.trace(result.shear_covariance), 1e-5)
    high = sure & (result.air_pressure < 500)
    assert np.nanmedian(result.best_fit_pressure[high]) == pytest.approx(
        1000 - 25 * np.median(result.wind[0][high]), abs=10
    )


@pytest.mark.slow
def test_the_forecasts_winds_only_size_the_error():
    scene, air = two_decks(0, 48)[0], forecast()
    usual, calm, reversed_, windless, low = (
        fc.estimate(scene, profile=own, **QUICK)
        for own in (
            air,
            air.assign(u=air.u * 0 + 30),
            air.assign(u=-air.u),
            air[["t"]],
            air.assign(u=air.u.where(air.level > 950)),
        )
    )
    for other in (calm, reversed_, windless, low):
        np.testing.assert_array_equal(other.air_pressure, usual.air_pressure)
        np.testing.assert_array_equal(other.wind, usual.wind)
    np.testing.assert_allclose(reversed_.wind_covariance, usual.wind_covariance, 1e-4, 1e-6)
    for other, shear in ((calm, 0.01), (windless, 0.03), (low, 0.03)):
        expected = np.sqrt(2) * shear * usual.air_pressure_standard_error
        np.testing.assert_allclose(other.shear_error, expected, rtol=0.05)


def test_a_height_that_strong_shear_makes_useless_stays_out_of_bufr(tmp_path):
    air = forecast()
    result = fc.estimate(two_decks(0, 48)[0], profile=air.assign(u=6 * air.u), **QUICK)
    assert (result.quality_flag & 128).all() and (result.wind_error > 4).all()
    with pytest.raises(fc.InputError, match="No vector is usable"):
        result.export(tmp_path / "w.bufr")


HUMIDITY = np.interp(LEVELS, [100, 300, 500, 800, 1000], [0.1, 0.6, 0.2, 0.9, 0.7])  # over water
VAPOUR = HUMIDITY * 6.112 * np.exp(17.67 * (KELVIN - 273.15) / (KELVIN - 29.65))  # Bolton's, hPa
DEW_POINT = 243.5 / (17.67 / np.log(VAPOUR / 6.112) - 1)


@pytest.mark.parametrize(
    ("heading", "values"),
    [
        ("specific_humidity", 0.622 * VAPOUR / LEVELS),
        ("Q (g/kg)", 622 * VAPOUR / LEVELS),
        ("mixing ratio", 622 * VAPOUR / LEVELS),
        ("RH (%)", 100 * HUMIDITY),
        ("relative_humidity", HUMIDITY),
        ("dew point temperature_C", DEW_POINT),
        ("Td [K]", DEW_POINT + 273.15),
    ],
)
def test_humidity_in_any_form_is_the_same(heading, values, tmp_path):
    lines = (f"{a},{b:.6g}\n" for a, b in zip(SOUNDING.split()[1:], values, strict=True))
    (tmp_path / "p.csv").write_text(f"pressure_hPa,temperature_K,{heading}\n" + "".join(lines))
    air, geometry = forecast(), located_stacks(two_decks(0, 32)[0], None, None, None)[1]
    air["q"] = (0 * air.u + (0.622 * VAPOUR / LEVELS)[:, None, None]).assign_attrs(
        units="kg kg**-1"
    )
    table, grid = (profile_on(own, geometry).humidity[0, 0] for own in (tmp_path / "p.csv", air))
    np.testing.assert_allclose(table, grid, rtol=0.03)
    np.testing.assert_allclose(table[:3], HUMIDITY[:3], rtol=0.01)


def test_humidity_that_cannot_be_read_is_named_and_left_out(tmp_path):
    (tmp_path / "p.csv").write_text(rows("p_hPa,t_K,dewpoint", lambda p, t: f"{p},{t},{t - 5}"))
    air = forecast()
    for profile in (tmp_path / "p.csv", air.assign(q=air.u.copy().assign_attrs(units="ppmv"))):
        with pytest.warns(fc.FastchillWarning, match="was not used"):
            found = fc.estimate(two_decks(0, 32)[0], profile=profile, method="map")
        assert np.isfinite(found.air_pressure).all()


def test_parallax_and_zenith_angles_agree_with_satpy_and_pyorbital():
    pytest.importorskip("satpy", minversion="0.60")  # 0.57 differs from it by 200 m
    parallax = pytest.importorskip("satpy.modifiers.parallax")
    satellite = Satellite(-75.0, 35786023.0, (6378137.0, 6356752.31414))
    east, north = np.random.default_rng(0).uniform((-115, -50), (-35, 50), (50, 2)).T
    height = np.full(50, 10e3)
    theirs = parallax.get_parallax_corrected_lonlats(-75.0, 0.0, 35786023.0, east, north, height)
    gaps = (
        pytest.importorskip("pyproj")
        .Geod(ellps="WGS84")
        .inv(*satellite.beneath(east, north, height), *theirs)[2]
    )
    assert np.median(gaps) < 100
    look = pytest.importorskip("pyorbital.orbital").get_observer_look
    elevation = look(
        np.array([-75.0]), np.zeros(1), np.array([35786.023]), START, east, north, 0 * east
    )[1]
    np.testing.assert_allclose(satellite.zenith_angle(east, north), 90 - elevation, atol=0.01)


def rows(header, text):
    return (
        header
        + "\n"
        + "".join(text(p, t) + "\n" for p, t in zip(LEVELS[::-1], KELVIN[::-1], strict=True))
    )


@pytest.mark.parametrize(
    "text",
    [
        SOUNDING,
        SOUNDING.replace("pressure_hPa,temperature_K", "Pressure H Pa,Temperature K\n-,-"),
        rows(
            "Pressure (Pa);Temperature (\u00b0C)",
            lambda p, t: f"{100 * p:g};{t - 273.15:.3f}".replace(".", ","),
        ),
        rows("A sounding\npressure\ttemp\nmb\tdegC", lambda p, t: f"{p:g}\t{t - 273.15:.3f}"),
        rows("temperature_C   pressure_hPa", lambda p, t: f"{t - 273.15:.3f}   {p:g}"),
    ],
)
def test_a_profile_in_any_form_gives_the_same_heights(text, tmp_path):
    (tmp_path / "p.csv").write_text(text, "utf-8-sig")
    scene, other = two_decks(0, 32)[0], forecast().isel(level=slice(None, None, -1))
    other = other.assign(t=(other.t - 273.15).assign_attrs(units="degC"))
    other["level"] = ("level", 100 * other.level.values, {"units": "Pa"})
    one, two = (fc.estimate(scene, profile=p, method="map") for p in (tmp_path / "p.csv", other))
    np.testing.assert_allclose(one.air_pressure, two.air_pressure, atol=0.5)


def test_a_wrong_profile_is_refused_by_its_cause(tmp_path):
    wrong = {
        "misses the images' time": forecast().assign_coords(
            time=forecast().time + np.timedelta64(2, "D")
        ),
        "does not cover": forecast().sel(latitude=slice(60, 45)),
        "no air temperature": forecast().drop_vars("t"),
        "State its true unit, such as Celsius": rows(
            "pressure_hPa,temperature_K", lambda p, t: f"{p},{t - 273}"
        ),
        "reaches 100000 hPa": rows("pressure_hPa,temperature_K", lambda p, t: f"{100 * p},{t}"),
        "has no unit": SOUNDING.replace("_K", ""),
        "each of them once": SOUNDING + "500,250\n",
    }
    for cause, profile in wrong.items():
        if isinstance(profile, str):
            (tmp_path / "p.csv").write_text(profile)
        with pytest.raises(fc.InputError, match=cause):
            fc.estimate(
                two_decks(0, 32)[0],
                profile=tmp_path / "p.csv" if isinstance(profile, str) else profile,
            )
    with pytest.raises(fc.InputError, match="thermal band"):
        fc.estimate(*np.random.default_rng(0).random((2, 16, 16)), profile=forecast())


def test_bufr_decodes_elsewhere_to_the_results_values(result, tmp_path):
    decoder = pytest.importorskip("pybufrkit.decoder").Decoder()
    with pytest.warns(fc.FastchillWarning, match="two frames have no quality index"):
        count = result.export(tmp_path / "w.bufr", spacing=8, centre=98)
    result.export(tmp_path / "w.csv", spacing=8, usable=True)
    table = np.genfromtxt(tmp_path / "w.csv", delimiter=",", names=True)
    message = decoder.process((tmp_path / "w.bufr").read_bytes())
    data = message.template_data.value
    codes = np.array([d.id for d in data.decoded_descriptors_all_subsets[0]])
    values = np.array(data.decoded_values_all_subsets, object)
    assert (
        message.unexpanded_descriptors.value == [310077] and len(values) == count == len(table) > 50
    )

    def column(code, rank=0):
        return values[:, np.flatnonzero(codes == code)[rank]]

    shares = (0.01 * table["air_pressure_standard_error"]) ** 2  # the forecast has no shear in v
    expected = [
        (5001, 0, table["latitude"], 2e-5),
        (6001, 0, table["longitude"], 2e-5),
        (7004, 0, 100 * table["pressure_hPa"], 5.1),
        (7004, -1, 100 * table["air_pressure_standard_error"], 5.1),
        (11002, 0, table["speed"], 0.051),
        (11003, 0, table["u"], 0.051),
        (11004, -1, np.sqrt(table["v_error"] ** 2 - shares), 0.051),
        (1007, 0, 270, 0),
        (1033, 0, 98, 0),
        (4004, 0, 12, 0),
    ]
    for code, rank, wanted, precision in expected:
        np.testing.assert_allclose(
            column(code, rank).astype(float), wanted, 0, precision, err_msg=str(code)
        )
    assert np.median(column(11001)[table["pressure_hPa"] < 400]) == pytest.approx(270, abs=6)
    assert [column(1044, rank)[0] for rank in range(4)] == [4, 5, 6, 7]
    assert column(33007, 0)[0] is None and column(33007, 3)[0] > 0  # no third frame, so no index
    np.testing.assert_allclose(points_in(tmp_path / "w.bufr")["u"], table["u"], atol=0.3)


def test_bufr_needs_heights_and_a_level_is_one(tmp_path, cli):
    source, out = on_latitude_longitude(), tmp_path / "out.nc"
    with pytest.raises(fc.InputError, match="--profile"):
        fc.estimate(source, **QUICK).export(tmp_path / "w.bufr")
    assert not list(tmp_path.iterdir())
    later = (source.isel(time=[0]) + 0.01).assign_coords(time=[START + np.timedelta64(1, "h")])
    fc.run_batch(
        xr.concat([source, later], "time").assign_coords(p=((), 350, {"units": "hPa"})),
        out,
        **QUICK,
    )
    assert cli("export", out, "-o", tmp_path / "w.bufr")[0] == 0
    points = points_in(tmp_path / "w.bufr")
    assert set(points["pressure"]) == {350} and len(set(points["time"])) == 2
    assert len(points["u"]) <= 2 * 16  # thinned
    status, text = cli("compare", out, tmp_path / "w.bufr", "--time", 0)
    assert status == 0 and "| high " in text and "| low " not in text


def test_compare_gives_the_usual_statistics_of_noaas_files(tmp_path, cli):
    fc.estimate(on_latitude_longitude(), **QUICK).save(tmp_path / "out.nc")
    columns = {"lat": [48, 49, 49, 10], "lon": [12, 14, 15, 0], "pressure": [300, 850, 850, 850]}
    columns |= {"wind_speed": [12, 12, 50, 5], "wind_direction": [270.0] * 4, "DQF": [0, 0, 3, 0]}
    xr.Dataset({n: ("nMeasures", v) for n, v in columns.items()}).to_netcdf(tmp_path / "dmw.nc")
    lines = cli("compare", tmp_path / "out.nc", tmp_path / "dmw.nc")[1].splitlines()
    count, bias, mean, rms = map(float, next(t for t in lines if "all" in t).split("|")[2:6])
    assert [count, bias, mean, rms] == pytest.approx([2, np.hypot(12, 7) - 12, 7, 7], abs=0.3)


def test_operational_bufr_reads_as_in_eccodes(shared):
    codes, path = pytest.importorskip("eccodes"), shared / "files" / "amv-noaa-20.bufr"
    with open(path, "rb") as file:
        codes.codes_set(message := codes.codes_bufr_new_from_file(file), "unpack", 1)
    points = points_in(path)
    assert len(points["u"]) == 90 and str(points["time"][0]).startswith("2021-07-08T16:45:49")
    np.testing.assert_allclose(
        np.hypot(points["u"], points["v"]), codes.codes_get_array(message, "#1#windSpeed")
    )
    np.testing.assert_allclose(
        100 * points["pressure"], codes.codes_get_array(message, "#1#pressure")
    )
    assert points["u"][0] == pytest.approx(17.7 * np.sin(np.radians(102)))


def test_the_map_has_barbs_by_height_lines_and_no_empty_panel(tmp_path):
    air = forecast()
    result = fc.estimate(two_decks()[0], profile=air.assign(u=air.u / 3), layers=1, **QUICK)
    figure = result.plot(tmp_path / "map.png")
    panel = figure.axes[0]
    assert "Gaps" not in [other.get_title("left") for other in figure.axes]
    usable = result.air_pressure[2::4, 2::4][result.quality_flag[2::4, 2::4] == 0]
    drawn = [*map(colors.to_hex, panel.collections[0].get_edgecolor())]
    for name, count in (("high", np.sum(usable < 400)), ("low", np.sum(usable >= 700))):
        assert count == drawn.count(HEIGHTS[name].lower())
    assert len(usable) > 20 and len(set(drawn)) > 1
    assert panel.get_xticklabels()[0].get_text().endswith("\u00b0W")


@pytest.mark.parametrize("west", [100.0, -4.0, 176.0])
def test_a_global_forecast_is_interpolated_to_each_place(west):
    air = forecast().isel(latitude=0, longitude=0, drop=True)
    east, north = np.arange(0.0, 360), np.arange(90.0, -91, -1)
    warmth = xr.DataArray(
        np.add.outer(north / 10, 5 * np.sin(np.radians(east))), {"lat": north, "lon": east}
    )
    source = on_latitude_longitude(west)
    geometry = located_stacks(source, None, None, None)[1]
    found = profile_on(xr.Dataset({"t": (air.t + warmth).assign_attrs(units="K")}), geometry)
    expected = KELVIN[0] + source.latitude / 10 + 5 * np.sin(np.radians(source.longitude))
    np.testing.assert_allclose(found.kelvin[..., 0], expected, atol=1e-3)


@pytest.mark.parametrize("is_labelled", [False, True])
@pytest.mark.parametrize("nodata", [-999, "auto"])
@pytest.mark.filterwarnings("ignore:The constant -999")
def test_no_data_has_no_temperature(nodata, is_labelled, tmp_path):
    (profile := tmp_path / "sounding.csv").write_text(SOUNDING)
    clean = two_decks(size=48)[0].copy(deep=True)
    clean.C14[:, :, :12] = np.nan
    found, expected = (
        fc.estimate(
            *([data] if is_labelled else data.C14.values),
            method="map",
            profile=profile,
            nodata=value,
        )
        for data, value in ((clean.fillna(-999), nodata), (clean, "none"))
    )
    assert np.isfinite(found.air_pressure[:, 16:]).all()
    for name in ("air_pressure", "brightness_temperature", "height_flag"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name), name)


@pytest.mark.filterwarnings("ignore:.*nodata=-999 occurs in neither")
@pytest.mark.slow
def test_tiles_of_no_data_have_no_temperature(tmp_path):
    (profile := tmp_path / "sounding.csv").write_text(SOUNDING)
    frames = two_decks(size=64)[0].copy(deep=True).C14
    frames.attrs, frames.x.attrs, frames.y.attrs = {"units": "K"}, {}, {}
    frames[:, :34, :34] = -999
    fc.run_batch(frames, tmp_path / "out.nc", tile=32, method="map", profile=profile, nodata=-999)
    result = fc.load(tmp_path / "out.nc", 0)
    assert np.isnan(result.brightness_temperature[:34, :34]).all()
    assert np.isfinite(result.air_pressure[40:]).all()


def test_no_data_in_the_thermal_band_alone_has_no_temperature():
    data = two_decks(size=48)[0].copy(deep=True)
    data["visible"] = data.C14.dims, 300 - data.C14.values, {"grid_mapping": "crs"}
    data.C14[:, :, :12], data.visible[:, :, 36:] = -999, -999
    kelvin = fc.estimate(
        *fc.read(data, var=["C14", "visible"]), method="map", nodata=-999
    ).brightness_temperature
    assert np.isnan(kelvin[:, :12]).all() and (kelvin[:, 12:] > 200).all()
