"""Frames before and after the pair."""

from functools import cache

import numpy as np
import pytest
import xarray as xr
from scenes import QUICK, assert_identical, endpoint_error
from scipy import ndimage

import fastchill as fc
from fastchill.evaluation.simulation import advect

SIZE, MARGIN = 48, 24
INSIDE = np.s_[..., MARGIN:-MARGIN, MARGIN:-MARGIN]


def texture(generator):
    values = ndimage.gaussian_filter(generator.normal(size=(SIZE + 2 * MARGIN,) * 2), 1.5)
    return values / values.std()


@cache
def sequence(turns=(0,) * 5, lengths=(1,) * 5, ground=0.0):
    """Six labelled frames, the motion from the third to the fourth, and the ground."""
    generator = np.random.default_rng(0)
    frames, still, motions = [texture(generator)], ground * texture(generator), []
    swirl = 0.4 * np.sin(np.indices(still.shape) / 10)
    for turn, length in zip(turns[::-1], lengths[::-1], strict=True):
        motions.insert(
            0, length * (swirl + 1.8 * np.reshape([np.cos(turn), np.sin(turn)], (2, 1, 1)))
        )
        frames.insert(0, advect(frames[0][None], motions[0], "nearest")[0])
    values = (frames + still)[INSIDE] + 0.1 * generator.normal(size=(6, SIZE, SIZE))
    times = np.datetime64("2024-03-01", "ns") + (300 * np.cumsum([0, *lengths])).astype("m8[s]")
    return (
        xr.DataArray(values, {"time": times}, ("time", "y", "x"), "q"),
        motions[2][INSIDE],
        still[INSIDE],
    )


def run(frames, **options):
    return fc.estimate(frames[2], frames[3], before=frames[:2], after=frames[4:], **QUICK | options)


@pytest.mark.parametrize(
    ("flow", "share"),
    [
        ({}, 0.85),
        ({"turns": (0, 0.25, 0.5, 0.75, 1)}, 0.9),
        ({"lengths": (0.5, 2, 1, 1, 0.5)}, 0.85),
        ({"turns": (0, 1, 2, 1, 0)}, 1.05),
        ({"turns": (1, -1, 0, 1.5, -0.5)}, 1.05),
    ],
)
def test_more_frames_help_and_their_error_bars_are_true(flow, share):
    frames, truth, _ = sequence(**flow)
    result, pair = run(frames, chains=16), fc.estimate(frames[2], frames[3], method="map")
    error = endpoint_error(result, truth).mean()
    assert error < share * endpoint_error(pair, truth).mean()
    # In a steady flow the inner frames' noise cancels, for which the error bars take no credit.
    assert 0.7 < result.expected_error.mean() / error < (1.4 if "turns" in flow else 1.6)
    assert result.moving_share.mean() > 0.85


@pytest.mark.parametrize("lengths", [(1,) * 5, (1, 2, 1, 1, 1)])
def test_the_ground_is_told_from_what_moves(lengths):
    frames, truth, ground = sequence(lengths=lengths, ground=1.0)
    result = run(frames)
    assert endpoint_error(result, truth).mean() < 0.15
    assert np.corrcoef(result.background.ravel(), ground.ravel())[0, 1] > 0.75
    assert result.moving_share.mean() == pytest.approx(0.5, abs=0.15)
    assert np.std(result.image[0] - frames[3]) < 0.15


@pytest.mark.slow
@pytest.mark.parametrize(("name", "limit"), [("gaps", 0.065), ("ground", 0.15)])
def test_the_reference_sequences(name, limit, shared):
    stored = np.load(shared / "sequences" / f"{name}.npz")
    scores = fc.score(run(stored["frames"], chains=16), stored["displacement"])
    assert scores["standard"] < limit and 0.7 < scores["expected"] / scores["standard"] < 1.4


def test_bad_frames_are_named():
    frames = sequence()[0]
    wrong = {
        "before.0., at .* is on the wrong side of before.1.": {"before": [frames[1], frames[0]]},
        "after.0., at .* has the same time as second": {"after": [frames[3]]},
        "after.1. repeats first": {"after": [frames[4].values, frames[2].values]},
        "before.0. has shape": {"before": [frames[1, 1:]]},
        "before must be a list": {"before": "earlier.nc"},
    }
    for message, further in wrong.items():
        with pytest.raises(fc.InputError, match=message):
            fc.estimate(frames[2], frames[3], **further)


def test_a_blank_frame_is_left_out():
    frames = sequence()[0]
    with pytest.warns(fc.FastchillWarning, match="before.1. is blank"):
        result = fc.estimate(*frames[2:4], before=[frames[0], frames[1] * np.nan], **QUICK)
    without = fc.estimate(*frames[2:4], before=[frames[0]], **QUICK)
    np.testing.assert_array_equal(result.displacement, without.displacement)
    assert result.diagnostics.frames_before == 1


@pytest.mark.parametrize("solver", ["reduced", "full"])
def test_a_checkpoint_resumes_and_knows_its_frames(solver, tmp_path):
    frames, path = sequence(ground=1.0)[0][:, :24, :24], tmp_path / "run.h5"
    options = {"method": "hmc", "solver": solver, "chains": 2}
    run(frames, **options, draws=1, checkpoint=path)
    assert_identical(run(frames, **options, checkpoint=path), run(frames, **options, thin=1))
    with pytest.raises(fc.InputError, match="frames before and after"):
        fc.estimate(*frames[2:4], **options, checkpoint=path)


def test_a_batch_uses_the_frames_that_exist(tmp_path, cli):
    frames, path = sequence()[0][:4, :32, :32], tmp_path / "out.nc"
    fc.run_batch(frames, path, before=1, after=1, method="map")
    results = [fc.load(path, time) for time in range(3)]
    counts = [(r.diagnostics.frames_before, r.diagnostics.frames_after) for r in results]
    assert counts == [(0, 1), (1, 1), (1, 0)]
    frames.to_netcdf(tmp_path / "in.nc", engine="h5netcdf")
    flags = ("--time", 1, 2, "--before", 1, "--after", 1, "--method", "map")
    status, text = cli("run", tmp_path / "in.nc", "-o", tmp_path / "one.nc", *flags)
    assert status == 0 and "1 frame(s) before and 1 after" in text
    np.testing.assert_array_equal(
        fc.load(tmp_path / "one.nc").displacement, results[1].displacement
    )


@pytest.mark.slow
def test_tiles_and_pysteps_use_all_frames(tmp_path):
    frames, truth, _ = sequence(ground=1.0)
    assert np.hypot(*(fc.pysteps_motion(frames[:4].values) - truth)).mean() < 0.25
    fc.run_batch(frames[1:5], tmp_path / "out.nc", before=1, after=1, tile=32, method="map")
    assert endpoint_error(fc.load(tmp_path / "out.nc", 1), truth).mean() < 0.25
