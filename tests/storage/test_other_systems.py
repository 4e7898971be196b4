"""Windows' rules, emulated; and the conventions that other tools check."""

import os
import signal

import numpy as np
import pytest
import xarray as xr
from files import on_latitude_longitude, on_projection
from scenes import PERIODIC, QUICK, assert_identical, short_chains, small
from series import series

import fastchill as fc


@pytest.fixture
def windows(monkeypatch):
    """Neither file of a rename may be open."""
    psutil, replace = pytest.importorskip("psutil"), os.replace

    def strict(source, target):
        if {f.path for f in psutil.Process().open_files()} & {str(source), str(target)}:
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", strict)


def test_a_finished_batch_can_be_run_again(windows, tmp_path):
    for count, new in ((3, 2), (3, 0), (4, 1)):
        source = series().isel(level=0, time=slice(count))
        outcomes = fc.run_batch(source, tmp_path / "out.nc", method="map")
        assert sum(outcome.computed for outcome in outcomes) == new
        assert fc.load(tmp_path / "out.nc", 0).tracked.any()


@short_chains
def test_a_checkpoint_can_be_extended_while_its_samples_are_in_use(windows, tmp_path):
    def run(draws, **options):
        return fc.estimate(
            small().first, small().second, PERIODIC, chains=2, draws=draws, **options
        )

    short = run(2, checkpoint=tmp_path / "run.h5")
    before = short.samples.displacement(1, 1)
    assert_identical(run(3, checkpoint=tmp_path / "run.h5"), run(3))
    np.testing.assert_array_equal(short.samples.displacement(1, 1), before)


def test_a_closed_pipe_needs_no_sigpipe(cli, monkeypatch):
    def broken(options):
        raise BrokenPipeError

    monkeypatch.delattr(signal, "SIGPIPE")
    monkeypatch.setattr("fastchill.cli.demo.demo", broken)
    assert cli("demo") == (141, "")


@short_chains
def test_too_few_draws_for_arviz_are_named(tmp_path):
    samples = fc.estimate(small().first, small().second, PERIODIC, chains=2, thin=1).samples
    with pytest.warns(fc.FastchillWarning, match="needs 4 draws.*draws=4"):
        samples.to_arviz(tmp_path / "trace.nc", [(0, 0)])


@pytest.mark.slow
def test_warmup_leaves_nothing_to_compile(python, cli):
    assert "kept in" in cli("warmup")[1]
    script = """
from numba.core import event
import fastchill as fc
from fastchill.evaluation.cases import shipped_case, simulated_case
with event.install_recorder("numba:compile") as recorder:
    for case in (shipped_case(), simulated_case(48)):
        fc.estimate(case.first, case.second).to_xarray()
print(len(recorder.buffer))
"""
    assert python(script).split()[-1] == "0"


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["plain", "lambert", "rotated", "geostationary", "curved", "batch", "goes"]
)
def test_every_kind_of_result_passes_the_cf_checker(kind, tmp_path, request):
    runner, path = pytest.importorskip("compliance_checker.runner"), tmp_path / "out.nc"
    if kind == "batch":
        fc.run_batch(series(3), path, select={"level": "all"}, before=1, **QUICK)
    elif kind == "goes":
        (tmp_path / "p.csv").write_text("pressure_hPa,temperature_K\n1000,295\n200,215\n")
        pair = fc.read(
            *request.getfixturevalue("shared").glob("files/goes16/*"), crop="600:640,0:40"
        )
        fc.estimate(*pair, profile=tmp_path / "p.csv", **QUICK).save(path)
    else:
        source = (
            on_latitude_longitude()
            if kind == "plain"
            else on_projection(kind.replace("curved", "lambert"), kind == "curved")
        )
        fc.estimate(source, **QUICK).save(path)
    runner.CheckSuite.load_all_available_checkers()
    version = xr.load_dataset(path).Conventions.replace("CF-", "cf:")
    # CF would rather have a batch's channels before its times, which released programs would not.
    skipped = ["check_dimension_order"] * (kind == "batch")
    report = tmp_path / "report.txt"
    passed, errors = runner.ComplianceChecker.run_checker(
        str(path), [version], 0, "normal", skip_checks=skipped, output_filename=str(report)
    )
    assert passed and not errors, report.read_text()
