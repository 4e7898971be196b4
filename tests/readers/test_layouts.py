"""Ordinary files in other layouts give what the clean one gives, or a refusal that names why."""

import datetime
import subprocess
import sys

import h5py
import numpy as np
import pyproj
import pytest
import xarray as xr
from files import MAPPINGS, POINTS, SHAPE, START, on_latitude_longitude, on_projection
from PIL import Image
from series import series

import fastchill as fc
from fastchill.driver.inputs import add_further, located_stacks
from fastchill.readers.tables import Table
from fastchill.readers.winds import points_in

HOLE = np.s_[..., 3:9, 5:20]


def placed(*sources, **options):
    """The first image, its longitudes and latitudes, and the interval."""
    frames, geometry = located_stacks(*fc.read(*sources, **options), None, None)
    return frames[0], np.array(np.broadcast_arrays(*geometry.positions)), geometry.interval


def assert_same(found, clean, degrees=1e-4):
    np.testing.assert_allclose(found[0], clean[0], atol=0.02)
    np.testing.assert_allclose(found[1], clean[1], rtol=0, atol=degrees)
    assert found[2] == pytest.approx(clean[2])


def with_hole():
    source = on_latitude_longitude()
    source.q[HOLE] = np.nan
    return source


@pytest.mark.slow
def test_the_awkward_files(shared):
    done = subprocess.run(
        [sys.executable, shared / "awkward" / "check.py"], capture_output=True, text=True
    )
    assert done.stdout.endswith("36 passed, 0 failed\n"), done.stdout


@pytest.mark.parametrize(
    ("unit", "size"),
    [("m", 1), ("Meters", 1), ("100 m", 100), ("US_survey_foot", 1200 / 3937), ("kilometres", 1e3)],
)
def test_any_length_with_its_false_origin(unit, size):
    source = on_projection("lambert")
    for axis, key, offset in (("x", "false_easting", 5e5), ("y", "false_northing", -2e6)):
        source[axis] = (axis, (1e3 * source[axis].values + offset) / size, {"units": unit})
        source.crs.attrs[key] = offset / size
    assert_same(placed(source), placed(on_projection("lambert")))


@pytest.mark.parametrize(
    ("unit", "size"),
    [("mrad", 1e-3), ("\u00b5rad", 1e-6), ("degrees", np.pi / 180), ("km", 1e3 / 35786023)],
)
def test_any_scan_angle(unit, size):
    source = on_projection("geostationary")
    source = source.assign_coords({a: (a, source[a].values / size, {"units": unit}) for a in "xy"})
    assert_same(placed(source), placed(on_projection("geostationary")))


@pytest.mark.parametrize("kind", ["lambert", "geostationary"])
@pytest.mark.parametrize("unit", ["gridlengths", None])
def test_an_unknown_unit_gives_pixels_and_says_why(kind, unit):
    source = on_projection(kind)
    source.x.attrs = {"units": unit} if unit else {}
    with pytest.warns(fc.FastchillWarning, match=f"axis x .*{unit or 'no units'}"):
        assert fc.estimate(source, method="map").geometry.wind_names is None


@pytest.mark.parametrize("layout", ["one file", "two files", "steps"])
@pytest.mark.parametrize(
    ("calendar", "day"),
    [
        ("noleap", "2000-02-28"),
        ("noleap", "0001-01-01"),
        ("360_day", "2001-01-30"),
        ("360_day", "2001-02-28"),
        ("360_day", "2001-02-30"),
        ("all_leap", "2001-02-28"),
        ("julian", "1900-02-29"),
    ],
)
def test_an_interval_is_counted_in_the_calendar_of_its_file(calendar, day, layout, tmp_path):
    dates = xr.date_range(f"{day} 23:45", periods=2, freq="30min", calendar=calendar)
    source = on_latitude_longitude().assign_coords(time=dates)
    if layout == "steps":
        source = source.drop_vars("time").rename(time="step")
        source = source.assign_coords(reftime=dates[0], step=("step", [0, 30], {"units": "min"}))
    parts = [source.isel(time=n) for n in (1, 0)] if layout == "two files" else [source]
    for index, part in enumerate(parts):
        part.to_netcdf(tmp_path / f"{index}.nc")
    geometry = located_stacks(*fc.read(*sorted(tmp_path.iterdir())), None, None)[1]
    assert geometry.interval == 1800 and str(geometry.times[0]).startswith(day)


