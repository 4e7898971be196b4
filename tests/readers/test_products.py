"""Producers' own files, and made-up relatives of each."""

import numpy as np
import pytest
import xarray as xr
from files import MAPPINGS, on_latitude_longitude, on_projection
from PIL import Image
from scenes import shifted

import fastchill as fc
from fastchill.driver.inputs import located_stacks
from fastchill.model.nodata import mark_undeclared


def placed(*sources, **options):
    return located_stacks(*fc.read(*sources, **options), None, None)


def test_nwc_saf_rain_is_whole_and_in_its_place(shared):
    paths = sorted(shared.glob("reports/nwcsaf/*"))
    result = fc.estimate(*fc.read(*paths, var="crr_intensity"), method="map")
    assert result.seen_first.all() and result.seen_second.all()
    middle = [own[100, 100] for own in np.broadcast_arrays(*result.geometry.positions)]
    assert middle == pytest.approx([38.9, 38.1], abs=0.1)
    assert np.hypot(*result.wind).mean() == pytest.approx(8.9, rel=0.1)
    assert np.isfinite(placed(*paths, var="crr")[0][0]).all()  # its flag_values are classes


def test_satpy_reads_nwc_saf_rain_alike(shared, tmp_path):
    satpy = pytest.importorskip("satpy")
    paths = sorted(shared.glob("reports/nwcsaf/*"))
    frames, geometry = placed(*paths, var="crr_intensity")
    with xr.open_dataset(paths[0], decode_cf=False) as cut:  # its corners are the whole region's
        x, y = cut.nx.values, cut.ny.values
        corners = {"xgeo_up_left": x[0] - 1500, "xgeo_low_right": x[-1] + 1500}
        corners |= {"ygeo_up_left": y[0] + 1500, "ygeo_low_right": y[-1] - 1500}
        cut.assign_attrs({f"gdal_{k}": v for k, v in corners.items()}).to_netcdf(
            own := tmp_path / cut.attrs["id"]
        )
    (scene := satpy.Scene(reader="nwcsaf-geo", filenames=[own])).load(["crr_intensity"])
    theirs = scene["crr_intensity"]
    np.testing.assert_allclose(frames[0][0], theirs, atol=1e-5)
    np.testing.assert_allclose(geometry.positions, theirs.area.get_lonlats(), atol=1e-3)


def test_cgms_projection_alone_places_the_scene(shared):
    whole = [xr.load_dataset(path) for path in sorted(shared.glob("reports/nwcsaf/*"))]
    bare = [own.copy() for own in whole]
    for own in bare:
        own.attrs = {k: v for k, v in own.attrs.items() if not k.startswith("gdal")}
    found, right = (placed(*own, var="crr_intensity")[1].positions for own in (bare, whole))
    np.testing.assert_allclose(found, right, atol=1e-4)


@pytest.mark.parametrize(
    ("mapping", "axes", "cause"),
    [
        ({"perspective_point_height": 42164e3}, (1, "rad"), "height of 42,164 km"),
        ({"semi_major_axis": 3e6, "semi_minor_axis": 3e6}, (1, "rad"), "radius of 3,000 km"),
        ({}, (35786.0, "m"), "unit seems wrong"),
        ({}, (35786e3, "km"), "unit seems wrong"),
        ({}, (180 / np.pi, "rad"), "unit seems wrong"),
    ],
)
def test_an_implausible_view_from_orbit_gives_no_winds(mapping, axes, cause):
    source = on_projection("geostationary")
    source.crs.attrs = MAPPINGS["geostationary"] | mapping
    for name in "xy":
        source[name] = name, axes[0] * source[name].values, {"units": axes[1]}
    with pytest.warns(fc.FastchillWarning, match=cause):
        assert fc.estimate(source, method="map").geometry.wind_names is None


@pytest.mark.parametrize("key", ["flag_mask", "flag_masks"])
def test_bits_hide_only_what_they_call_unusable(key):
    source = on_latitude_longitude()
    bits = np.zeros(source.q.shape, np.int16)
    bits[:, :4], bits[:, 4:8], bits[:, 8:12] = 1, 2, 4
    meanings = "bad_quality useful_nwp_field_missing hole_filled"
    about = {key: np.int16([1, 2, 4]), "flag_values": np.int16([1, 2, 4])}
    source["state"] = source.q.dims, bits, about | {"flag_meanings": meanings}
    source.q.attrs["ancillary_variables"] = "state"
    np.testing.assert_array_equal(np.isnan(fc.read(source)[0][0]), bits[0] == 1)


