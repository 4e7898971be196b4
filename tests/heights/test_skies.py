"""A part of the reference data's ``skies/check.py``, and real scenes."""

import runpy

import numpy as np
import pytest
import xarray as xr
from radiances import SOUNDING

import fastchill as fc

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def scored(shared):
    check = runpy.run_path(str(shared / "skies" / "check.py"))

    def score(case, run):
        path = shared / "skies" / case
        layers = check["layers"](f"{path}.nc", f"{path}-profile.csv", run)
        return (
            layers,
            check["matched"](xr.load_dataset(f"{path}-truth.nc"), layers),
            check["scores"],
        )

    return score


def test_winds_are_right_at_their_heights_and_within_their_errors(scored):
    _, matches, scores = scored("jet", "three bands")
    figures = scores(*matches)
    assert figures["rms"] < 4 and figures["found"] > 0.5
    assert 0.6 < figures["stated"] < 1.7 and figures["wrong"] < 0.03


def test_a_pair_that_is_lost_has_no_usable_vector(scored):
    layers, *_ = scored("mid-and-high", "window pair")
    for _, covariance, pressure in layers:
        assert not np.isfinite(pressure[np.trace(covariance) > 25**2]).any()


def test_no_jet_lies_at_the_ground_and_layers_are_in_order(shared, tmp_path):
    (profile := tmp_path / "air.csv").write_text(SOUNDING)
    scene = xr.load_dataset(shared / "clouds" / "scene-07.nc")[["C08", "C10", "C14"]]
    *before, first, second = (scene.isel(time=n, y=slice(128), x=slice(128)) for n in range(4))
    layers = fc.estimate(first, second, before=before, profile=profile).layers
    assert np.all(np.diff([np.nanmedian(layer.air_pressure) for layer in layers]) > 0)
    assert np.nanmedian(layers[0].air_pressure) < 300 and np.mean(layers[0].quality_flag == 0) > 0.5
    for layer in layers:
        is_low = (layer.quality_flag == 0) & (layer.air_pressure > 750)
        assert np.mean(is_low & (np.hypot(*layer.wind) > 20)) < 0.01
