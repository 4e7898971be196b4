"""Large scenes, which are fitted region by region."""

import shutil

import numpy as np
import pytest
import xarray as xr
from scenes import ROUNDING, stored
from series import cloud_series

import fastchill as fc
from fastchill.driver import region
from fastchill.driver.job import Job
from fastchill.evaluation.layer_board import misleading, visible_error
from fastchill.evaluation.skies import LOW, SKIES, Deck, Sky, sky
from fastchill.support import pool

pytestmark = pytest.mark.slow
OPTIONS = {"chains": 12, "thin": 1}


@pytest.fixture(scope="module")
def scene():
    """Four layers in all: two on the left, and two others on the right."""
    other = [Deck((-4.0, -5.0), 230.0, 0.4), Deck((2.5, 2.0), 280.0)]
    halves = sky(SKIES["two decks"], 168, 1), sky(other, 168, 2)
    return Sky(*(np.concatenate(own, axis=-1)[..., :72, :] for own in zip(*halves, strict=True)))


def run(scene, **options):
    before, first, second = cloud_series(scene.frames[:3])
    return fc.estimate(first, second, before=[before], **OPTIONS | options)


@pytest.fixture(scope="module")
def result(scene):
    return run(scene, threads=2)


def test_each_region_has_its_own_layers(scene, result):
    error, inside = visible_error(result.displacement, scene), abs(np.arange(336) - 168) > 16
    assert error[:, inside].mean() < 0.3 and misleading(result, error * inside) < 0.02
    for motion, share in zip(scene.motions, scene.shares, strict=True):
        is_found = [
            (np.hypot(*(own.displacement - motion)) < 0.7) & (own.quality_flag == 0)
            for own in result.layers
        ]
        assert np.any(is_found, axis=0)[(share > 0.9) & inside].mean() > 0.7
    assert np.abs(result.image[0] - scene.frames[2]).mean() < 0.3


def test_cores_and_processes_change_nothing(scene, result, monkeypatch):
    expected, used = result.to_xarray(), []
    xr.testing.assert_equal(run(scene, threads=1).to_xarray(), expected)
    monkeypatch.setattr(pool, "LEAST_VALUES", 0)
    monkeypatch.setattr(region, "granted", lambda threads: threads)
    send = pool.Worker.__call__
    monkeypatch.setattr(pool.Worker, "__call__", lambda *a: used.append(1) or send(*a))
    shared = run(scene, threads=2)
    xr.testing.assert_equal(shared.to_xarray(), expected)
    draws = (own.samples.displacement(3, 1) for own in (shared, result))
    assert used and np.array_equal(*draws, equal_nan=True)


@pytest.mark.parametrize("more", [(), ("--workers", 2)])
def test_the_command_writes_what_is_found_in_memory(scene, result, cli, tmp_path, more):
    if more:
        pytest.importorskip("distributed")
    cloud_series(scene.frames[:3]).to_netcdf(tmp_path / "in.nc")
    flags = "--time", 1, 2, "--before", 1, "--chains", 12, *more
    status, printed = cli("run", tmp_path / "in.nc", *flags, "-o", tmp_path / "out.nc")
    assert status == 0 and "Layer 1: seen at" in printed and len([*tmp_path.iterdir()]) == 2
    shared, expected = fc.load(tmp_path / "out.nc").to_xarray(), result.to_xarray()
    for name in ("dx", "expected_error", "layer_dy", "layer_presence"):
        np.testing.assert_allclose(shared[name], expected[name], ROUNDING, 1e-3, err_msg=name)
    np.testing.assert_array_equal(shared.quality_flag, expected.quality_flag)


def test_samples_spread_about_the_result(result):
    for number, own in (*enumerate(result.layers), (None, result)):
        draws = [result.samples.displacement(*at, layer=number) for at in np.ndindex(4, 2)]
        squares = np.mean((draws - own.displacement) ** 2, axis=0).sum(axis=0)
        assert 0.6 < np.nanmedian(squares / np.trace(own.covariance)) < 1.4