def test_fmi_states_its_codes_and_its_time(shared):
    tifffile = pytest.importorskip("tifffile")
    paths = sorted(shared.glob("reports/fmi-geotiff/*"))
    result, counts = fc.estimate(*fc.read(*paths), method="map"), tifffile.imread(paths[0])
    np.testing.assert_array_equal(result.seen_first[0], counts != 255)
    assert (counts == 255).mean() == pytest.approx(0.45, abs=0.01) and (counts == 0).any()
    assert result.geometry.times[0] == np.datetime64("2016-09-28T14:50")
    assert result.geometry.interval == 300
    expected = np.where(counts == 255, np.nan, counts / 2 - 32)
    np.testing.assert_array_equal(fc.read(*paths)[0][0], expected)


def test_fmi_in_pgm(tmp_path):
    counts = np.random.default_rng(0).integers(0, 256, (2, 20, 24), np.uint8)
    for n, image in enumerate(counts):
        head = f"P5\n# obstime 20160928145{5 * n}\n# param CorrectedReflectivity\n24 20\n255\n"
        (tmp_path / f"{n}.pgm").write_bytes(head.encode() + image.tobytes())
    frames, geometry = placed(*sorted(tmp_path.iterdir()))
    np.testing.assert_array_equal(frames[1][0], np.where(counts == 255, np.nan, counts / 2 - 32)[1])
    assert geometry.interval == 300


def test_a_declared_no_echo_is_never_taken_for_no_data(tmp_path):
    """A bare rim like this one is found to be no-data."""
    tifffile = pytest.importorskip("tifffile")
    pair = shifted((40, 48), 1.0, 0.0)
    counts = (100 + 100 * (pair - pair.min()) / np.ptp(pair)).astype(np.uint8)
    counts[:, :, :12], counts[:, :5] = 0, 255
    items = '<Item name="undetect">0</Item><Item name="nodata">255</Item>'
    for n, image in enumerate(counts):
        tags = [(42112, "s", 0, f"<GDALMetadata>{items}</GDALMetadata>")]
        tifffile.imwrite(tmp_path / f"{n}.tif", image, extratags=tags)
    assert 0 in mark_undeclared(list(counts[:, None].astype(float)))
    result = fc.estimate(*fc.read(*sorted(tmp_path.iterdir())), method="map")
    np.testing.assert_array_equal(result.seen_first[0], counts[0] != 255)


@pytest.mark.parametrize(
    ("category", "number", "meanings"),
    [
        (3, 57, {-99: -32, -999: np.nan, -3: -3, -1: -1}),  # reflectivity at the lowest altitude
        (10, 0, {-99: -32, -999: np.nan}),  # composite reflectivity
        (3, 41, {-1: 0, -3: np.nan}),  # VIL
        (3, 44, {-1: 0, -3: np.nan}),  # echo top
        (3, 28, {-1: 0, -3: np.nan}),  # size of hail
        (6, 1, {-1: np.nan, -3: np.nan, 0: 0}),  # rain rate
        (7, 0, {-99: np.nan, -999: np.nan, -3: -3, -1: -1}),  # surface temperature
        (200, 9, {-999: np.nan, -1: -1}),  # none that is known
    ],
)
def test_mrms_codes(category, number, meanings, tmp_path):
    codes = pytest.importorskip("eccodes")
    message = codes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
    keys = {"discipline": 209, "parameterCategory": category, "parameterNumber": number}
    for key, value in (keys | {"bitsPerValue": 24}).items():
        codes.codes_set(message, key, value)
    values = np.full(codes.codes_get(message, "numberOfPoints"), 7.0)
    values[: len(meanings)] = [*meanings]
    codes.codes_set_values(message, values)
    with open(tmp_path / "in.grib2", "wb") as file:
        for minute in (0, 2):
            codes.codes_set(message, "minute", minute)
            codes.codes_write(message, file)
    found = fc.read(tmp_path / "in.grib2")[0].values.ravel()
    np.testing.assert_allclose(found[: len(meanings) + 1], [*meanings.values(), 7], atol=1e-3)


@pytest.mark.parametrize(("product", "lowest"), [("RALA", -32), ("VIL", 0)])
def test_mrms_as_reported(product, lowest, shared):
    first, _ = fc.read(*sorted(shared.glob(f"reports/mrms-codes/{product}*")))
    assert first.min() == lowest and first.isnull().mean() == pytest.approx(0.1, abs=0.01)


def test_rain_rates_have_no_value_that_stands_for_missing(shared):
    with np.load(shared / "reports/false-nodata/pair.npz") as case:
        pair = np.array([case["first"], case["second"]], float)
    pair = pair.reshape(2, -1, *pair.shape[-2:])
    for changed in (pair, pair.round(), pair[..., ::-1], pair[..., 20:, :-20]):
        assert not mark_undeclared(list(changed.copy()))
    for code in (-1.0, 99.0):
        rimmed = pair + 0.0
        rimmed[..., : pair.shape[-1] // 2] = code
        assert [*mark_undeclared(list(rimmed))] == [code]


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("16d", 384 * 3600), ("2 days", 172800), ("1week", 604800), ("1h30min", 5400), ("40ms", 0.04)],
)
def test_intervals_in_any_unit_of_fixed_length(text, seconds):
    images = [xr.DataArray(own) for own in shifted((16, 16), 0, 0)]
    assert located_stacks(*images, text, None)[1].interval == pytest.approx(seconds)


