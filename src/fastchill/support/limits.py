"""Staying within memory, and refusing before any work a scene that cannot."""

import ctypes
import math
import os
from contextlib import suppress

from fastchill.errors import InputError
from fastchill.support import cgroups

# Upper limits on a run's peak use, per pixel of the image; docs/speed.md has a measurement.
BYTES_PER_PIXEL_AND_FIELD = {"reduced": 160, "full": 320}
MOST_PIXELS = 2**29  # a full disc at 500 m
LARGE_STATE = 4_000_000  # values


def memory_limit() -> float:
    """The bytes that this process may use: the machine's, or its container's."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    limits += cgroups.memory_limits()
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def _needed(channels: int, height: int, width: int, solver: str) -> int:
    return BYTES_PER_PIXEL_AND_FIELD[solver] * (2 + channels) * height * width


def needs_tiles(channels: int, height: int, width: int) -> bool:
    """Whether a scene in a file is too large for the memory, yet of a size that imagers give."""
    is_too_large = _needed(channels, height, width, "reduced") > memory_limit()
    return is_too_large and height * width <= MOST_PIXELS


def check_fits(channels: int, height: int, width: int, *, solver: str = "reduced") -> None:
    """Raise if a run on images of this size would run out of memory."""
    if (needed := _needed(channels, height, width, solver)) > (limit := memory_limit()):
        raise InputError(
            f"A scene of {channels} x {height} x {width} values is too large: it needs about "
            f"{needed / 1e9:,.0f} GB of memory, and {limit / 1e9:,.1f} GB are available. Take a "
            "part with --crop, fewer variables with --var, or work in pieces with --tile 512."
        )


def release_memory(state_size: int) -> None:
    """After a stage on a large scene, have glibc hand freed planes back."""
    if state_size > LARGE_STATE:
        with suppress(AttributeError, OSError, TypeError):
            ctypes.CDLL(None).malloc_trim(0)