def test_further_frames_are_spaced_by_their_calendar():
    dates = xr.date_range("2000-02-27", periods=3, calendar="noleap")
    source = series(3).isel(level=0).assign_coords(time=dates)
    (first, second), third = fc.read(source), fc.read(source, time=(1, 2))[1]
    frames = {0.0: first.values, 1.0: second.values}
    add_further(frames, [first, second], [], [third])
    assert [*frames] == [0, 1, 2]


def test_doubtful_positions_and_speeds_are_named():
    source = on_projection("lambert")
    east, north = placed(source)[1]
    source = source.assign_coords(lon=(("y", "x"), east), lat=(("y", "x"), north + 1))
    with pytest.warns(fc.FastchillWarning, match="lie 111 km from"):
        fc.estimate(source, method="map")
    with pytest.warns(fc.FastchillWarning, match="which no wind is"):
        fc.estimate(on_latitude_longitude(), interval=30, method="map")


@pytest.mark.parametrize("on_group", [False, True])
@pytest.mark.parametrize(
    ("key", "code"),
    [
        ("FillValue", -999.9),
        ("nodata", "-999.9"),
        ("NODATA_value", -999.9),
        ("missing_value", "-999.9"),
        ("missing_data", [-1, -999.9]),
        ("badvalue", -999.9),
    ],
)
def test_any_spelling_of_missing(key, code, on_group, tmp_path):
    source = with_hole().fillna(-999.9).astype(np.float32)
    (source if on_group else source.q).attrs[key] = code
    source.to_netcdf(tmp_path / "in.nc", group="a/b", encoding={"q": {"_FillValue": None}})
    assert_same(placed(tmp_path / "in.nc"), placed(with_hole()))


@pytest.mark.parametrize(
    ("good", "bad", "attrs"),
    [
        (3, 0, {"flag_values": [0, 3], "flag_meanings": "no_data best_quality"}),
        (1, 2, {"flag_values": [1, 2], "flag_meanings": "good cloud"}),
        (1, 5, {"flag_masks": [1, 4], "flag_meanings": "day sensor_failure"}),
    ],
)
def test_ancillary_flags_by_their_meanings(good, bad, attrs):
    source, flag = on_latitude_longitude(), np.full(SHAPE, good, np.int8)
    flag[HOLE] = bad
    source["qc"] = (source.q.dims[1:], flag, attrs)
    source["surface"] = (
        source.q.dims[1:],
        flag % 2,
        {"flag_values": [0, 1], "flag_meanings": "sea land"},
    )
    source.q.attrs["ancillary_variables"] = "surface qc"
    assert_same(placed(source), placed(with_hole()))


@pytest.mark.parametrize("mode", [0, 32, 64, 96, 128, 160, 192, 224])
@pytest.mark.parametrize("kind", ["regular_ll", "polar_stereographic"])
def test_every_scanning_order_of_grib(kind, mode, tmp_path):
    codes = pytest.importorskip("eccodes")
    message = codes.codes_grib_new_from_samples(f"{kind}_pl_grib2")
    columns, rows = np.meshgrid(
        np.arange(12)[:: -1 if mode & 128 else 1], np.arange(9)[:: 1 if mode & 64 else -1]
    )
    keys = {"Ni": 12, "Nj": 9, "scanningMode": mode, "bitsPerValue": 24}
    if kind == "regular_ll":
        east, north = 10 + 0.5 * columns, 40 + 0.5 * rows
        keys |= {"iDirectionIncrementInDegrees": 0.5, "jDirectionIncrementInDegrees": 0.5}
        keys |= {
            "longitudeOfLastGridPointInDegrees": east[-1, -1],
            "latitudeOfLastGridPointInDegrees": north[-1, -1],
        }
    else:
        keys |= {"DxInMetres": 5e4, "DyInMetres": 5e4, "LaDInDegrees": 60.0}
        codes.codes_set(message, "LaDInDegrees", 60.0)
        proj = pyproj.Proj(codes.codes_get(message, "projString"))
        x, y = proj(40, 60)
        east, north = proj(x + 5e4 * columns, y + 5e4 * rows, inverse=True)
    keys |= {
        "longitudeOfFirstGridPointInDegrees": east[0, 0],
        "latitudeOfFirstGridPointInDegrees": north[0, 0],
    }
    for key, value in keys.items():
        codes.codes_set(message, key, value)
    with open(tmp_path / "in.grib", "wb") as file:
        for step in (0, 1):
            codes.codes_set(message, "step", step)
            codes.codes_set_values(message, (east + 3 * north).ravel("F" if mode & 32 else "C"))
            codes.codes_write(message, file)
    image, (east, north), _ = placed(tmp_path / "in.grib")
    np.testing.assert_allclose(image[0], east + 3 * north, atol=0.01)


