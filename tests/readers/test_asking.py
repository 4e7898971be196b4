"""Asking for a region, for bands of several resolutions, and for further frames."""

import numpy as np
import pytest
import xarray as xr
from files import MAPPINGS, START, on_projection
from radiances import SOUNDING, cloud_over_deck
from scenes import QUICK, assert_identical
from scipy import ndimage
from series import FLAGS, OPTIONS, series

import fastchill as fc
from fastchill.geo.geometry import Geometry
from fastchill.readers.formats.base import lazy

TIMES = START + np.array([0, 600], "m8[s]")


def globe(longitudes):
    """Each value tells its own place."""
    axes = {"time": TIMES, "lat": np.arange(90.0, -91, -2), "lon": longitudes}
    values = 1000 * axes["lat"][:, None] + longitudes % 360 + np.array([0, 0.5])[:, None, None]
    return xr.DataArray(values, axes, name="q")


@pytest.mark.parametrize(
    "longitudes", [np.arange(0.0, 360, 2), np.arange(-180.0, 180, 2), np.arange(358.0, -1, -2)]
)
@pytest.mark.parametrize(
    ("region", "west"),
    [
        ("-10:20,-20:10", 340),
        ("20:-10,170:-160", 170),
        ("-10:20,170:200", 170),
        (((-10, 20), (50, 80)), 50),
    ],
)
def test_a_region_of_the_globe_wherever_its_seam_lies(longitudes, region, west):
    source = globe(longitudes)
    first, second = fc.read(source, region=region, mask=(source[0].values % 1000 == west + 2))
    assert sorted((first.lon.values - west) % 360) == [*range(0, 31, 2)]
    assert [*first.lat.values] == [*range(20, -11, -2)] and len({*np.diff(first.lon)}) == 1
    expected = (1000 * first.lat + first.lon % 360).where(first.lon % 360 != west + 2)
    np.testing.assert_array_equal([first[0], second[0] - 0.5], [expected] * 2)


@pytest.mark.parametrize("kind", ["lambert", "rotated", "geostationary", "2-D"])
def test_a_region_is_the_smallest_window_on_any_grid(kind):
    source = on_projection("lambert", True) if kind == "2-D" else on_projection(kind)
    whole = fc.read(source)
    east, north = Geometry.of(*whole, None, None).positions
    (south, top), (west, right) = (np.percentile(own, [30, 60]) for own in (north, east))
    rows, columns = np.nonzero((north >= south) & (north <= top) & (east >= west) & (east <= right))
    expected = whole[0][:, rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]
    xr.testing.assert_equal(fc.read(source, region=((south, top), (west, right)))[0], expected)


def test_only_the_region_is_read_from_a_full_disc():
    asked, angles = [], 5.6e-5 * (np.arange(5424) - 2711.5)

    def read(key):
        asked.append(np.empty((2, 5424, 5424), [])[key].size)
        return np.zeros(np.empty((2, 5424, 5424), [])[key].shape)

    axes = {
        "time": TIMES,
        "y": ("y", -angles, {"units": "rad"}),
        "x": ("x", angles, {"units": "rad"}),
    }
    image = lazy(("time", "y", "x"), (2, 5424, 5424), float, read)
    image.attrs["grid_mapping"] = "crs"
    disc = xr.Dataset({"q": image, "crs": ((), 0, MAPPINGS["geostationary"])}, axes)
    first, second = fc.read(disc, region="10:10.3,-60.3:-60")  # less than a step of the first look
    east, north = Geometry.of(first, second, None, None).positions
    assert 14 <= min(first.shape[1:]) <= 18 and sum(asked) == 2 * first.size
    assert (north.mean(), east.mean()) == pytest.approx((10.15, -60.15), abs=0.02)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"region": "10:20"}, "LAT0:LAT1,LON0:LON1"),
        ({"region": "10:20,a:b"}, "LAT0:LAT1,LON0:LON1"),
        ({"region": "100:120,10:20"}, "not on the Earth"),
        ({"region": "0:5,45:50"}, "span latitudes 45.2 to 50.0"),
        ({"region": "46:49,1:4", "crop": "0:9,0:9"}, "not both"),
        ({"resolution": "fine"}, "coarsest, finest"),
    ],
)
def test_a_bad_request_is_refused(options, words):
    with pytest.raises(fc.InputError, match=words):
        fc.read(series().isel(level=0), **options)


