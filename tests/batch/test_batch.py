"""Series, levels, tiles and clusters. Every socket here is on loopback and the test's own."""

import os
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from files import on_projection
from scenes import MODEL, endpoint_error, shifted, stored
from series import FLAGS, OPTIONS, fields, one_file_per_time, series

import fastchill as fc
from fastchill.batch import cluster
from fastchill.driver.job import Job
from fastchill.evaluation.simulation import simulate


def test_every_pair_on_every_level_equals_its_own_run(tmp_path, cli):
    source, out = tmp_path / "in.nc", tmp_path / "out.nc"
    series().to_netcdf(source)
    status, text = cli("batch", source, "-o", out, "--select", "level=all", *FLAGS)
    assert status == 0 and "8 done" in text
    batch = xr.load_dataset(out)
    assert batch.eastward_wind.dims == ("time", "level", "latitude", "longitude")
    np.testing.assert_allclose(batch.dx.median(["latitude", "longitude"]), [[1, 2]] * 4, atol=0.03)
    alone = fc.estimate(*fc.read(source, select={"level": 500}, time=(2, 3)), **OPTIONS)
    xr.testing.assert_equal(fc.load(out, time=2, level=1).to_xarray(), stored(alone).to_xarray())
    assert fc.load(out, time=2, level=1).model == alone.model
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.nc", "out.nc"]
    assert "--time" in cli("plot", out)[1]


def test_a_model_can_be_reused(tmp_path):
    fc.run_batch(
        series(), tmp_path / "out.nc", select={"level": [500]}, reuse_model=True, **OPTIONS
    )
    first, last = (fc.load(tmp_path / "out.nc", time=index) for index in (0, 3))
    assert first.model == last.model
    assert first.diagnostics.learning_rounds > 0 == last.diagnostics.learning_rounds


@pytest.mark.slow
def test_bad_frames_are_marked_and_mending_them_redoes_only_their_pairs(tmp_path, cli):
    paths, out = one_file_per_time(tmp_path), tmp_path / "out.nc"
    assert cli("batch", *paths, "-o", tmp_path / "clean.nc", *FLAGS)[0] == 0
    whole = paths[1].read_bytes()
    paths[1].write_bytes(whole[:2000])
    status, text = cli("batch", *paths, "-o", out, *FLAGS)
    assert status == 1 and "1.nc" in text and "2 failed, 2 done" in text
    batch = xr.load_dataset(out)
    np.testing.assert_array_equal(batch.time, series().time[:-1])
    assert batch.dx[:2].isnull().all() and batch.dx[2:].notnull().all()
    with pytest.raises(fc.InputError, match=r"missing.*1\.nc"):
        fc.load(out, time=0)

    (0 * series().isel(time=1, level=0)).to_netcdf(paths[1])
    status, text = cli("batch", *paths, "-o", out, *FLAGS)
    assert status == 0 and "2 blank, 2 done; 2 kept" in text and "T13:00" in text
    paths[1].write_bytes(whole)
    assert "4 done; 2 kept" in cli("batch", *paths, "-o", out, *FLAGS)[1]
    xr.testing.assert_equal(fields(out), fields(tmp_path / "clean.nc"))
    assert "0 kept" in cli("batch", *paths, "-o", out, *FLAGS, "--seed", 1)[1]


@pytest.mark.slow
def test_a_killed_driver_goes_on_where_it_was(tmp_path):
    series(6).to_netcdf(source := tmp_path / "in.nc")
    flags = map(str, ("batch", source, "-o", tmp_path / "out.nc", "--select", "level=all", *FLAGS))
    with subprocess.Popen([sys.executable, "-m", "fastchill", *flags]) as process:
        while process.poll() is None and len(list(tmp_path.glob("out.nc.parts/*.nc"))) < 3:
            time.sleep(0.01)
        with pytest.raises(fc.InputError, match="Another run"):
            fc.run_batch(source, tmp_path / "out.nc", select={"level": 300})
        process.kill()
    outcomes = fc.run_batch(source, tmp_path / "out.nc", select={"level": "all"}, **OPTIONS)
    assert 0 < sum(outcome.computed for outcome in outcomes) <= 10 - 3
    fc.run_batch(source, tmp_path / "clean.nc", select={"level": "all"}, **OPTIONS)
    xr.testing.assert_equal(fields(tmp_path / "out.nc"), fields(tmp_path / "clean.nc"))


