"""The limits of this process's control groups, version 1 or 2, and of all that enclose them."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

ROOT, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _folders(controller: str) -> Iterator[Path]:
    own = ["/"]
    with suppress(OSError, ValueError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own.append(path)
    for group in map(PurePosixPath, own):
        for level in (group, *group.parents):
            yield from (top.joinpath(*level.parts[1:]) for top in (ROOT, ROOT / controller))


def memory_limits() -> list[int]:
    """In bytes."""
    found = []
    for folder in _folders("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # "max" is no limit
                found.append(int((folder / name).read_text()))
    return found


def core_limits() -> list[int]:
    """The cores that each quota of processor time can keep busy."""
    found = []
    for folder in _folders("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError, ZeroDivisionError):
                quota, period = " ".join((folder / name).read_text() for name in names).split()
                found.append(math.ceil(int(quota) / int(period)))
    return [cores for cores in found if cores > 0]
