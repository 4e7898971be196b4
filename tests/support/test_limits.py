"""The cores and memory that a run may take."""

import itertools

import numpy as np
import pytest
import xarray as xr

import fastchill as fc
from fastchill.kernels import policy
from fastchill.support import cgroups, limits

LAYOUTS = {
    "version 2": (
        "0::/slurm/job/step",
        {
            "slurm/job/memory.max": "5000",
            "slurm/job/step/memory.max": "max",
            "slurm/cpu.max": "250000 100000",
        },
    ),
    "version 1": (
        "4:memory:/job/step\n3:cpu,cpuacct:/job",
        {
            "memory/job/memory.limit_in_bytes": "5000",
            "cpu/cpu.cfs_quota_us": "-1",
            "cpu/cpu.cfs_period_us": "100000",
            "cpu/job/cpu.cfs_quota_us": "300000",
            "cpu/job/cpu.cfs_period_us": "100000",
        },
    ),
}


@pytest.fixture
def machine(monkeypatch, tmp_path):
    monkeypatch.setattr(policy, "allowed_threads", lambda: 16)
    monkeypatch.setattr(cgroups, "ROOT", tmp_path)
    monkeypatch.setattr(cgroups, "MEMBERSHIP", tmp_path / "membership")
    for name in ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"):
        monkeypatch.delenv(name, raising=False)
    return tmp_path


@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_enclosing_control_group_limits_cores_and_memory(layout, machine):
    membership, files = LAYOUTS[layout]
    for name, text in {"membership": membership, **files}.items():
        (machine / name).parent.mkdir(parents=True, exist_ok=True)
        (machine / name).write_text(text + "\n")
    assert (policy.default_threads(), limits.memory_limit()) == (3, 5000)


@pytest.mark.parametrize(
    ("name", "value", "threads"),
    [("OMP_NUM_THREADS", "4,2", 4), ("SLURM_CPUS_PER_TASK", "6", 6), ("OMP_NUM_THREADS", "", 16)],
)
def test_the_environment_limits_the_default_threads(name, value, threads, machine, monkeypatch):
    monkeypatch.setenv(name, value)
    assert policy.default_threads() == threads


@pytest.mark.parametrize(
    "options",
    [
        {"chains": 10**9},
        {"draws": 10**9},
        {"warmup": 10**9},
        {"leapfrog_steps": 10**9},
        {"after": [np.eye(8)] * 10**6},
        {"before": itertools.repeat(np.eye(8))},
    ],
)
def test_absurd_requests_are_refused(options):
    with pytest.raises(fc.InputError, match=r"at most .* fewer"):
        fc.estimate(np.eye(8), np.eye(8)[::-1], **options)


def test_a_million_times_are_refused(tmp_path):
    images = xr.DataArray(np.broadcast_to(np.eye(8), (10**6, 8, 8)), dims=("time", "y", "x"))
    for call in (fc.estimate, lambda own: fc.run_batch(own, tmp_path / "out.nc")):
        with pytest.raises(fc.InputError, match="1,000,000 times"):
            call(images)


def test_regions_take_only_the_cores_that_the_memory_can_feed(monkeypatch):
    for memory, most in ((1e9, 1), (8e9, 3)):
        monkeypatch.setattr(limits, "memory_limit", lambda memory=memory: memory)
        assert limits.affordable_regions(9, 336, 336) == most
