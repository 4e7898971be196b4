"""Formats, choices, missing values and bad files."""

import sys

import h5py
import imagecodecs
import numpy as np
import pytest
import tifffile
import xarray as xr
from files import on_latitude_longitude, on_projection

import fastchill as fc

PAIR = np.random.default_rng(0).integers(1, 60000, (2, 12, 14)).astype(np.uint16)


def values(*sources, **options):
    return np.array(fc.read(*sources, **options))


def in_hdf5(path, image):
    with h5py.File(path, "w") as file:
        file["scan/counts"] = image


WRITERS = {
    "npy": np.save,
    "npz": lambda path, image: np.savez(path, counts=image),
    "h5": in_hdf5,
    "tif": lambda path, image: tifffile.imwrite(path, image, photometric="minisblack"),
    "png": lambda path, image: path.write_bytes(imagecodecs.png_encode(image)),
}


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_bare_arrays_and_pictures(suffix, dtype, tmp_path):
    pair, paths = PAIR.astype(dtype), [tmp_path / f"{name}.{suffix}" for name in "abc"]
    for path, image in zip(paths, pair, strict=False):
        WRITERS[suffix](path, image)
    np.testing.assert_array_equal(values(*paths[:2])[:, 0], pair)
    if suffix != "png":
        WRITERS[suffix](paths[2], pair)
        np.testing.assert_array_equal(values(paths[2])[:, 0], pair)


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_colour_is_channels_grey_is_one_and_transparent_is_missing(suffix, tmp_path):
    def read(*planes):
        path, image = tmp_path / f"image.{suffix}", np.dstack(planes)
        WRITERS["png"](path, image) if suffix == "png" else tifffile.imwrite(path, image)
        return values(path, path)[0]

    np.testing.assert_array_equal(read(*PAIR, PAIR[0]), [*PAIR, PAIR[0]])
    alpha = (PAIR[1] > 9000).astype(np.uint16) * 65535
    np.testing.assert_array_equal(read(*[PAIR[0]] * 3, alpha), [np.where(alpha, PAIR[0], np.nan)])


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4", "zarr"])
def test_self_describing_formats(kind, tmp_path):
    source, path = on_latitude_longitude(), tmp_path / "data.any"
    source.to_zarr(path) if kind == "zarr" else source.to_netcdf(
        path, format=kind, engine="netcdf4"
    )
    xr.testing.assert_equal(fc.read(path)[1], fc.read(source)[1])
    if kind != "zarr":
        path.write_bytes(path.read_bytes()[:-3000])
        with pytest.raises(fc.InputError, match="truncated"):
            fc.read(path)


def layered():
    source = on_latitude_longitude().isel(time=[0, 1, 0])
    source.q[2] += 1
    source["time"] = source.time[0].to_numpy() + np.array([0, 1, 2], "m8[h]")
    level = xr.DataArray([7e4, 6.5e4, 5e4], dims="plev", attrs={"units": "Pa"})
    source = (source * level / 1e4).assign_coords(plev=level)
    return source.assign(t=-source.q, u=source.q, v=source.q)


def test_choices_of_variable_level_time_and_crop():
    source = layered()
    chosen = values(source, var=["T", "q"], select={"level": "650"}, time=(1, -1), crop="2:20,5:")
    expected = source[["t", "q"]].to_dataarray().isel(plev=1, time=[1, 2])[..., 2:20, 5:]
    np.testing.assert_array_equal(chosen, expected.transpose("time", ...))


@pytest.mark.parametrize("layer", ["500:700", "700-500", (5e4, 7e4)])
def test_a_layer_is_averaged_over_pressure(layer):
    first, _ = fc.read(layered(), var="q", select={"plev": layer})
    expected = layered().q.isel(time=0).sortby("plev").integrate("plev") / 2e4
    np.testing.assert_allclose(first[0], expected)
    assert first.plev == 6e4


def test_one_file_per_time_or_variable_in_any_order(tmp_path):
    source = layered().isel(plev=0)
    paths = [tmp_path / f"{name}{time}.nc" for time in (1, 0) for name in "qt"]
    for path in paths:
        source[[path.name[0]]].isel(time=int(path.name[1])).to_netcdf(path)
    np.testing.assert_array_equal(values(*paths, var=["q", "t"]), values(source, var=["q", "t"]))


def test_forecast_steps_are_times():
    source = on_latitude_longitude().rename(time="step")
    source = source.assign_coords(
        step=np.array([6, 0], "m8[h]").astype("m8[ns]"), time=source.step[0].data
    )
    geometry = fc.estimate(source, method="map").geometry
    assert geometry.interval == 21600 and geometry.times[0] == source.time