def test_commands_and_batches_take_a_southern_region(cli, tmp_path):
    source = series(3).isel(level=0)
    source.assign_coords(latitude=source.latitude - 90).to_netcdf(
        path := tmp_path / "in.nc", engine="h5netcdf"
    )
    for command in ("run", "batch"):
        out = tmp_path / f"{command}.nc"
        assert cli(command, path, "--region", "-44:-41,1:5", "-o", out, *FLAGS)[0] == 0
        assert (
            dict(xr.load_dataset(out).dx.sizes).items() >= {"latitude": 13, "longitude": 17}.items()
        )
    assert "13 x 17" in cli("inspect", path, "--region", "-44:-41,1:5")[1]
    with pytest.raises(fc.InputError, match="--crop"):
        fc.read(xr.DataArray(source.q.values), region="0:1,0:1")


def band(values, name, pixel, **attrs):
    """On a grid whose outer edges do not depend on the ``pixel``."""
    axes = {"time": TIMES}
    for axis, size, way in zip(("lat", "lon"), np.shape(values)[1:], (-1, 1), strict=True):
        axes[axis] = 5 + way * pixel * (np.arange(size) + 0.5)
    return xr.DataArray(values, axes, name=name, attrs=attrs)


def imager(size=24, seed=0):
    generator = np.random.default_rng(seed)
    return [
        band(generator.uniform(220, 280, (2, size * n, size * n)), name, 0.02 / n, **attrs)
        for name, n, attrs in (
            ("red", 4, {"wavelength": 0.64}),
            ("window", 2, {"wavelength": 10.5, "units": "K"}),
            ("vapour", 1, {"wavelength": 7.3, "units": "K"}),
        )
    ]


def means(own, side):
    return own.coarsen(lat=side, lon=side).mean().values


def test_bands_are_averaged_to_the_coarsest():
    bands = imager()
    bands[0][0, :4, :3] = bands[0][0, 4, 4] = np.nan
    expected = np.array([means(own, side)[0] for own, side in zip(bands, (4, 2, 1), strict=True)])
    expected[0, 0, 0] = np.nan  # most of it is missing
    first, _ = fc.read(*bands, var=["red", "window", "vapour"], crop="0:20,0:21")
    np.testing.assert_allclose(first, expected[:, :20, :21])
    np.testing.assert_allclose(first.top_temperature, expected[1, :20, :21], 1e-6)
    np.testing.assert_array_equal(first.lon, bands[2].lon[:21])


def test_at_the_finest_the_others_only_give_temperatures():
    bands = imager()
    pair = fc.read(*bands, var=["red", "window", "vapour"], resolution="finest", crop="3:50,5:70")
    np.testing.assert_array_equal(pair[0][0], bands[0][0, 3:50, 5:70])
    coarse = np.kron(means(bands[1], 2)[0], np.ones((4, 4)))[3:50, 5:70]
    np.testing.assert_allclose(pair[0].top_temperature, coarse, 1e-6)
    assert Geometry.of(*pair, None, None).untracked == [1, 2]


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda own: own.assign_coords(lon=own.lon + 0.005), "other values of longitude"),
        (lambda own: own[:, :-1], "differ in shape"),
        (lambda own: own.drop_vars(["lat", "lon"]), "differ in shape"),
    ],
)
def test_bands_that_do_not_nest_are_refused(spoil, words):
    red, _, vapour = imager()
    with pytest.raises(fc.InputError, match=words):
        fc.read(spoil(red), vapour, var=["red", "vapour"])


def test_a_coarser_band_without_a_temperature_would_be_of_no_use():
    red, _, vapour = imager()
    with pytest.raises(fc.InputError, match="Leave it out"):
        fc.read(red, vapour.drop_attrs(), var=["red", "vapour"], resolution="finest")


