"""Resuming, extending, refusing and reading checkpoints."""

import errno
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from scenes import PERIODIC, assert_identical, short_chains, small

import fastchill as fc
from fastchill.settings import METHODS
from fastchill.storage.checkpoint_store import CheckpointStore
from fastchill.storage.fixed_hdf5 import FixedFile

VERSION_1 = Path(__file__).parents[1] / "data"
pytestmark = short_chains


def run(path=None, **options):
    case = small()
    options = {"model": PERIODIC, "chains": 3, "draws": 5, "checkpoint_every": 0, **options}
    return fc.estimate(case.first, case.second, checkpoint=path, **options)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


def fail_after(monkeypatch, owner, name, calls, error):
    original, left = getattr(owner, name), iter(range(calls))

    def failing(*arguments):
        if next(left, None) is None:
            raise error
        return original(*arguments)

    monkeypatch.setattr(owner, name, failing)


@pytest.mark.parametrize("method", METHODS)
def test_an_interrupted_run_resumes_to_the_same_bits(method, path, monkeypatch):
    options = {"method": method, "warmup": 2, "model": None}
    with monkeypatch.context() as patch:
        fail_after(patch, CheckpointStore, "save_chain", 7, KeyboardInterrupt)
        try:
            run(path, **options)
        except KeyboardInterrupt:
            assert not fc.Checkpoint(path).finished
        else:
            assert method in ("map", "local-laplace")  # they have no chain to interrupt
    assert_identical(run(path, **options), run(**options))
    assert fc.Checkpoint(path).finished


@pytest.mark.parametrize("more", [{"draws": 9}, {"chains": 5}])
@pytest.mark.parametrize("method", ["hmc", "laplace"])
def test_a_finished_run_can_be_extended(method, more, path):
    run(path, method=method)
    extended, direct = run(path, method=method, **more), run(method=method, thin=1, **more)
    assert_identical(extended, direct)
    np.testing.assert_array_equal(list(extended.samples), list(direct.samples))


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 4}, "seed was 0 and is now 4"),
        ({"method": "mala"}, "method was 'hmc'"),
        ({"draws": 2}, "already holds 5 draws"),
        ({"model": fc.Model(boundary="periodic")}, "noise was"),
    ],
)
def test_other_settings_are_refused(change, named, path):
    run(path)
    before = path.read_bytes()
    with pytest.raises(fc.InputError, match=named):
        run(path, **change)
    assert path.read_bytes() == before


def test_other_images_are_refused(path):
    run(path)
    with pytest.raises(fc.InputError, match="values of second"):
        fc.estimate(
            small().first, small().second + 1e-9, PERIODIC, chains=3, draws=5, checkpoint=path
        )


def flip(path, name):
    with h5py.File(path) as file:
        slot = file["commit"][0, 0] if name.startswith("slots") else 0
        at = file[name].id.get_offset() + slot * file[name].nbytes // len(file[name]) + 9
    data = bytearray(path.read_bytes())
    data[at] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("harm", "named"),
    [
        (lambda p: p.write_bytes(p.read_bytes()[:-100]), "truncated"),
        (lambda p: p.write_bytes(b""), "empty"),
        (lambda p: p.write_text("my notes"), "not a fastchill checkpoint"),
        (lambda p: h5py.File(p, "w").close(), "not a fastchill checkpoint"),
        *[
            (lambda p, name=name: flip(p, name), "checksum")
            for name in ("run", "mode/state", "commit", "slots/mean", "samples/deviation")
        ],
    ],
)
def test_damage_is_named_and_the_file_left_alone(harm, named, path):
    run(path)
    harm(path)
    before = path.read_bytes()
    with pytest.raises(fc.InputError, match=named):
        run(path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("writes", [2, 30, 47, 63])
def test_a_full_disk_loses_nothing(writes, path, monkeypatch):
    with monkeypatch.context() as patch:
        fail_after(patch, FixedFile, "write", writes, OSError(errno.ENOSPC, "No space left"))
        with pytest.raises(OSError, match=r"No space left.*Free some space"):
            run(path)
    assert not list(path.parent.glob("*.part"))
    assert_identical(run(path), run())


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(OSError, match="Cannot write"):
        run(tmp_path / "absent" / "run.h5")


def test_samples_are_read_rescaled_or_raw(path):
    result = run(path, chains=4, draws=40, temperature=1e-4)
    samples = fc.Checkpoint(path).samples
    draws = np.array(list(samples))
    assert samples.counts == (40,) * 4
    np.testing.assert_allclose(draws.mean(axis=0), result.displacement, atol=1e-6)
    widening = result.covariance[0, 0] / draws[:, 0].var(axis=0)  # for the noise of so few draws
    assert 1 <= widening.min() <= widening.max() < 1.2 * 4 / 3
    raw = samples.displacement(0, 0, rescaled=False)
    np.testing.assert_allclose(
        (raw - result.displacement) / 1e-2, draws[0] - result.displacement, atol=1e-6
    )
    assert np.abs(samples.image(1, 2) - result.image).max() < 8 * result.image_error.max()
    assert run(path.with_name("thin.h5"), draws=7, thin=3).samples.counts == (2, 2, 2)


def test_export_for_arviz(path, tmp_path):
    samples, target = run(path).samples, tmp_path / "trace.nc"
    samples.to_arviz(target, [(1, 2), (15, 0)])
    posterior = xr.load_dataset(target, group="posterior")
    assert posterior.dy.dims == ("chain", "draw", "pixel")
    assert posterior.dy[2, 4, 0] == samples.displacement(2, 4)[1, 1, 2]
    stats = pytest.importorskip("arviz").from_netcdf(target).sample_stats
    assert stats["diverging"].dtype == bool and stats["acceptance_rate"].shape == (3, 5)
    with pytest.raises(fc.InputError, match="inside"):
        samples.to_arviz(target, [(16, 0)])


def test_version_1_files_still_open(path):
    """These files were written by the first release. Never write them again."""
    stored, result = (
        fc.Checkpoint(VERSION_1 / "checkpoint-1.h5"),
        fc.load(VERSION_1 / "result-1.nc"),
    )
    assert stored.draws_done == (3, 3) and stored.model == result.model
    np.testing.assert_allclose(
        np.mean(list(stored.samples), axis=0), result.displacement, atol=1e-6
    )
    shutil.copy(VERSION_1 / "checkpoint-1.h5", path)
    pair = np.load(VERSION_1 / "pair-1.npz")
    resumed = fc.estimate(pair["first"], pair["second"], chains=2, draws=3, checkpoint=path)
    np.testing.assert_allclose(resumed.covariance, result.covariance, rtol=1e-12)
    longer = fc.estimate(pair["first"], pair["second"], chains=2, draws=4, checkpoint=path)
    assert longer.samples.counts == (4, 4)