def test_a_run_that_was_stopped_between_regions_resumes_exactly(scene, result, tmp_path, cli):
    path = tmp_path / "run.h5"
    run(scene, chains=10, checkpoint=path)
    (tmp_path / "run.h5.regions" / "1.h5").unlink()
    assert not fc.Checkpoint(path).finished and "unfinished" in cli("inspect", path)[1]
    resumed, saved = run(scene, checkpoint=path), fc.Checkpoint(path)
    xr.testing.assert_equal(resumed.to_xarray(), result.to_xarray())
    assert saved.finished and saved.draws_done == (2,) * 12 and saved.model == result.model
    ours, theirs = (own.samples.displacement(3, 1) for own in (saved, result))
    assert np.median(np.abs(ours - theirs)) < 1e-3
    shutil.rmtree(tmp_path / "run.h5.regions")
    with pytest.raises(fc.InputError, match="different run: seed"):
        run(scene, checkpoint=path, seed=1)


def test_a_pair_is_cut_only_if_it_shows_several_layers(scene, monkeypatch):
    widths, whole = [], Job.run
    monkeypatch.setattr(Job, "run", lambda j, a, *b: widths.append(a.shape[2]) or whole(j, a, *b))
    plain = fc.estimate(*sky([LOW], 336).frames[1:3, :72], method="map")
    assert widths == [336] and plain.dominant_layer is None
    layered = fc.estimate(*scene.frames[1:3], method="map")
    assert len(widths) == 5 and len(layered.layers) > 1 and layered.expected_error is None


def test_a_pair_with_no_data_resumes(scene, tmp_path):
    frames, options = scene.frames[1:3].copy(), {"method": "map", "checkpoint": tmp_path / "a.h5"}
    frames[:, :8] = -999
    first, again = (fc.estimate(*frames, nodata=-999, **options) for _ in range(2))
    assert len(first.layers) > 1 and not first.seen_first[:, :8].any()
    np.testing.assert_array_equal(first.displacement, again.displacement)


def test_an_error_in_one_region_ends_the_others(scene, monkeypatch):
    whole, ended = Job.run, []

    def fails_or_goes_on(job, *arguments):
        if job.threads == 1 and job.settings.seed == 0:
            raise MemoryError
        found = whole(job, *arguments)
        ended.append(job.settings.seed)
        return found

    monkeypatch.setattr(Job, "run", fails_or_goes_on)
    with pytest.raises(MemoryError):
        run(scene, threads=2)
    assert ended == [0]  # the coarse pass


def test_a_region_that_shows_nothing_and_heights(scene, tmp_path):
    frames = scene.frames[:3].copy()
    frames[..., 168:] = np.nan
    (profile := tmp_path / "air.csv").write_text("pressure_hPa,temperature_K\n1000,292\n200,215")
    result = run(scene._replace(frames=frames), profile=profile)
    assert not np.any(result.quality_flag[:, 168:] == 0) and np.isfinite(result.covariance).all()
    assert np.nanmedian(result.layers[0].air_pressure[:, :168]) < 350
    result.save(tmp_path / "out.nc")
    xr.testing.assert_allclose(fc.load(tmp_path / "out.nc").to_xarray(), stored(result).to_xarray())


def test_a_file_that_the_memory_cannot_hold_is_done_in_tiles(cli, tmp_path, monkeypatch):
    scene = sky([LOW], 660)
    cloud_series(scene.frames[1:3, :40]).to_netcdf(tmp_path / "in.nc")
    monkeypatch.setattr("fastchill.support.limits.memory_limit", lambda: 480 * 40 * 400)
    assert cli("run", tmp_path / "in.nc", "--method", "map", "-o", tmp_path / "out.nc")[0] == 0
    error = fc.load(tmp_path / "out.nc").displacement - scene.motions[0, :, :40]
    assert np.hypot(*error).mean() < 0.2
