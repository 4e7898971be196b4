"""The error budget: its parts, what moves, and that every way out tells the same."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from radiances import SOUNDING, cloud_over_deck
from scenes import QUICK, ROUNDING, shifted
from scipy import ndimage
from series import cloud_series

import fastchill as fc
from fastchill.storage.result_format import FLAG_BITS

BITS = FLAG_BITS["quality_flag"]


@pytest.fixture(scope="module", params=[None, fc.Calibration(1.5, 2.0, 0.5)])
def split(request, tmp_path_factory):
    """Two decks. The high one repeats itself, so that it has rival matches."""
    (profile := tmp_path_factory.mktemp("air") / "air.csv").write_text(SOUNDING)
    (y, x), low = np.indices((64, 96)), 280 + shifted((64, 96), -2.0, 1.0)
    noise = np.random.default_rng(0).normal(0, 0.05, low.shape)
    lattice = [np.sin(0.7 * (x + d) + 0.2 * y) + np.sin(0.6 * y - 0.25 * (x + d)) for d in (3, 0)]
    frames = np.where([x < 45, x < 48], 225 + 2 * np.array(lattice), low) + noise
    frames = cloud_series(frames).assign_attrs(wavelength=11.2)
    return fc.estimate(frames, profile=profile, layers=2, calibration=request.param, **QUICK)


def test_the_parts_add_up_to_the_whole(split):
    pattern = {"sampling", "misfit", "rivals", "ownership", "slip"}
    for own in (split, *split.layers):
        parts = own.error_budget
        assert parts.keys() - {"height"} == (
            pattern if own.calibrated_error is None else {"calibrated"}
        )
        total = sum(part.rms**2 for part in parts.values())
        np.testing.assert_allclose(total, np.trace(own.wind_covariance), rtol=1e-4)
        np.testing.assert_allclose(parts["height"].rms, own.shear_error, rtol=1e-5)
        assert min(part.length for part in parts.values()) >= 8


def test_without_winds_the_parts_are_in_pixels():
    result = fc.estimate(*shifted((32, 32), 1.0, 0.5), **QUICK)
    total = sum(part.rms**2 for part in result.error_budget.values())
    np.testing.assert_allclose(total, result.jensen_bound**2, rtol=1e-5)
    assert fc.estimate(*shifted((32, 32), 1.0, 0.5), method="map").error_budget is None


def test_a_layer_holds_the_rivals_and_the_flags_of_its_pixels(split):
    high = split.layers[0]
    is_lattice = (split.dominant_layer == 0) & (split.rival_variance > 1)
    assert is_lattice.mean() > 0.1 and np.mean(high.quality_flag[is_lattice] == 0) < 0.02
    for number, layer in enumerate(split.layers):
        leads = split.dominant_layer == number
        whole = np.trace(layer.covariance) + split.ownership_variance
        np.testing.assert_allclose(whole[leads], np.trace(split.covariance)[leads], rtol=1e-4)
        assert not (layer.quality_flag & ~split.quality_flag)[leads].any()


def test_files_tables_and_pictures_agree_with_the_result(split, cli, tmp_path):
    split.save(out := tmp_path / "out.nc")
    split.export(tmp_path / "direct.csv")
    assert cli("export", out, "-o", tmp_path / "stored.csv")[0] == 0
    direct, later = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("direct", "stored"))
    pd.testing.assert_frame_equal(later, direct, rtol=ROUNDING, atol=0)
    table, stored, again = direct, xr.load_dataset(out), fc.load(out)
    kind = "" if split.calibrated_error is None else "calibrated_"
    for number, layer in enumerate(split.layers):
        rows = table[table.layer == number]
        rows = rows[layer.presence[rows.row, rows.column] >= 0.5]
        at, variance = (rows.row, rows.column), layer.wind_covariance[0, 0]
        np.testing.assert_array_equal(rows.quality_flag, layer.quality_flag[at])
        np.testing.assert_allclose(rows.expected_error, layer.expected_error[at], rtol=1e-5)
        np.testing.assert_allclose(rows.vector_error, layer.wind_error[at], rtol=1e-5)
        np.testing.assert_allclose(rows[f"{kind}u_error"] ** 2, variance[at], rtol=1e-5)
        error = stored[f"layer_eastward_wind_{kind}standard_error"][number]
        np.testing.assert_allclose(error**2, variance, rtol=ROUNDING)
        for name, part in again.layers[number].error_budget.items():
            # The sampling's part is what the others leave of the whole.
            slack = 1e-4 * np.trace(layer.wind_covariance)
            assert np.all(
                abs(part.rms**2 - (own := layer.error_budget[name].rms ** 2))
                <= ROUNDING * own + slack
            )
    drawn = split.plot().axes[1].images[0].get_array()
    np.testing.assert_allclose(np.sort(drawn, axis=None), np.sort(split.wind_error, axis=None))


@pytest.mark.filterwarnings("ignore:Winds from two frames")
def test_bufr_has_the_usable_vectors_and_keeps_the_heights_share_apart(split, tmp_path):
    codes = pytest.importorskip("eccodes")
    count = split.export(tmp_path / "out.bufr", spacing=8)
    assert count == split.export(tmp_path / "out.csv", spacing=8, usable=True)
    table = pd.read_csv(tmp_path / "out.csv")
    with open(tmp_path / "out.bufr", "rb") as file:
        codes.codes_set(message := codes.codes_bufr_new_from_file(file), "unpack", 1)
    variances = [own.wind_covariance[0, 0] - own.shear_covariance[0, 0] for own in split.layers]
    at = table.layer, table.row, table.column
    assert len(table) > 10 and (table.shear_error > 0.5).all()
    error, doubt = (codes.codes_get_array(message, key) for key in ("#6#u", "#6#pressure"))
    assert np.allclose(error, np.sqrt(np.array(variances)[at]), atol=0.1)
    np.testing.assert_allclose(doubt, 100 * table.air_pressure_standard_error, atol=5.1)


def changing(growth=0.5):
    """A pair whose pattern moves by 3 pixels, and changes."""
    pair, other = shifted((48, 48), 3.0, 0.0), shifted((48, 48), 0, 0, seed=1)[0]
    pair[1] += growth * (other - ndimage.gaussian_filter(other, 4))
    return pair


@pytest.mark.slow
def test_the_slip_follows_what_moves():
    def slip(interval, standard_name="humidity", **options):
        about = {"standard_name": standard_name}
        pair = (xr.DataArray(own, dims=("y", "x"), attrs=about) for own in changing())
        result = fc.estimate(*pair, interval=interval, pixel_size=1000, **QUICK, **options)
        return result.slip_error.mean()

    assert slip(300) == pytest.approx(slip(300, medium="air"), rel=0.2) and slip(300) > 0.5
    assert 0 < slip("3d") < 0.01 and slip("3d", medium="air") > 2
    assert slip(300, medium="ice") == slip(300, "sea_ice_area_fraction") == 0
    assert slip("1h", medium="water") == slip("1h", "sea_water_salinity") < slip("1h")
    assert slip(300, "sea_ice_area_fraction", medium="air") > 0.5
    with pytest.raises(fc.InputError, match="medium"):
        slip(300, medium="wind")
    with pytest.raises(fc.InputError, match="Only air has heights"):
        slip(300, medium="ice", profile="air.csv")


@pytest.mark.slow
def test_the_slip_of_air_does_not_hang_on_the_cadence():
    slips = [
        fc.estimate(
            *shifted((48, 48), minutes / 2, 0.0),
            interval=60 * minutes,
            pixel_size=2000,
            medium="air",
            **QUICK,
        ).slip_error.mean()
        for minutes in (1, 10)
    ]
    assert slips[0] == pytest.approx(slips[1], rel=0.05) and slips[0] > 1


@pytest.mark.slow
def test_ice_and_the_sea_get_errors_of_their_own_size(shared):
    folder = shared / "reports"
    ice = fc.estimate(folder / "slow-ice/a.tif", folder / "slow-ice/b.tif", interval=82972)
    assert np.nanmax(ice.wind_error) < 0.01
    scene = xr.load_dataset(folder / "ocean-currents/ocean.nc")
    sea = fc.estimate(*fc.read(scene, var=["temperature", "salinity"]))
    miss = sea.displacement * 20e3 / 86400 - np.array([scene.u, scene.v]).mean(axis=1)
    assert 1 / 2.5 < np.nanmean(sea.wind_error) / np.nanmean(np.hypot(*miss)) < 2.5


@pytest.mark.slow
@pytest.mark.parametrize("width", [0, 1, 3, 5])
def test_noise_has_no_usable_vector_and_the_exit_status_says_so(width, cli, tmp_path):
    noise = np.random.default_rng(width).normal(size=(3, 32, 32))
    np.save(source := tmp_path / "noise.npy", ndimage.gaussian_filter(noise, (0, width, width)))
    command = "run" if width else "batch"
    assert cli(command, source, "-o", out := tmp_path / "out.nc")[0] == 3
    assert (fc.load(out, None if width else 0).quality_flag & BITS["not_converged"]).all()
    assert width or cli(command, source, "-o", out)[0] == 3  # also when the pairs are only kept


def test_an_absurd_error_is_flagged():
    frames = cloud_over_deck((11.2,), thickest=0, size=48)
    for interval, share in ((600, 0), (0.1, 1)):
        with pytest.warns(fc.FastchillWarning) if share else nullcontext():
            result = fc.estimate(*frames, interval=interval, pixel_size=2000, medium="air", **QUICK)
        assert np.mean(result.quality_flag & BITS["error_too_large"] > 0) == share
