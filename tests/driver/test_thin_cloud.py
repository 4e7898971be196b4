"""Heights from several bands, of layers under others, and beside inversions."""

import numpy as np
import pytest
import xarray as xr
from radiances import (
    KELVIN,
    LEVELS,
    SOUNDING,
    cloud_over_deck,
    inverse_planck,
    of_opaque_cloud,
    planck,
)

import fastchill as fc
from fastchill.geo.spectrum import brightness_temperature, kind_of, radiance


@pytest.fixture
def run(tmp_path):
    (profile := tmp_path / "air.csv").write_text(SOUNDING)

    def estimate(frames, **options):
        before = list(frames[:-2])
        return fc.estimate(*frames[-2:], before=before, method="map", profile=profile, **options)

    return estimate


def held(layer, truth):
    """The share of the layer's 90 % intervals that hold the truth."""
    is_seen = layer.presence >= 0.5
    miss = abs(layer.air_pressure - truth) / layer.air_pressure_standard_error
    return np.mean(miss[is_seen] < 1.645)


def test_plancks_law_agrees_with_scipys_constants():
    kelvin = np.linspace(180, 320, 8)
    np.testing.assert_allclose(radiance(kelvin, 6.2), planck(kelvin, 6.2) / planck(250, 6.2), 1e-5)
    np.testing.assert_allclose(brightness_temperature(radiance(kelvin, 11.2), 11.2), kelvin)


@pytest.mark.parametrize("band", [6.2, 7.3, 13.3])
def test_the_opaque_curve_follows_radiative_transfer(band):
    is_low = LEVELS > 200
    seen, kelvin = inverse_planck(of_opaque_cloud(LEVELS[is_low], band), band), KELVIN[is_low]
    ours = opaque_curve(kelvin, (kelvin[0], seen[0]), GROWTH[kind_of(band)])
    assert (abs(ours - seen) < 0.7 + 0.3 * (kelvin - seen)).all()


@pytest.mark.parametrize(
    ("bands", "pressure", "thickest"),
    [
        ((6.2, 11.2), 200, 0.4),
        ((11.2, 6.2), 300, 0.6),
        ((7.3, 11.2), 400, 0.6),
        ((13.3, 11.2), 300, 0.6),
        ((6.2, 7.3, 9.6, 11.2, 13.3), 250, 0.5),
    ],
)
def test_thin_cloud_gets_its_true_height(bands, pressure, thickest, run):
    found = run(cloud_over_deck(bands, pressure, thickest, size=80, seed=1), layers=1)
    assert np.median(found.air_pressure) == pytest.approx(pressure, abs=35)
    assert held(found.layers[0], pressure) > 0.85
    assert bands[int(np.median(found.height_channel))] not in (11.2, 9.6)
    true = np.interp(pressure, LEVELS[::-1], KELVIN[::-1])
    assert np.median(found.tracer_temperature) == pytest.approx(true, abs=5)


@pytest.mark.parametrize(
    ("band", "low"), [(6.2, 820), (7.3, 700), (7.3, 500), (13.3, 820), (6.2, 280)]
)
def test_an_opaque_deck_is_not_taken_for_thin_cloud(band, low, run):
    found = run(cloud_over_deck((band, 11.2), thickest=0, low=low, size=64))
    assert np.median(found.air_pressure) == pytest.approx(low, abs=15)
    assert np.mean(found.height_flag == 0) > 0.8


@pytest.mark.parametrize("bands", [(7.3, 11.2), (11.2,)])
def test_a_veil_and_the_deck_beneath_each_get_their_own_height(bands, run, tmp_path):
    found = run(cloud_over_deck(bands, 300, count=3), layers=2)
    found.save(tmp_path / "out.nc")
    high, low = fc.load(tmp_path / "out.nc").layers
    assert np.nanmedian(high.air_pressure) == pytest.approx(300, abs=40 if len(bands) > 1 else 80)
    assert np.nanmedian(low.air_pressure) == pytest.approx(820, abs=60)
    assert min(held(high, 300), held(low, 820)) > 0.85


def test_a_layer_that_only_vapour_shows_is_placed_in_the_clear_air(run):
    frames = cloud_over_deck((6.2, 11.2), thickest=0)
    moist = cloud_over_deck((6.2,), 200, 0.5, seed=2)
    for frame, other in zip(frames, moist, strict=True):
        frame["b62"] = other.b62
    high, low = run(frames).layers
    face = np.interp(float(moist[0].b62.median()), KELVIN[::-1], LEVELS[::-1])
    assert np.nanmedian(high.air_pressure) == pytest.approx(face, abs=30)
    assert np.mean(high.height_flag & 8 > 0) > 0.9 and np.median(high.height_channel) == 0
    assert np.nanmedian(low.air_pressure) == pytest.approx(820, abs=20)