@pytest.mark.parametrize("text", ["1month", "5m", "d", "1h30", "1h-5min", "0d"])
def test_a_doubtful_interval_is_refused(text):
    images = [xr.DataArray(own) for own in shifted((16, 16), 0, 0)]
    with pytest.raises(fc.InputError, match="optional unit"):
        located_stacks(*images, text, None)


@pytest.mark.parametrize("is_placed", [False, True])
@pytest.mark.parametrize("bands", [1, 2, 3, 5])
def test_alpha_hides_pixels_beside_any_number_of_bands(bands, is_placed, tmp_path):
    tifffile = pytest.importorskip("tifffile")
    pixels = np.random.default_rng(0).integers(1, 256, (2, 20, 24, bands + 1), np.uint8)
    pixels[:, 3:9, 5:20, -1] = 0
    place = [(33550, "d", 3, (1.0, 1.0, 0.0)), (33922, "d", 6, (0.0,) * 6)] * is_placed
    extras = ["unspecified"] * (bands - 1) + ["unassalpha"]
    for n, own in enumerate(pixels):
        options = {"photometric": "minisblack", "planarconfig": "contig", "extratags": place}
        tifffile.imwrite(tmp_path / f"{n}.tif", own, extrasamples=extras, **options)
    expected = np.where(pixels[0, ..., -1:] == 0, np.nan, pixels[0, ..., :-1]).transpose(2, 0, 1)
    np.testing.assert_array_equal(fc.read(*sorted(tmp_path.iterdir()))[0], expected)


def paletted(indices, colours):
    picture = Image.fromarray(indices.astype(np.uint8))
    picture.putpalette(np.uint8(colours).ravel())
    return picture


def radar_picture(name, count=32):
    from matplotlib import colormaps

    pair = shifted((40, 48), 2.0, 1.0)
    indices = ((count - 1) * (pair - pair.min()) / np.ptp(pair)).round()
    return indices, colormaps[name](np.linspace(0, 1, count), bytes=True)[:, :3]


@pytest.mark.parametrize("name", ["jet", "viridis", "turbo", "Blues"])
@pytest.mark.parametrize("suffix", ["gif", "png", "bmp", "tif"])
def test_a_palette_that_is_a_scale_gives_one_channel(suffix, name, tmp_path):
    indices, colours = radar_picture(name)
    for n, own in enumerate(indices):
        paletted(own, colours).save(tmp_path / f"{n}.{suffix}", optimize=False)
    np.testing.assert_array_equal(np.concatenate(fc.read(*sorted(tmp_path.iterdir()))), indices)


@pytest.mark.parametrize("is_animated", [False, True])
def test_a_colour_keeps_its_place_where_a_writer_drops_unused_ones(is_animated, tmp_path):
    indices, colours = radar_picture("jet")
    indices[0][indices[0] == 12], indices[1][indices[1] == 20] = 13, 21
    first, second = (paletted(own, colours) for own in indices)
    more = {"save_all": True, "append_images": [second]} if is_animated else {}
    first.save(tmp_path / "0.gif", optimize=True, **more)
    if not is_animated:
        second.save(tmp_path / "1.gif", optimize=True)
    found = np.concatenate(fc.read(*sorted(tmp_path.iterdir())))
    np.testing.assert_array_equal(*(np.unique(a, return_inverse=True)[1] for a in (found, indices)))


def test_a_palette_in_no_order_gives_colours_and_a_clear_entry_is_missing(tmp_path):
    indices, colours = radar_picture("jet")
    colours = np.random.default_rng(0).permutation(colours)
    for n, own in enumerate(indices):
        paletted(own, colours).save(tmp_path / f"{n}.png", transparency=15)
    expected = np.where(
        indices[0] == 15, np.nan, colours[indices[0].astype(int)].transpose(2, 0, 1)
    )
    np.testing.assert_array_equal(fc.read(*sorted(tmp_path.iterdir()))[0], expected)


@pytest.mark.parametrize("floor", [-15.0, -32.0, -99.0])
def test_a_floor_in_decibels_is_data_though_no_file_says_so(floor, shared):
    rain = np.concatenate(fc.read(*sorted(shared.glob("files/uk-radar/*"))[:2])) * 3.6e6
    echo = np.concatenate(fc.read(*shared.glob("reports/fmi-geotiff/*")))
    for values, least in ((10 * np.log10(rain + 1e-9), 0), (echo, 0), (echo, 10)):
        images = np.where(values < least, floor, values)[:, None]
        assert not mark_undeclared(list(images))
        images[0, :, 150:160], images[1, :, 200:210] = -999, -999
        assert floor not in mark_undeclared(list(images))