@pytest.mark.parametrize(
    ("attrs", "missing"),
    [
        ({"_FillValue": np.int16(3)}, [3]),
        ({"missing_value": np.int16(3)}, [3]),
        ({"flag_values": np.int16([2, 4])}, [2, 4]),
        ({"valid_range": np.int16([0, 3])}, [-2, 4]),
        ({"valid_range": np.float32([10.5, 12])}, [-2, 0]),
        ({"valid_min": np.int16(1)}, [-2, 0]),
        ({"_Unsigned": "true", "valid_range": np.int16([1, -2])}, [0]),
    ],
)
def test_values_marked_missing(attrs, missing, tmp_path):
    raw = np.resize(np.int16([-2, 0, 1, 2, 3, 4]), (2, 8, 9))
    attrs = {"scale_factor": 0.5, "add_offset": 10.0, **attrs}
    stored = xr.Dataset({"a": (("time", "y", "x"), raw, attrs)})
    stored.to_netcdf(tmp_path / "a.nc")
    counts = raw.view(np.uint16) if "_Unsigned" in attrs else raw
    expected = np.where(np.isin(raw, missing), np.nan, 10 + 0.5 * counts)
    for source in (tmp_path / "a.nc", xr.load_dataset(tmp_path / "a.nc"), stored):
        np.testing.assert_array_equal(values(source)[:, 0], expected)


def test_the_abi_quality_flag_and_masks(tmp_path):
    source = on_projection("geostationary").rename(q="CMI")
    flags = np.resize(np.int8([0, 1, 2, 3, 4]), source.CMI.shape)
    source["DQF"] = (source.CMI.dims, flags, {"standard_name": "status_flag"})
    np.testing.assert_array_equal(np.isnan(values(source))[:, 0], flags > 1)
    source, mask = source.drop_vars("DQF"), flags[0] == 3
    np.save(tmp_path / "mask.npy", mask)
    source["cloud"] = (("y", "x"), mask.astype("i1"), {"flag_values": [0, 1]})
    for given in (mask, tmp_path / "mask.npy", "cloud"):
        found = np.isnan(values(source, var="CMI", mask=given, crop="3:,:20"))
        np.testing.assert_array_equal(found[1, 0], mask[3:, :20])


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = on_latitude_longitude()
    source.to_netcdf("pair.nc")
    layered().to_netcdf("layers.nc")
    source.isel(time=0).to_netcdf("one.nc")
    source.isel(time=1).assign_coords(longitude=source.longitude + 1).to_netcdf("moved.nc")
    source.isel(time=1, latitude=slice(20)).to_netcdf("smaller.nc")
    source.roll(longitude=5, roll_coords=True).to_netcdf("rolled.nc")
    on_projection("lambert").to_netcdf("lambert.nc")
    np.savez("half.npz", first=PAIR[0])
    np.save("objects.npy", PAIR.astype(object))
    (tmp_path / "empty.nc").touch()
    (tmp_path / "notes.txt").write_text("hello")
    with h5py.File("huge.h5", "w") as file:
        file.create_dataset("image", (2, 300_000, 300_000), "f4", chunks=(1, 100, 100))
    return tmp_path


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.nc", "No such file"),
        ("empty.nc", "is empty"),
        ("notes.txt", "unknown format"),
        (".", "would overwrite"),
        ("one.nc", "two times are needed"),
        ("one.nc one.nc", "same time"),
        ("one.nc moved.nc", "grids differ"),
        ("one.nc smaller.nc", "grids differ in shape"),
        ("rolled.nc", "out of order"),
        ("half.npz", "first and second"),
        ("objects.npy", "never loaded"),
        ("huge.h5", "--crop"),
        ("layers.nc", "several variables: q, t."),
        ("layers.nc --var z", "'z' is unknown"),
        ("layers.nc --var q", "plev: 70000, 65000, 50000"),
        ("layers.nc --var q --select level=351", "no plev 351; choose from 70000"),
        ("pair.nc --select level=350", "no axis 'level'"),
        ("pair.nc --time 0 2", "from 0 to 1"),
        ("pair.nc --time 1 1", "twice"),
        ("pair.nc --crop 0:99,0:9", "outside"),
        ("pair.nc --crop 5", "R0:R1,C0:C1"),
        ("pair.nc --mask smaller.nc", "the mask"),
        ("pair.nc --noise -1", "noise must be"),
        ("pair.nc --method nuts", "Unknown method"),
        ("pair.nc --plot out.xyz", ".png"),
        ("pair.nc --model pair.nc", "not a fastchill result"),
        ("pair.nc -o pair.nc", "would overwrite"),
        ("pair.nc --checkpoint out.nc", "would overwrite"),
        ("pair.nc -o absent/out.nc", "Cannot write"),
    ],
)
def test_bad_input_gets_one_message_and_changes_nothing(arguments, message, folder, cli):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    status, text = cli("run", "-o", "out.nc", *arguments.split())
    assert status == 1 and message in text and len(text.splitlines()) == 1
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_missing_package_is_named(folder, cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyproj", None)
    status, text = cli("run", "lambert.nc", "-o", "out.nc")
    assert status == 1 and "pip install 'fastchill[geo]'" in text


def test_a_failed_save_leaves_the_earlier_output(folder, cli, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (folder / "out.nc").write_text("earlier")
    monkeypatch.setattr("os.fsync", full)
    status, text = cli("run", "pair.nc", "-o", "out.nc", "--method", "map")
    assert status == 1 and "No space left" in text
    assert (folder / "out.nc").read_text() == "earlier"
