"""A feed that repeats its last image until it has a new one."""

import numpy as np
import pytest
from scenes import shifted

import fastchill as fc

OLD, NEW = shifted((40, 40), 3.0, -1.5)


def test_a_nowcast_counts_the_steps_between_new_images():
    with pytest.warns(fc.FastchillWarning, match="from frame 1 to frame 4, per time step.$"):
        motion = fc.pysteps_motion(np.array([NEW.T, OLD, OLD, OLD, NEW, NEW]))
    assert motion.mean(axis=(1, 2)) == pytest.approx((1.0, -0.5), abs=0.05)
    with pytest.warns(fc.FastchillWarning, match="too fast if frame 0 was itself a repeat"):
        members = fc.pysteps_ensemble(np.array([OLD, OLD, NEW]), members=8)
    assert members.mean(axis=(0, 2, 3)) == pytest.approx((1.5, -0.75), abs=0.05)


@pytest.mark.parametrize(("first", "is_stale"), [(0, False), (1, True)])
def test_a_run_warns_if_its_first_frame_is_a_repeat(cli, tmp_path, first, is_stale):
    np.save(tmp_path / "frames.npy", [OLD, OLD, NEW])
    run = "run", tmp_path / "frames.npy", "--method", "map", "-o", tmp_path / "out.nc"
    status, text = cli(*run, "--time", first, 2)
    assert status == 0 and ("Frame 1 repeats frame 0" in text) == is_stale
