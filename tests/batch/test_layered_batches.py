"""Layers in batches and in tiles."""

import numpy as np
import pytest
import xarray as xr
from scenes import stored
from series import cloud_series

import fastchill as fc
from fastchill.evaluation.skies import LOW, SKIES, sky


@pytest.mark.slow
def test_pairs_with_and_without_layers_share_a_file(tmp_path):
    scene, plain = sky(SKIES["two decks"], 80, 2), sky([LOW], 80)
    frames = cloud_series([*plain.frames[:2], 0 * plain.frames[0], *scene.frames[1:3]])
    for expected in (True, False):  # the second run copies the pairs from the first one's file
        with pytest.warns(fc.FastchillWarning, match="blank"):
            outcomes = fc.run_batch(frames, tmp_path / "out.nc", method="map")
        assert outcomes[0].computed == outcomes[3].computed == expected
        for time, count in ((0, 1), (3, 2)):
            alone = fc.estimate(frames[time], frames[time + 1], method="map")
            xr.testing.assert_equal(
                fc.load(tmp_path / "out.nc", time).to_xarray(), stored(alone).to_xarray()
            )
            assert len(alone.layers) == count
        one = xr.load_dataset(tmp_path / "out.nc").isel(time=0)
        np.testing.assert_array_equal(one.layer_dx[0], one.dx)
        assert one.layer_dx[1].isnull().all() and one.layer_quality_flag[1].all()


@pytest.mark.slow
def test_a_first_pair_has_the_variables_of_a_sequence_in_each_layer(tmp_path):
    frames = cloud_series(sky(SKIES["two decks"], 80, 2).frames[1:])
    fc.run_batch(frames, tmp_path / "out.nc", method="map", before=1)
    for time in (0, 1):
        high, low = fc.load(tmp_path / "out.nc", time).layers
        assert np.isfinite([high.quality_index, low.quality_index]).all() == bool(time)


@pytest.mark.slow
def test_tiles_show_no_seam_in_either_layer(tmp_path, cli):
    scene = sky(SKIES["sparse high cloud"], 192, 3)
    cloud_series(scene.frames[1:3]).to_netcdf(tmp_path / "in.nc")
    assert cli("run", tmp_path / "in.nc", "--tile", 64, "-o", tmp_path / "out.nc")[0] == 0
    result = fc.load(tmp_path / "out.nc")
    for layer, motion, share in zip(result.layers, scene.motions, scene.shares, strict=True):
        miss, usable = np.hypot(*(layer.displacement - motion)), layer.quality_flag == 0
        assert usable[share > 0.9].mean() > 0.7 and np.quantile(miss[usable], 0.99) < 1
    nearest = np.linalg.norm(result.displacement - scene.motions, axis=1)
    usable = result.quality_flag == 0
    assert np.quantile(nearest.min(axis=0)[usable], 0.999) < 1.5  # no blend of the two
    assert np.mean((nearest.argmin(axis=0) == result.dominant_layer)[usable]) > 0.999
