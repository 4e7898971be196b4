"""Forecasts as their producers lay them out, as profiles, first guesses and references."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from files import MAPPINGS, START, WIND, on_latitude_longitude
from scenes import QUICK

import fastchill as fc
from fastchill.driver.inputs import located_stacks
from fastchill.geo.geometry import applied
from fastchill.references.collocation import Reference
from fastchill.references.matches import Rules
from fastchill.references.motion import motion_on
from fastchill.references.profile import profile_on


def geometry_of(source):
    return located_stacks(source, None, None, None)[1]


def mean_wind(source, geometry):
    motion = motion_on(source, geometry)
    return applied(geometry.to_wind(motion), motion).mean(axis=(1, 2))


def thredds():
    """Winds on other levels than the temperature, and a near-surface temperature too."""
    grid = {"time": [START], "lat": np.arange(60.0, 30, -2), "lon": np.arange(0.0, 30, 2)}
    zero = xr.DataArray(np.zeros([len(own) for own in grid.values()]), grid)

    def axis(name, values):
        return xr.DataArray(np.array(values, float), {name: (name, values, {"units": "Pa"})})

    t, wind = axis("isobaric", [40, 2e4, 5e4, 85e3, 1e5]), axis("isobaric1", [3e4, 7e4, 925e2])
    fields = {
        "Temperature_surface": (zero + 300, "K"),
        "Temperature_isobaric": (zero + 290 + 45 * np.log(t.clip(2e4) / 1e5), "K"),
        "u-component_of_wind_isobaric": (zero - 20 * np.log(wind / 1e5), "m/s"),
        "v-component_of_wind_isobaric": (zero + 0 * wind + 10, "knots"),
        "Geopotential_height_isobaric": (zero - 7000 * np.log(t / 1e5), "gpm"),
    }
    made = xr.Dataset({name: own.assign_attrs(units=unit) for name, (own, unit) in fields.items()})
    return made.assign_coords(
        {name: made[name].assign_attrs(units="Pa") for name in (t.dims + wind.dims)}
    )


def test_thredds_names_and_winds_on_their_own_levels():
    profile = profile_on(thredds(), geometry_of(on_latitude_longitude()))
    np.testing.assert_allclose(profile.levels, [1000, 925, 850, 700, 500, 300, 200])
    logs = np.log(profile.levels / 1000)
    np.testing.assert_allclose(profile.kelvin[3, 4], 290 + 45 * logs)
    np.testing.assert_allclose(profile.height[3, 4], -7000 * logs, atol=0.01)
    np.testing.assert_allclose(profile.winds[0][3, 4], [np.nan, *-20 * logs[1:-1], np.nan])
    assert profile.winds[1][3, 4, 2] == pytest.approx(5.144, abs=1e-3)


def test_half_a_wind_is_named():
    lacking = thredds().drop_vars("v-component_of_wind_isobaric")
    with pytest.warns(fc.FastchillWarning, match="u-component_of_wind_isobaric"):
        fc.estimate(on_latitude_longitude(), profile=lacking, method="map")


def on_lambert(names, flips):
    """`WIND` along the axes of a grid whose north is 11 degrees from the true one."""
    x, y = np.arange(400.0, 1700, 40), np.arange(-700.0, 700, 40)
    projection = pyproj.Proj(pyproj.CRS.from_cf(MAPPINGS["lambert"]))
    east, north = projection(*np.meshgrid(1e3 * x, 1e3 * y), inverse=True)
    turn = np.radians(projection.get_factors(east, north).meridian_convergence)
    along = (WIND[0] + 1j * WIND[1]) * np.exp(1j * turn)
    about = {"units": "m s-1", "grid_mapping": "crs"}
    made = xr.Dataset(
        {
            name: (("y", "x"), part, about | {"standard_name": standard})
            for name, standard, part in zip("ab", names, (along.real, along.imag), strict=True)
        },
        {
            "x": ("x", x, {"units": "km"}),
            "y": ("y", y, {"units": "km"}),
            "crs": ((), 0, MAPPINGS["lambert"]),
        },
    )
    return made.isel({axis: slice(None, None, -1) for axis in flips})


@pytest.mark.parametrize("flips", ["", "y", "xy"])
@pytest.mark.parametrize(
    "names", [("x_wind", "y_wind"), ("grid_eastward_wind", "grid_northward_wind")]
)
def test_winds_along_a_grid_are_turned_to_east_and_north(names, flips):
    geometry = geometry_of(on_latitude_longitude())
    np.testing.assert_allclose(mean_wind(on_lambert(names, flips), geometry), WIND, atol=0.1)


def test_winds_that_say_they_are_eastward_are_not_turned():
    stated = on_lambert(("eastward_wind", "northward_wind"), "")
    found = mean_wind(stated, geometry_of(on_latitude_longitude()))
    assert np.hypot(*(found - WIND)) > 2


def test_speed_and_direction_are_interpolated_as_components(tmp_path):
    grid = {"level": ("level", [300, 500], {"units": "hPa"})}
    grid |= {"lat": np.arange(40.0, 60, 2), "lon": np.arange(0.0, 30, 2)}
    turns = np.array([350.0, 10])[:, None, None] + np.zeros((10, 15))
    for name, values, unit in (
        ("wind_speed", 0 * turns + 20, "kt"),
        ("wind_from_direction", turns, "degrees"),
    ):
        xr.Dataset({name: (tuple(grid), values, {"units": unit})}, grid).to_netcdf(
            tmp_path / f"{name}.nc"
        )
    geometry = geometry_of(on_latitude_longitude().assign_coords(level=((), 400, {"units": "hPa"})))
    found = mean_wind(",".join(map(str, tmp_path.iterdir())), geometry)
    np.testing.assert_allclose(found, [0, -10.29 * np.cos(np.radians(10))], atol=0.02)
    with pytest.raises(fc.InputError, match="half of a wind"):
        motion_on(tmp_path / "wind_speed.nc", geometry)


def test_each_vector_meets_a_forecast_at_its_own_height(tmp_path):
    thredds().to_netcdf(tmp_path / "air.nc")
    result = fc.estimate(on_latitude_longitude(), profile=tmp_path / "air.nc", **QUICK)
    (match,) = Reference([tmp_path / "air.nc"], Rules()).matches(result)
    assert np.ptp(match.pressure) > 30
    np.testing.assert_allclose(match.wind[0], -20 * np.log(match.pressure / 1000), atol=1e-3)


def test_whole_gfs_and_hrrr_files(shared):
    pytest.importorskip("cfgrib")
    folder = shared / "reports"
    scene = xr.load_dataset(folder / "inversion" / "deck.nc")
    gfs = profile_on(folder / "gfs" / "gfs.grib2", geometry_of(scene))
    assert (gfs.levels[0], gfs.levels[-1], len(gfs.levels)) == (1000, 30, 25) and gfs.winds
    hrrr = profile_on(folder / "hrrr" / "hrrr.grib2", geometry_of(scene))
    np.testing.assert_allclose(np.array(hrrr.winds)[:, 32, 32, 3], [28.8, 8.5], atol=0.1)
    level = geometry_of(scene.assign_coords(level=((), 600, {"units": "hPa"})))
    np.testing.assert_allclose(
        mean_wind(folder / "hrrr" / "hrrr.grib2", level), [28.8, 8.5], atol=0.1
    )


def test_the_met_offices_speed_and_direction_on_a_coarser_grid(shared):
    paths = sorted((shared / "files" / "uk-radar").iterdir())
    result = fc.estimate(*paths[1:3], **QUICK)
    (match,) = Reference(paths[3:], Rules(pressure=750)).matches(result)
    model = xr.merge(map(xr.load_dataset, paths[3:]), compat="override").sel(pressure=75000)
    axes = {name: result.geometry.grid[name] for name in model.wind_speed.dims}
    bearing = np.radians(model.wind_from_direction)
    expected = np.array([(-model.wind_speed * f(bearing)).interp(axes) for f in (np.sin, np.cos)])
    assert np.hypot(*(match.wind - expected[:, *match.places])).mean() < 0.15
    with pytest.warns(fc.FastchillWarning, match="taken: 750 hPa"):
        Reference(paths[3:], Rules()).matches(result)


def test_winds_that_share_a_grib_message_and_a_file_that_is_replaced(tmp_path):
    """NCEP's regional models pack u and v together."""
    codes, path = pytest.importorskip("eccodes"), tmp_path / "air.grib2"
    geometry = geometry_of(on_latitude_longitude())
    for wind in (WIND, (3.0, 4.0)):
        message, both = (
            codes.codes_grib_new_from_samples("regular_ll_pl_grib2"),
            codes.codes_grib_multi_new(),
        )
        for name, value in zip("uv", wind, strict=True):
            codes.codes_set(message, "shortName", name)
            codes.codes_set_values(message, np.full(codes.codes_get_size(message, "values"), value))
            codes.codes_grib_multi_append(message, 4, both)
        with open(path, "wb") as file:
            codes.codes_grib_multi_write(both, file)
        codes.codes_grib_multi_release(both)
        codes.codes_grib_multi_support_off()
        codes.codes_release(message)
        np.testing.assert_allclose(mean_wind(path, geometry), wind, atol=0.05)