def odim(path, counts, minute, quantity="DBZH", shape=None):
    projection = "+proj=laea +lat_0=55 +lon_0=10 +ellps=WGS84"
    corners = {"UL": (0, 0), "LR": (1e3 * SHAPE[1], -1e3 * SHAPE[0])}
    with h5py.File(path, "w") as file:
        file.create_group("what").attrs.update(
            object="COMP", date="20240301", time=f"12{minute:02}00"
        )
        where = file.create_group("where").attrs
        where.update(projdef=projection, xscale=1e3, yscale=1e3)
        for name, place in corners.items():
            where[f"{name}_lon"], where[f"{name}_lat"] = pyproj.Proj(projection)(
                *place, inverse=True
            )
        file.create_dataset("dataset1/data1/data", shape, "u1", counts, chunks=(8, 8))
        what = file.create_group("dataset1/data1/what").attrs
        what.update(quantity=quantity, gain=0.5, offset=-32.0, nodata=255.0, undetect=0.0)
    return path


@pytest.mark.parametrize(("quantity", "no_echo"), [("DBZH", -32), ("RATE", 0)])
def test_odim_codes_scale_place_and_time(quantity, no_echo, tmp_path):
    counts = np.random.default_rng(0).integers(70, 200, SHAPE)
    counts[0], counts[1] = 255, 0
    paths = [odim(tmp_path / f"{n}.h5", counts + 0 * n, n, quantity) for n in (5, 0)]
    image, places, interval = placed(*paths, var=quantity)
    assert np.isnan(image[0, 0]).all() and (image[0, 1] == no_echo).all() and interval == 300
    np.testing.assert_array_equal(image[0, 2:], counts[2:] / 2 - 32)
    assert places[:, 0, 0] == pytest.approx([10.0078, 54.9955], abs=1e-4)
    assert fc.read(*paths, var="dataset1/data1/data")[0].shape == (1, *SHAPE)


@pytest.mark.parametrize("layout", ["nodata", "mask", "alpha", "rotated", "degrees"])
def test_geotiff_masks_and_positions(layout, tmp_path):
    rasterio = pytest.importorskip("rasterio")
    values, seen = (
        np.random.default_rng(0).integers(1, 255, (1, *SHAPE), np.uint8),
        np.full(SHAPE, 255, np.uint8),
    )
    seen[HOLE] = 0
    to_map, crs = rasterio.Affine(1e3, 0, 7e5, 0, -1e3, 6e6), "EPSG:32632"
    if layout == "rotated":
        to_map *= rasterio.Affine.rotation(20)
    elif layout == "degrees":
        to_map, crs = rasterio.Affine(0.1, 0, 7, 0, -0.1, 50), "EPSG:4326"
    options = (
        {"count": 2, "alpha": "YES"}
        if layout == "alpha"
        else {"count": 1, "nodata": None if layout == "mask" else 0}
    )
    with rasterio.open(
        tmp_path / "a.tif",
        "w",
        "GTiff",
        *SHAPE[::-1],
        crs=crs,
        transform=to_map,
        dtype="uint8",
        **options,
    ) as file:
        file.write(values[0] * (seen > 0) if options.get("nodata") == 0 else values[0], 1)
        if layout == "alpha":
            file.write(seen, 2)
        elif layout == "mask":
            file.write_mask(seen)
    image, places, _ = placed(tmp_path / "a.tif", tmp_path / "a.tif")
    np.testing.assert_array_equal(image, np.where(seen, values, np.nan))
    to_earth = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    assert places[:, 2, 7] == pytest.approx(to_earth.transform(*to_map * (7.5, 2.5)))


@pytest.mark.parametrize("suffix", ["gif", "pgm", "bmp"])
def test_plain_pictures_and_animations(suffix, tmp_path):
    values = np.random.default_rng(0).integers(0, 200, (2, *SHAPE), np.uint8)
    frames, paths = [*map(Image.fromarray, values)], [tmp_path / f"{n}.{suffix}" for n in (0, 1)]
    if suffix == "gif":
        frames[0].save(paths.pop(), save_all=True, append_images=frames[1:])
        paths = [tmp_path / "1.gif"]
    else:
        for frame, path in zip(frames, paths, strict=True):
            frame.save(path)
    np.testing.assert_array_equal(np.concatenate(fc.read(*paths)), values)


