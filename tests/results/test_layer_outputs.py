"""Layers reach all that a result reaches."""

import csv

import numpy as np
import pytest
import xarray as xr
from matplotlib import colors
from scenes import short_chains, stored
from series import cloud_series

import fastchill as fc
from fastchill.cli.summary import summary
from fastchill.evaluation.skies import SKIES, sky
from fastchill.outputs.arrows import HEIGHTS

PLANES = ("displacement", "covariance", "wind", "wind_error", "quality_flag", "presence")


@pytest.fixture(scope="module")
def scene():
    return sky(SKIES["two decks"], 96, 1)


@pytest.fixture(scope="module")
def profile(tmp_path_factory):
    path = tmp_path_factory.mktemp("air") / "profile.csv"
    levels = ["1000,292,-4,-3", "850,282,-5,-3", "500,256,0,0", "250,228,16,7", "150,205,16,7"]
    path.write_text("\n".join(["pressure_hPa,temperature_K,u,v", *levels]))
    return path


@pytest.fixture(scope="module")
def result(scene, profile):
    calibration = fc.Calibration(1.5, 1.5, 0.0)
    return fc.estimate(
        cloud_series(scene.frames[1:3]), profile=profile, calibration=calibration, thin=1
    )


def test_each_layer_has_its_own_height_and_wind_error(scene, result):
    for layer, share, hpa in zip(result.layers, scene.shares, (250, 850), strict=True):
        assert abs(np.nanmedian(layer.air_pressure) - hpa) < 25
        assert np.isnan(layer.air_pressure[layer.presence < 0.5]).all()
        assert abs(np.median(result.air_pressure[share > 0.9]) - hpa) < 25
        # The jump between the layers is no slip.
        assert np.median(result.wind_error[share > 0.9]) < 2 * np.median(layer.wind_error)
        np.testing.assert_allclose(layer.calibrated_error, 1.5 * layer.expected_error)


def test_a_saved_result_has_its_layers(result, tmp_path):
    result.save(tmp_path / "out.nc")
    again = fc.load(tmp_path / "out.nc")
    assert np.array_equal(again.dominant_layer, result.dominant_layer)
    for one, other in zip(again.layers, stored(result).layers, strict=True):
        for name in (*PLANES, "air_pressure", "calibrated_covariance"):
            np.testing.assert_allclose(getattr(one, name), getattr(other, name), 1e-6, err_msg=name)
    wind = xr.load_dataset(tmp_path / "out.nc").layer_eastward_wind
    assert wind.dims == ("motion_layer", "latitude", "longitude")


def test_an_export_has_each_layer_where_it_is_seen_and_every_pixel(result, tmp_path):
    count = result.export(tmp_path / "out.csv")
    with open(tmp_path / "out.csv") as file:
        rows = [
            [float(row[n]) for n in ("layer", "row", "column", "dx")]
            for row in csv.DictReader(file)
        ]
    (numbers, *places), dx = np.transpose(rows)[:3].astype(int), np.transpose(rows)[3]
    assert count == len(rows) and len({*zip(*places, strict=True)}) == result.tracked.size
    for number, layer in enumerate(result.layers):
        own = (numbers == number) & (layer.presence[*places] >= 0.5)
        assert own.sum() == np.sum(layer.presence >= 0.5)
        np.testing.assert_allclose(dx[own], layer.displacement[0][*places][own], atol=1e-5)


def test_bufr_has_both_heights(result, tmp_path):
    codes, pressures = pytest.importorskip("eccodes"), []
    with pytest.warns(fc.FastchillWarning):  # of what a centre would miss
        count = result.export(tmp_path / "out.bufr", spacing=16)
    with open(tmp_path / "out.bufr", "rb") as file:
        while (message := codes.codes_bufr_new_from_file(file)) is not None:
            codes.codes_set(message, "unpack", 1)
            pressures.extend(codes.codes_get_array(message, "#1#pressure") / 100)
            codes.codes_release(message)
    assert len(pressures) == count
    np.testing.assert_allclose(np.quantile(pressures, [0.25, 0.75]), [250, 850], atol=30)


def test_the_picture_and_the_summary_tell_the_layers(result):
    figure = result.plot()
    drawn = {tuple(c) for c in figure.axes[0].collections[0].get_edgecolor()}
    assert drawn >= {colors.to_rgba(HEIGHTS[name]) for name in ("high", "low")}
    keys = [text.get_text().split(",")[0] for text in figure.axes[0].get_legend().texts]
    assert keys[0] == "high" and "low" in keys
    assert (
        sum(
            line.startswith("Layer") and "hPa" in line
            for line in summary(result.to_xarray()).splitlines()
        )
        == 2
    )


def test_samples_spread_as_each_layers_covariance(result):
    places = [(chain, draw) for chain, n in enumerate(result.samples.counts) for draw in range(n)]
    for number, own in (*enumerate(result.layers), (None, result)):
        draws = [result.samples.displacement(*place, layer=number) for place in places]
        ratio = np.var(draws, axis=0).sum(axis=0) / np.trace(own.covariance)
        assert 0.75 < np.median(ratio) < 1.25
    with pytest.raises(IndexError, match="has 2"):
        result.samples.displacement(0, 0, layer=2)


@short_chains
def test_a_layered_run_resumes_exactly(scene, tmp_path):
    frames, path = scene.frames[1:3], tmp_path / "run.h5"
    whole = fc.estimate(*frames, chains=3, draws=3)
    fc.estimate(*frames, chains=2, draws=1, checkpoint=path)
    resumed = fc.estimate(*frames, chains=3, draws=3, checkpoint=path)
    assert len(resumed.layers) == 2
    xr.testing.assert_equal(resumed.to_xarray(), whole.to_xarray())
    with pytest.raises(fc.InputError, match="layers was 'auto'"):
        fc.estimate(*frames, chains=3, draws=3, checkpoint=path, layers=1)


@pytest.mark.slow
def test_the_two_decks_report(shared, cli, tmp_path):
    folder, out = shared / "reports/two-decks", tmp_path / "out.nc"
    assert cli("run", folder / "layers.nc", "--profile", folder / "profile.csv", "-o", out)[0] == 0
    result = fc.load(out)
    kelvin = result.brightness_temperature
    truths = ((7.6, -2.3), kelvin < 240), ((-1.2, 1.7), kelvin > 270)
    for layer, (motion, inside) in zip(result.layers, truths, strict=True):
        assert np.linalg.norm(layer.displacement[:, inside].T - motion, axis=1).mean() < 0.3
        assert abs(np.nanmedian(layer.tracer_temperature[inside]) - np.median(kelvin[inside])) < 3
