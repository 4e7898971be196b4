"""Programs and files from a release keep working.

Each ``data/interface-N.json`` is `interface()` of a release. Never write one again.
"""

import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scenes import short_chains

import fastchill as fc
from fastchill import observables
from fastchill.cli.arguments import parser
from fastchill.cli.main import main
from fastchill.results.checkpoint import _named_doubts, _stored_canvas

DATA = Path(__file__).parent / "data"


def signature(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def interface():
    named = {name: getattr(fc, name) for name in fc.__all__}
    named |= {f"observables.{name}": getattr(observables, name) for name in observables.__all__}
    result = fc.estimate(
        [[(i * j) % 7 for i in range(9)] for j in range(9)],
        [[(i * j) % 7 for i in range(9)] for j in range(9)],
        chains=2,
        thin=1,
    )
    named |= {n: type(getattr(result, n)) for n in ("diagnostics", "samples", "geometry")}
    calls, names = {"main": signature(main)}, []
    for name, item in named.items():
        if isinstance(item, type) and issubclass(item, Exception):
            names += [f"{name} is {base.__name__}" for base in item.__mro__]
            continue
        if name not in ("samples", "geometry"):  # only a run builds those
            calls[name] = signature(item)
        members = (
            [*dir(item), *getattr(item, "__dataclass_fields__", ())]
            if isinstance(item, type)
            else []
        )
        for member in (m for m in members if not m.startswith("_") and m != "of"):
            names.append(f"{name}.{member}")
            if callable(method := getattr(item, member, None)):
                calls[f"{name}.{member}"] = signature(method)
    commands = parser()._subparsers._group_actions[0].choices
    flags = {
        f"{command} {flag}": [a.nargs, a.default, a.required, getattr(a.type, "__name__", None)]
        for command, own in commands.items()
        for a in own._actions
        for flag in a.option_strings or [a.dest]
    }
    return {"calls": calls, "names": sorted(set(names)), "flags": flags}


@pytest.fixture(scope="module", params=[1, 2])
def both(request):
    with pytest.warns(fc.FastchillWarning):  # its run is on identical images
        today = interface()
    return json.loads((DATA / f"interface-{request.param}.json").read_text()), today


def test_released_names_and_flags_are_still_there(both):
    released, today = both
    assert set(released["names"]) <= set(today["names"])
    # It has come to take lengths too; tests/products/test_superobs.py gives it whole numbers.
    released["flags"]["export --spacing"][-1] = None
    assert {flag: today["flags"].get(flag) for flag in released["flags"]} == released["flags"]


def test_released_signatures_gain_only_optional_keywords(both):
    released, today = both
    for name, old in released["calls"].items():
        new = today["calls"][name]
        assert [p for p in new if p in old] == old, name
        assert all(p[1] == "KEYWORD_ONLY" and p[2] is not None for p in new if p not in old), name


def test_a_version_1_calibration_still_opens():
    assert fc.Calibration.load(DATA / "calibration-1.json") == fc.Calibration(1.1, 2.5, 0.75)


@short_chains
@pytest.mark.filterwarnings("ignore:The reduced solver does not suit")
def test_version_2_files_still_open(tmp_path):
    """These files were written by the release that brought the reduced solver. Never again."""
    result, stored = fc.load(DATA / "result-2.nc"), fc.Checkpoint(DATA / "checkpoint-2.h5")
    assert stored.draws_done == (2, 2) and stored.diagnostics.solver == "reduced"
    assert stored.model == result.model
    for own, name in ((result, "result-2.nc"), (fc.load(DATA / "batch-2.nc", 1), "batch-2.nc")):
        saved, again = xr.load_dataset(DATA / name), own._dataset()
        saved = saved.isel(time=1) if "batch" in name else saved
        assert {"slip_error", "quality_index", "air_pressure", "background"} <= set(again)
        for key in again.data_vars:
            if again[key].ndim > 1:
                np.testing.assert_allclose(
                    again[key],
                    saved[key].squeeze("level") if "level" in saved[key].dims else saved[key],
                    rtol=1e-6,
                    err_msg=key,
                )
    frames = xr.load_dataarray(DATA / "frames-2.nc")
    options = {"after": [frames[2]], "solver": "reduced", "chains": 2}
    path = shutil.copy(DATA / "checkpoint-2.h5", tmp_path)
    resumed = fc.estimate(frames[0], frames[1], checkpoint=path, **options)
    np.testing.assert_allclose(resumed.covariance, result.covariance, rtol=1e-6)
    assert fc.estimate(
        frames[0], frames[1], checkpoint=path, draws=3, **options
    ).samples.counts == (3, 3)


@short_chains
def test_version_3_files_still_open(tmp_path):
    """These files were written by the release that brought layers. Never again."""
    for name in ("result-3.nc", "batch-3.nc"):
        result, saved = fc.load(DATA / name), xr.load_dataset(DATA / name).squeeze()
        assert len(result.layers) == 2
        for key, values in result._dataset().squeeze().data_vars.items():
            if values.ndim > 1:
                np.testing.assert_allclose(values, saved[key], rtol=1e-6, err_msg=key)
    path = shutil.copy(DATA / "checkpoint-3.h5", tmp_path)
    resumed = fc.estimate(DATA / "frames-3.nc", layers=2, chains=2, checkpoint=path)
    for layer, stored in zip(resumed.layers, fc.load(DATA / "result-3.nc").layers, strict=True):
        np.testing.assert_allclose(layer.covariance, stored.covariance, rtol=1e-6)


@short_chains
def test_version_4_files_still_open(tmp_path):
    """These files were written by the release that brought the error budget. Never again."""
    for name in ("result-4.nc", "batch-4.nc"):
        result, saved = fc.load(DATA / name), xr.load_dataset(DATA / name).squeeze()
        assert result.layers[1].error_budget["height"].rms.any()
        for key, values in result._dataset().squeeze().data_vars.items():
            if values.ndim > 1:
                np.testing.assert_allclose(values, saved[key], rtol=1e-5, atol=1e-7, err_msg=key)
    path = shutil.copy(DATA / "checkpoint-4.h5", tmp_path)
    resumed = fc.estimate(DATA / "frames-3.nc", layers=2, chains=2, checkpoint=path)
    np.testing.assert_allclose(resumed.covariance, fc.load(DATA / "result-4.nc").covariance, 1e-6)


def test_version_5_files_still_open_and_older_ones_migrate_to_them(tmp_path):
    """These files were written by the release that brought rounding. Never again."""
    old = fc.load(DATA / "result-4.nc")
    old.save(tmp_path / "out.nc")
    for new in (fc.load(DATA / "result-5.nc"), fc.load(tmp_path / "out.nc")):
        xr.testing.assert_allclose(new.to_xarray(), old.to_xarray(), rtol=1e-3, atol=1e-4)
    batch, saved = fc.load(DATA / "batch-5.nc"), xr.load_dataset(DATA / "batch-5.nc").squeeze()
    assert saved.format_version == 5 and saved.dx.dtype == np.float32
    np.testing.assert_array_equal(batch.layers[1].displacement[0], saved.layer_dx[1])


@pytest.mark.filterwarnings("ignore:This run has not converged")
def test_a_version_5_checkpoint_of_regions_still_resumes(tmp_path):
    path = shutil.copy(DATA / "checkpoint-5.h5", tmp_path)
    shutil.copytree(DATA / "checkpoint-5.h5.regions", f"{path}.regions")
    assert fc.Checkpoint(path).draws_done == (1, 1)
    options = {"layers": 2, "chains": 2, "draws": 2, "thin": 0, "checkpoint": path}
    resumed = fc.estimate(*np.load(DATA / "frames-5.npy"), **options)
    assert fc.Checkpoint(path).draws_done == (2, 2) and resumed.model == fc.Checkpoint(path).model
    assert resumed.displacement.mean(axis=(1, 2)) == pytest.approx((1.5, 0.5), abs=0.05)


@short_chains
def test_a_version_3_checkpoint_hands_its_rivals_to_the_layers():
    canvas = _stored_canvas(fc.Checkpoint(DATA / "checkpoint-3.h5")._file)
    rival = np.ones((1, *canvas.motion.shape), np.float32)
    stack = canvas.maps._replace(doubts=np.concatenate([canvas.maps.ownership, rival]))
    maps, layers = _named_doubts(stack, list(canvas.layers), canvas.dominant)
    np.testing.assert_array_equal(maps.ownership, canvas.maps.ownership)
    for number, layer in enumerate(layers):
        np.testing.assert_array_equal(layer.variances()["rivals"], 2 * (canvas.dominant == number))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fastchill.FastchillWarning")
def test_a_version_3_batch_takes_in_pairs_with_wider_flags(tmp_path):
    path, old = shutil.copy(DATA / "batch-3.nc", tmp_path), fc.load(DATA / "batch-3.nc")
    frames = xr.load_dataarray(DATA / "frames-3.nc")
    noise = frames.copy(data=np.random.default_rng(0).normal(250, 5, frames.shape))
    fc.run_batch(noise.assign_coords(time=noise.time + np.timedelta64(1, "D")), path, chains=2)
    kept, new = fc.load(path, 0), fc.load(path, 1)
    np.testing.assert_array_equal(kept.quality_flag, old.quality_flag)
    np.testing.assert_allclose(kept.wind, old.wind)
    assert (new.quality_flag & 512).all()