@pytest.mark.parametrize("kind", ["odim", "geotiff", "pgm", "grib"])
def test_an_enormous_grid_is_refused_unread(kind, tmp_path, cli, monkeypatch):
    monkeypatch.setattr("fastchill.support.cgroups.memory_limits", lambda: [4e9])
    path, side = tmp_path / "big", 60_000
    if kind == "odim":
        odim(path, None, 0, shape=(side, side))
    elif kind == "pgm":
        path.write_bytes(b"P5 60000 60000 255 ")
    elif kind == "geotiff":
        rasterio = pytest.importorskip("rasterio")
        place = {"crs": "EPSG:32632", "transform": rasterio.Affine(1, 0, 7e5, 0, -1, 6e6)}
        rasterio.open(
            path, "w", "GTiff", side, side, 1, dtype="uint8", tiled=True, sparse_ok=True, **place
        ).close()
    else:
        codes = pytest.importorskip("eccodes")
        message = codes.codes_grib_new_from_samples("regular_ll_pl_grib2")
        for key, value in {"Ni": 40_000, "Nj": 40_000, "numberOfDataPoints": 40_000**2}.items():
            codes.codes_set(message, key, value)
        path.write_bytes(codes.codes_get_message(message))
    status, text = cli("run", path, path, "-o", tmp_path / "out.nc")
    assert status == 1 and "too large" in text


def test_frames_must_be_comparable_and_bands_are_channels():
    def scan(time, band=8, platform="G16", lag=0):
        source = on_projection("geostationary").isel(time=time).assign_attrs(platform_ID=platform)
        return source.assign(band_id=band).assign_coords(
            time=source.time + np.timedelta64(lag, "ms")
        )

    first, _ = fc.read(scan(1, 10, lag=600), scan(0), scan(1), scan(0, 10, lag=600))
    assert first.channel.values.tolist() == ["q_C08", "q_C10"]
    west = scan(1).assign(
        crs=((), 0, MAPPINGS["geostationary"] | {"longitude_of_projection_origin": -75.2})
    )
    for cause, other in {
        "band": scan(1, 10),
        "platform": scan(1, platform="G19"),
        "projection": west,
    }.items():
        for attempt in (fc.read, fc.estimate):
            with pytest.raises(fc.InputError, match=cause):
                attempt(scan(0), other)


def test_a_satpy_array_brings_its_area_and_time():
    geometry = pytest.importorskip("pyresample.geometry")
    source, height = (
        on_projection("geostationary"),
        MAPPINGS["geostationary"]["perspective_point_height"],
    )
    x, y, half = source.x.values * height, source.y.values * height, 2.8e-5 * height
    extent = x[0] - half, y[-1] - half, x[-1] + half, y[0] + half
    area = geometry.AreaDefinition(
        "a", "a", "a", pyproj.CRS.from_cf(source.crs.attrs), *SHAPE[::-1], extent
    )
    start = START.astype("M8[s]").item()
    for own in (area, geometry.SwathDefinition(*area.get_lonlats())):
        images = [
            xr.DataArray(
                source.q.values[n],
                dims=("y", "x"),
                attrs={"area": own, "start_time": start + datetime.timedelta(0, 300 * n)},
            )
            for n in (0, 1)
        ]
        assert_same(placed(*images), placed(source))
        assert located_stacks(*images, None, None)[1].interval == 300


@pytest.mark.slow
def test_satpy_and_our_reader_agree_on_goes(shared):
    pytest.importorskip("satpy")
    paths, crop = sorted(shared.glob("files/goes16/*")), "600:728,1100:1228"
    ours, theirs = (
        fc.estimate(*fc.read(*paths, crop=crop, **options), method="map")
        for options in ({}, {"reader": "abi_l1b", "var": "C10"})
    )
    np.testing.assert_allclose(ours.wind, theirs.wind, atol=0.02)
    np.testing.assert_allclose(
        ours.brightness_temperature, theirs.brightness_temperature, atol=0.01
    )
    scanned = [
        r.geometry.times[0] + (1e3 * r.geometry.grid.row_delay.values).astype("m8[ms]")
        for r in (ours, theirs)
    ]
    assert abs(scanned[0] - scanned[1]).max() < np.timedelta64(1, "s") < np.ptp(scanned[0])
    assert ours.geometry.sensor == theirs.geometry.sensor


