"""Whole commands, from the start of Python to the file. ``make peers`` uses these too."""

import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

BANDS = ["C08", "C10", "C14"]
RECOMMENDED = ["--var", *BANDS, "--time", "2", "3", "--before", "2"]


def _resident(process):
    """The bytes of a process and of all that it started, on Linux."""
    with suppress(OSError):
        pages = int(Path(f"/proc/{process}/statm").read_text().split()[1])
        lists = Path(f"/proc/{process}/task").glob("*/children")
        return 4096 * pages + sum(_resident(c) for own in lists for c in own.read_text().split())
    return 0


def measured_run(*arguments, start=("-m", "fastchill"), **options):
    """The seconds of ``fastchill run``, and the peak bytes of all its processes together."""
    command, began, peak = [sys.executable, *start, "run", *arguments], time.perf_counter(), 0
    with subprocess.Popen([*map(str, command)], stdout=subprocess.DEVNULL, **options) as process:
        while process.poll() is None:
            peak = max(peak, _resident(process.pid))
            time.sleep(0.05)
    if process.returncode not in (0, 3):  # one that has not converged still has a time
        raise subprocess.CalledProcessError(process.returncode, command)
    return time.perf_counter() - began, peak


def mosaic_file(script, side, folder):
    """That of ``side`` x ``side`` real scenes, by the reference data's ``script``."""
    path = Path(folder, f"mosaic-{side}.nc")
    subprocess.run([sys.executable, script, path, str(side)], check=True)
    return path
