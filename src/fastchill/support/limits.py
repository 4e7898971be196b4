"""Staying within memory, and refusing before any work a scene that cannot."""

import ctypes
import math
import os
from contextlib import suppress

from fastchill.errors import InputError
from fastchill.support import cgroups

# Upper limits on a run's peak use: bytes for each pixel, and more for each of its channels. In
# regions, that is the result of three layers and its pieces. docs/speed.md has the measurements.
BYTES_PER_PIXEL = {"reduced": (210, 270), "full": (640, 320), "regions": (1600, 50)}
REGION_BYTES_PER_VALUE, PROCESS_BYTES = 800, 4e8  # with three layers; and its libraries
MOST_FRAMES, MOST_TIMES = 100, 200_000  # of one estimate, and along one array's axis
MOST_PIXELS = 2**29  # a full disc at 500 m
LARGE_STATE = 16_000_000  # values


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
    own, each = BYTES_PER_PIXEL[solver]
    return (own + each * channels) * height * width


def needs_tiles(channels: int, height: int, width: int) -> bool:
    """Whether a scene in a file is too large for the memory, yet of a size that imagers give."""
    is_too_large = _needed(channels, height, width, "reduced") > memory_limit()
    return is_too_large and height * width <= MOST_PIXELS


def affordable_regions(channels: int, height: int, width: int) -> int:
    """How many of that size may be fitted at once, in half of the memory."""
    each = PROCESS_BYTES + REGION_BYTES_PER_VALUE * channels * height * width
    return int(max(min(memory_limit() / 2 / each, 2**16), 1))


def check_fits(channels: int, height: int, width: int, *, solver: str = "reduced") -> None:
    """Raise if a run on images of this size would run out of memory."""
    if (needed := _needed(channels, height, width, solver)) > (limit := memory_limit()):
        raise InputError(
            f"A scene of {channels} x {height} x {width} values is too large: it needs about "
            f"{needed / 1e9:,.0f} GB of memory, and {limit / 1e9:,.1f} GB are available. Take a "
            "part with --crop, fewer variables with --var, or work in pieces with --tile 512."
        )


def check_frames(count: int) -> None:
    """Raise if one estimate is to use too many frames, as its cost grows with their square."""
    if count > MOST_FRAMES:
        raise InputError(
            f"One estimate can use at most {MOST_FRAMES} frames; got {count:,}. Give fewer before "
            "and after the pair: two or three bring most of the gain."
        )


def release_memory(state_size: float = math.inf) -> None:
    """After a stage on a large scene, have glibc hand freed planes back."""
    if state_size > LARGE_STATE:
        with suppress(AttributeError, OSError, TypeError):
            ctypes.CDLL(None).malloc_trim(0)
