"""Tasks side by side, in threads and in processes."""

import operator
import os
import subprocess
import sys
import time

import pytest

import fastchill as fc
from fastchill.support.pool import LEAST_VALUES, Pool
from fastchill.support.workers import Worker

pytestmark = pytest.mark.skipif(os.name != "posix", reason="workers are threads elsewhere")


@pytest.mark.parametrize(("values", "processes"), [(1, 1), (LEAST_VALUES, 2)])
def test_only_a_large_scene_gets_processes_and_none_outlives_the_pool(values, processes):
    with Pool(2, values, "math") as pool:
        assert dict(pool.each(operator.neg, zip(range(7)))) == {n: -n for n in range(7)}
        shell = [(["sh", "-c", "sleep 0.2; echo $PPID"],)] * 4
        found = {int(own) for _, own in pool.each(subprocess.check_output, shell)}
    assert len(found) == processes
    for process in found - {os.getpid()}:
        with pytest.raises(ProcessLookupError):
            os.kill(process, 0)


def test_a_worker_hands_back_an_error_and_its_death_is_explained():
    worker = Worker("math")
    with pytest.raises(ZeroDivisionError):
        worker(operator.truediv, 1, 0)
    assert worker(operator.add, 1, 2) == 3
    with pytest.raises(fc.InputError, match="fewer --threads"):
        worker(os._exit, 1)
    worker.end()


def test_a_script_is_not_run_again_and_takes_its_busy_worker_with_it(tmp_path):
    (script := tmp_path / "script.py").write_text(
        "import time\n"
        "from fastchill.support.workers import Worker\n"
        "print(worker := Worker('math'), worker(int), flush=True)\n"
        "worker(time.sleep, 600)\n"
    )
    with subprocess.Popen([sys.executable, script], stdout=subprocess.PIPE, text=True) as parent:
        assert "Worker" in parent.stdout.readline()
        time.sleep(0.2)
        parent.kill()
        assert parent.communicate(timeout=60)[0] == ""  # the worker holds that pipe too