@pytest.mark.slow
def test_tiles_agree_with_the_whole_and_leave_no_seam(tmp_path, cli):
    case = simulate(MODEL, (1, 256, 256), missing=0.1, drift=(7, -4))
    np.savez(source := tmp_path / "in.npz", first=case.first, second=case.second)
    assert cli("run", source, "-o", tmp_path / "out.nc", "--tile", 128, *FLAGS)[0] == 0
    tiled, whole = fc.load(tmp_path / "out.nc"), fc.estimate(case.first, case.second, **OPTIONS)
    assert endpoint_error(tiled, whole.displacement).mean() < 0.25 * whole.expected_error.mean()
    assert tiled.expected_error.mean() == pytest.approx(whole.expected_error.mean(), rel=0.1)
    np.testing.assert_array_equal(tiled.seen_second, whole.seen_second)
    for axis in (1, 2):
        steps = np.abs(np.diff(tiled.displacement - whole.displacement, axis=axis)).mean(
            axis=(0, 3 - axis)
        )
        assert steps[127] < 2 * np.median(steps[112:144])


def test_empty_tiles_take_the_coarse_motion_and_are_not_estimated(tmp_path, monkeypatch):
    pair = shifted((40, 160), 2.0, 1.0)
    pair[..., 80:] = np.nan
    shapes, run = [], Job.run
    monkeypatch.setattr(
        Job, "run", lambda job, a, *rest: shapes.append(a.shape) or run(job, a, *rest)
    )
    fc.run_batch(xr.DataArray(pair), tmp_path / "out.nc", tile=40, model=MODEL, **OPTIONS)
    result = fc.load(tmp_path / "out.nc")
    assert len(shapes) == 3  # the coarse scene, and two tiles of four
    assert endpoint_error(result, np.reshape([2, 1], (2, 1, 1)))[:, 100:].mean() < 0.5
    assert np.isfinite(result.expected_error).all() and not result.tracked[:, 80:].any()


@pytest.mark.slow
def test_tiles_keep_coordinates_and_winds_up_to_the_limb(tmp_path, cli):
    source = xr.concat([on_projection("geostationary")] * 3, "x", data_vars="minimal")
    source["x"] = ("x", 0.112 + 5.6e-5 * np.arange(96), {"units": "rad"})
    source.to_netcdf(tmp_path / "in.nc")
    for name, flags in (("tiled", ("--tile", 32)), ("whole", ())):
        assert cli("run", tmp_path / "in.nc", "-o", tmp_path / f"{name}.nc", *FLAGS, *flags)[0] == 0
    tiled, whole = (xr.load_dataset(tmp_path / f"{name}.nc") for name in ("tiled", "whole"))
    xr.testing.assert_equal(tiled.eastward_wind.isnull(), whole.eastward_wind.isnull())
    assert whole.eastward_wind.isnull().any() and set(tiled) == set(whole)
    assert tiled.eastward_wind.attrs == whole.eastward_wind.attrs


@pytest.mark.slow
def test_a_cluster_gives_the_same_results_though_a_worker_is_killed(tmp_path):
    distributed = pytest.importorskip("distributed")
    psutil = pytest.importorskip("psutil")
    series(6).to_netcdf(source := tmp_path / "in.nc")
    options = {"select": {"level": "all"}, **OPTIONS}
    fc.run_batch(source, tmp_path / "here.nc", **options)
    with cluster.executor(2, None) as local:
        address = local._client.scheduler.address
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        listening = {
            c.laddr.ip for p in family for c in p.net_connections() if c.status == "LISTEN"
        }
        assert listening == {"127.0.0.1"} and local.sharers == 2
        with distributed.Client(address, set_as_default=False) as client:
            victim = psutil.Process(min(client.run(os.getpid).values()))

        def kill_in_mid_run():
            while len(list(tmp_path.glob("there.nc.parts/*.nc"))) < 3:
                time.sleep(0.01)
            victim.kill()

        threading.Thread(target=kill_in_mid_run, daemon=True).start()
        fc.run_batch(source, tmp_path / "there.nc", scheduler=address, **options)
        assert not victim.is_running()
    xr.testing.assert_equal(fields(tmp_path / "there.nc"), fields(tmp_path / "here.nc"))


def test_a_scheduler_that_does_not_answer_is_named(tmp_path, cli, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "PATIENCE", 1)
    paths = one_file_per_time(tmp_path)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        status, text = cli("batch", *paths, "-o", tmp_path / "out.nc", "--scheduler", address)
    assert status == 1 and f"No Dask scheduler answers at {address}" in text
    assert sorted(tmp_path.iterdir()) == paths


def test_a_version_1_batch_still_opens():
    """The first release wrote this file. Never write it again."""
    result = fc.load(Path(__file__).parents[1] / "data" / "batch-1.nc", time=1)
    assert result.geometry.level == 300 and result.geometry.times[0] == series().time[1]
    assert np.median(result.displacement[0]) == pytest.approx(1, abs=0.1)