def test_radiances_gaps_and_picked_channels_give_the_same_heights(run):
    frames = cloud_over_deck((6.2, 7.3, 11.2), 250, size=64)
    expected = np.median(run([frame[["b62", "b112"]] for frame in frames], layers=1).air_pressure)
    picked = [own.isel(channel=[2, 0]) for own in fc.read(*frames, var=list(frames[0]))]
    as_radiance = [own.copy(data=[planck(own[0], 11.2), planck(own[1], 6.2)]) for own in picked]
    as_radiance = [own.assign_coords(channel_units=("channel", ["mW"] * 2)) for own in as_radiance]
    for own in as_radiance:
        own[:, :9, 20:40] = np.nan
    for images in (picked, as_radiance):
        found = run(images, layers=1)
        assert np.nanmedian(found.air_pressure) == pytest.approx(expected, abs=6)
        assert np.median(found.height_channel) == 1


@pytest.mark.parametrize("band", [9.6, 13.3])
@pytest.mark.parametrize("low", [300, 820])
def test_ozone_and_co2_bands_are_no_windows(band, low, run):
    found = run(cloud_over_deck((band,), thickest=0, low=low, size=48))
    assert (found.height_flag & 16).all() and (found.air_pressure_standard_error >= 100).all()
    assert held(found.layers[0], low) > 0.9


def test_any_window_goes_before_them():
    frames = cloud_over_deck((9.6, 13.3, 11.2), size=16)
    for frame in frames:
        frame.b112.attrs["wavelength"] = 8.4
    first = fc.read(*frames, var=list(frames[0]))[0]
    np.testing.assert_allclose(first.top_temperature, frames[0].b112, rtol=1e-6)


@pytest.mark.parametrize(("base", "warming"), [(950, 3.0), (900, 8.0), (800, 5.0)])
def test_cloud_a_little_colder_than_an_inversion_is_at_its_base_or_spans_it(base, warming):
    levels = np.arange(1000.0, 399, -25)
    column = 290 * (levels / 1000) ** 0.19 + (warming + 1.5) * (levels < base)
    colder = np.array([[0.5, 1.2, 2, 2.8, 3.5, 7]])
    kelvin, out = (column[levels == base] - colder).astype("f4"), np.empty((3, 1, 6), "f4")
    pixel_pressures(kelvin, levels, column[None, None], 9, out)
    (pressure,), (variance,), (fits,) = out
    assert pressure[:4] == pytest.approx(base, abs=6) and (fits[:5] > 1).all()
    assert abs(pressure[4] - base) < 2 * np.sqrt(variance[4])
    assert pressure[5] < base - 100 and np.sqrt(variance[5]) < 15


def test_the_reported_inversion(shared):
    folder = shared / "reports" / "inversion"
    found = fc.estimate(folder / "deck.nc", profile=folder / "profile.csv", method="map")
    assert np.median(found.air_pressure) == pytest.approx(925, abs=10)
    assert np.mean(found.height_flag & 1) > 0.9


@pytest.mark.slow
def test_both_vapour_bands_give_real_cirrus_one_height(shared, run):
    scene = xr.load_dataset(shared / "clouds" / "scene-07.nc").isel(y=slice(128), x=slice(128))
    one, other = (
        run([scene[[band, "C14"]].isel(time=time) for time in (0, 1)], layers=1)
        for band in ("C08", "C10")
    )
    both = (one.height_channel == 0) & (other.height_channel == 0)
    both &= (one.height_flag | other.height_flag) == 0
    assert both.mean() > 0.3
    assert np.median(abs(one.air_pressure - other.air_pressure)[both]) < 25


@pytest.mark.filterwarnings("ignore:Dropped channel")
def test_a_band_that_is_missing_leaves_the_height_to_the_other(run):
    frames = cloud_over_deck((6.2, 11.2), size=64)
    frames[1].b62[:] = np.nan
    assert (run(frames).height_channel == 1).all()
    frames = cloud_over_deck((6.2, 11.2), size=96)
    for frame in frames:
        frame.b112[:, 40:] = np.nan
    found = run(frames, layers=1)
    assert (found.height_flag[:, 75:] & 8).all() and np.isfinite(found.air_pressure).all()
