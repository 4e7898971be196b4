"""fastchill as a motion method for pysteps, whose convention for motion it shares."""

from itertools import combinations
from typing import Any

import numpy as np

from fastchill.errors import InputError
from fastchill.estimation import estimate
from fastchill.results.result import Result
from fastchill.support.checks import whole_number
from fastchill.support.types import Array, Record, Source


def _latest(images: Source, options: Record) -> Result:
    if np.ndim(images) != 3 or len(images) < 2:
        raise InputError(
            f"images must be (times, h, w), two times or more; got {np.shape(images)}."
        )
    options.setdefault("progress", bool(options.pop("verbose", False)))
    options.setdefault("layers", 1)  # extrapolation needs a field without jumps
    # A feed that stalls repeats a frame, and then only the last two have a known interval.
    stalls = any(np.array_equal(a, b, equal_nan=True) for a, b in combinations(images, 2))
    options.setdefault("before", [] if stalls else list(images[:-2]))
    return estimate(images[-2], images[-1], **options)


def pysteps_motion(images: Source, **options: Any) -> Array:
    """The motion ``(2, h, w)`` between the last two ``images``, in pixels per time step.

    All earlier images are used too. ``options`` go to `estimate`; ``method`` defaults to ``"map"``,
    as no errors are returned.
    """
    return _latest(images, {"method": "map", **options}).displacement


def pysteps_ensemble(images: Source, members: int = 24, **options: Any) -> Array:
    """``members`` independent posterior draws of that motion: ``(members, 2, h, w)``.

    They carry the error of the pattern's motion, which is what extrapolation needs, not the wind's.
    """
    count = whole_number("members", members, 2)
    result = _latest(
        images, {"method": "laplace", **options, "chains": count, "draws": 1, "thin": 1}
    )
    if result.samples is None:  # blank images: nothing moves
        return np.zeros((count, *result.displacement.shape))
    return np.array(list(result.samples))