def plain(source, **attrs):
    return xr.Dataset(
        {n: own.assign_attrs(attrs) for n, own in zip("uv", source.values(), strict=True)}
    )


def test_plain_u_and_v_on_a_turned_grid_must_say_which_way_they_point():
    geometry, winds = geometry_of(on_latitude_longitude()), on_lambert(("", ""), "")
    for label in ("u-momentum component", "grid-relative wind", "x-wind component"):
        np.testing.assert_allclose(
            mean_wind(plain(winds, long_name=label), geometry), WIND, atol=0.1
        )
    assert np.hypot(*(mean_wind(plain(winds, long_name="zonal wind"), geometry) - WIND)) > 2
    with pytest.raises(fc.InputError, match="standard_name eastward_wind or x_wind"):
        mean_wind(plain(winds), geometry)
    level = xr.DataArray([900.0, 300.0], {"level": ("level", [900, 300], {"units": "hPa"})})
    air = plain(winds).expand_dims(level=level.level)
    air["t"] = (0 * air.u + 200 + level / 10).assign_attrs(air.u.attrs, units="K")
    profile = profile_on(air.assign_coords(level=level.level), geometry)
    assert profile.winds is None and "were not used" in profile.notes[0]


def test_ocean_currents_along_their_grid(shared, cli, tmp_path):
    path, out = shared / "reports/ocean-currents/ocean.nc", tmp_path / "out.nc"
    assert cli("run", path, "--var", "temperature", "salinity", "-o", out)[0] == 0
    result, model = fc.load(out), xr.load_dataset(path)[["u", "v"]].mean("time")
    miss = applied(result._to_wind, result.displacement - motion_on(path, result.geometry))
    assert 0.05 < np.sqrt(np.nanmean(np.sum(miss**2, axis=0))) < 0.17
    along = motion_on(path, result.geometry) * 20e3 / 86400
    assert np.nanmedian(np.hypot(*(along - [model.u, model.v]))) < 0.02