@pytest.mark.filterwarnings("ignore:Winds from two frames")
def test_a_visible_wind_has_the_infrareds_height_and_its_own_method(tmp_path):
    codes = pytest.importorskip("eccodes")
    (profile := tmp_path / "air.csv").write_text(SOUNDING)
    frames = xr.concat(cloud_over_deck((7.3, 11.2), 300, 0.95, size=64), "time")
    thermal = [band(own.values, name, 0.02, **own.attrs) for name, own in frames.items()]
    veil = ndimage.zoom(300 - frames.b112.values[0], 2, grid_mode=True, mode="grid-wrap")
    red = np.array([np.roll(veil, (4 * n, 8 * n), (0, 1)) for n in (0, 1)])
    red += np.random.default_rng(0).normal(0, 0.2, red.shape)
    sources = band(red, "C02", 0.01, wavelength=0.64), *thermal
    pair = fc.read(*sources, var=["C02", "b73", "b112"], resolution="finest")
    result = fc.estimate(*pair, profile=profile, **QUICK)
    usable = result.quality_flag == 0
    assert np.median(result.displacement[:, usable], axis=1) == pytest.approx((8, 4), abs=0.05)
    assert usable.mean() > 0.7 and abs(np.median(result.air_pressure[usable]) - 300) < 40
    assert not result.diagnostics.dropped_channels and not (result.height_flag & 8).any()
    result.save(tmp_path / "out.nc")
    fc.load(tmp_path / "out.nc").export(tmp_path / "out.bufr", spacing=16)
    with open(tmp_path / "out.bufr", "rb") as file:
        codes.codes_set(message := codes.codes_bufr_new_from_file(file), "unpack", 1)
    keys = (
        "satelliteDerivedWindComputationMethod",
        "channelNumber",
        "satelliteChannelCentreFrequency",
    )
    found = [codes.codes_get(message, f"#1#{key}") for key in keys]
    assert found == pytest.approx([2, 2, 299_792_458e6 / 0.64], rel=1e-3)
    assert set(codes.codes_get_array(message, "#1#extendedHeightAssignmentMethod")) <= {1, 3}
    codes.codes_release(message)


@pytest.mark.slow
@pytest.mark.parametrize("flags", [(), ("--resolution", "finest", "--tile", 256, "--workers", 2)])
def test_the_two_resolutions_report(flags, shared, cli, tmp_path):
    files, out = sorted((shared / "reports/two-resolutions").glob("*.nc")), tmp_path / "out.nc"
    assert cli("run", *files, "--profile", "standard", "-o", out, *flags)[0] == 0
    result = fc.load(out)
    assert result.dx.shape == (512 if flags else 128,) * 2
    assert np.nanmean(result.wind_speed) == pytest.approx(24, abs=1)
    assert np.nanmedian(result.air_pressure) == pytest.approx(270, abs=30)


def test_read_brings_further_frames_to_estimate():
    source = series().q.isel(level=0)
    first, second = fc.read(source, time=(2, 3), before=5, after=1)
    assert [*first.frame.values] == [-2, -1, 0] and [*second.frame.values] == [1, 2]
    frames = [source[n] for n in range(5)]
    expected = fc.estimate(*frames[2:4], before=frames[:2], after=frames[4:], **OPTIONS)
    assert_identical(found := fc.estimate(first, second, **OPTIONS), expected)
    assert (found.diagnostics.frames_before, found.diagnostics.frames_after) == (2, 1)
    assert "frame" not in fc.read(source, before=2)[0].dims
    for wrong in ({"first": second, "second": first}, {"before": frames[:1]}):
        with pytest.raises(fc.InputError, match="their own further frames"):
            fc.estimate(**{"first": first, "second": second} | wrong)


def test_a_region_may_reach_a_pole():
    first, _ = fc.read(globe(np.arange(0.0, 360, 2)), region="70:90,10:50")
    assert (first.lat.max(), first.lon.min(), first.lon.max()) == (90, 10, 50)