def test_inspect_and_run_name_every_missing_choice(tmp_path, cli):
    source = with_hole().expand_dims(level=[300, 500])
    source.assign(t=source.q).to_netcdf(tmp_path / "in.nc")
    status, text = cli("inspect", tmp_path / "in.nc")
    assert status == 0 and "28 x 32 pixels" in text and "10.0% fill" in text and "1800 s" in text
    for told in (text, cli("run", tmp_path / "in.nc", "-o", tmp_path / "out.nc")[1]):
        assert "--var q" in told and "--select level=300" in told
    assert (
        "needed: nothing"
        in cli("inspect", tmp_path / "in.nc", "--var", "q", "--select", "level=500")[1]
    )


def date_of(text, tmp_path):
    (tmp_path / "t.csv").write_text(f'time,u\n"{text}",1\n')
    return Table("t.csv", (tmp_path / "t.csv").read_text(), "time", {}).times("time")[0]


def test_dates_as_people_type_them(tmp_path):
    for text in (
        "13.04.2022 06:30",
        "04/13/2022 6:30 AM",
        "2022/04/13 06:30",
        "13 Apr 2022 06:30",
        "2022-04-13T08:30+02:00",
        "202204130630",
    ):
        assert date_of(text, tmp_path) == np.datetime64("2022-04-13T06:30"), text
    assert date_of("2022-04-03", tmp_path) == np.datetime64("2022-04-03")
    for text in (
        "03.04.2022",
        "44876",
        "44876.25",
        "13/04/22",
        "April 2022",
        "2022-04-13 06:30 XYZ",
    ):
        with pytest.raises(fc.InputError, match=f"line 2: time is '{text}'"):
            date_of(text, tmp_path)


def test_units_of_a_table_are_read(tmp_path):
    header, rest = POINTS.split("\n", 1)
    for top in (f"{header}\n-,-,knots,kt", header.replace("u,v", "u (kn),v [knots]")):
        (tmp_path / "t.csv").write_text(f"{top}\n{rest}")
        assert points_in(tmp_path / "t.csv")["u"] == pytest.approx([6.4306] * 12, abs=1e-4)
    (tmp_path / "t.csv").write_text(f"{header}\ndeg,deg,Bft,Bft\n{rest}")
    with pytest.raises(fc.InputError, match="unknown unit 'Bft'"):
        points_in(tmp_path / "t.csv")


def test_the_typed_reference_tables(shared):
    clean = points_in(shared / "tables" / "clean.csv")
    for name in ("dots", "month-name", "units-row", "year-slashes"):
        np.testing.assert_equal(points_in(shared / "tables" / f"{name}.csv"), clean)


def test_score_reads_the_flo_that_export_writes(tmp_path, cli):
    result = fc.estimate(on_latitude_longitude(), method="map")
    result.save(tmp_path / "out.nc")
    result.export(tmp_path / "out.flo", spacing=2)
    status, text = cli("score", tmp_path / "out.nc", tmp_path / "out.flo")
    assert status == 0 and "0.000" in text


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("p;u\n1.000;2,5\n850;3,5", [1000, 850]),
        ("p;u\n1.000;2\n850,5;3", [1000, 850.5]),
        ("p;u\n1.013,25;2\n850;3", [1013.25, 850]),
        ("p;u\n1 000;2,5\n1'013,5;3", [1000, 1013.5]),
        ('p,u\n"1,000",2.5\n850,3.5', [1000, 850]),
        ("p;u\n1,000;2,5\n0,850;3,5", [1, 0.85]),
        ("p;u\n1.000;2.5\n0.850;3.5", [1, 0.85]),
        ("p,u\n1.000,2\n850,3", [1, 850]),
        ("p;u\n1.000;2\n850;3", None),
        ("p;u\n1.000;2,5\n2.000;3,5", None),
    ],
)
def test_a_mark_between_thousands_is_read_as_such_or_its_doubt_is_named(text, right):
    table = Table("winds.csv", text, "p", {})
    if right is None:
        with pytest.raises(fc.InputError, match="thousands or decimals"):
            table.numbers("p")
    else:
        assert table.numbers("p").tolist() == right