def test_icon_a_level_to_a_file(shared, tmp_path):
    scene, paths = shared / "reports/inversion/deck.nc", [*shared.glob("reports/icon-levels/*")]
    profile = profile_on(paths, geometry_of(scene))
    assert profile.levels.tolist() == [1000, 850, 700, 500, 300, 200]
    assert (np.diff(profile.kelvin[0, 0, 1:5]) < -5).all()
    fc.run_batch(scene, tmp_path / "out.nc", profile=paths, method="map")
    alone = fc.estimate(scene, profile=paths, method="map")
    np.testing.assert_allclose(fc.load(tmp_path / "out.nc").air_pressure, alone.air_pressure, 1e-3)


@pytest.mark.parametrize(
    "attrs",
    [
        {"standard_name": "atmosphere_hybrid_sigma_pressure_coordinate"},
        {"long_name": "hybrid level at midpoints (1000*(A+B))"},
        {"formula_terms": "a: hyam b: hybm p0: P0 ps: PS"},
    ],
)
def test_hybrid_levels_are_no_pressures(attrs):
    air, scene = thredds(), on_latitude_longitude()
    hybrid = air.assign_coords({n: air[n].assign_attrs(attrs) for n in ("isobaric", "isobaric1")})
    with pytest.raises(fc.InputError, match="hybrid or model levels"):
        profile_on(hybrid, geometry_of(scene))
    for winds, more in ((hybrid, {}), (air, attrs)):
        geometry = geometry_of(scene.assign_coords(lev=((), 700, {"units": "hPa"} | more)))
        with pytest.raises(fc.InputError, match="kind of level"):
            motion_on(winds, geometry)


def test_a_reference_of_another_day_is_refused(tmp_path):
    late = thredds().assign_coords(time=[START + np.timedelta64(1, "D")]).isel(isobaric1=0)
    late.to_netcdf(tmp_path / "air.nc")
    result = fc.estimate(on_latitude_longitude(), first_guess=late, method="map")
    with pytest.raises(fc.InputError, match=r"23\.5 hours from the images"):
        Reference([tmp_path / "air.nc"], Rules()).truth(result)
