"""Staying within memory, and refusing before any work a scene that cannot."""

import ctypes
import math
import os
from contextlib import suppress
from pathlib import Path

from fastchill.errors import InputError

# Peak use of a default run, per pixel of the image; docs/speed.md has the measurement.
BYTES_PER_PIXEL_AND_FIELD = 320
LARGE_STATE = 4_000_000  # values
CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> float:
    """The bytes that this process may use: the machine's, or its container's."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in CGROUP_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(name).read_text()))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def check_fits(channels: int, height: int, width: int) -> None:
    """Raise if a run on images of this size would run out of memory."""
    needed = BYTES_PER_PIXEL_AND_FIELD * (2 + channels) * height * width
    if needed > (limit := memory_limit()):
        raise InputError(
            f"A scene of {channels} x {height} x {width} values is too large: it needs about "
            f"{needed / 1e9:,.0f} GB of memory, and {limit / 1e9:,.1f} GB are available. Take a "
            "part with --crop, fewer variables with --var, or work in pieces with --tile 512."
        )


def release_memory(state_size: int) -> None:
    """On a large scene, have glibc hand freed planes back; it would hoard a sixth of the peak."""
    if state_size > LARGE_STATE:
        with suppress(AttributeError, OSError, TypeError):
            ctypes.CDLL(None).malloc_trim(0)
