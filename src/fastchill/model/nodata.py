"""No-data that a file does not declare: a constant that cuts through texture.

Dry land under a radar and saturated cloud are constant too, but the pattern runs into them: their
edge is a contour, which moves with it. An edge of no-data is a jump, at whatever value the pattern
happens to have there. Rain rates are counted in steps, and some step always has a few sharp edges;
but it is no commoner than the steps beside it.
"""

from collections.abc import Sequence

import numpy as np

from fastchill.support.types import Array

RUN, LEAST_EDGE = 4, 12  # equal pixels in a line that make a patch; pixels along its edge
LEAST_JUMP = 2.0  # times the usual step between neighbours
# A cut scores 0 by chance, and up to 0.25 around cloud over the sea; the rims of rain 0.35 or more.
CONTOUR = 0.3
LEAST_EXCESS = 4.0  # times as common as the values beside it
MOST_VALUES, MOST_TRIED, LEVELS_BESIDE = 3, 10, 3


def _flat_patches(images: Array) -> Array:
    """The pixels of ``images`` ``(n, h, w)`` that lie in a `RUN` along a row or a column."""
    flat, values = np.zeros(images.size, bool), images.ravel()
    for axis, step in ((2, 1), (1, images.shape[2])):
        same = _followed(images.shape, axis, step, values[:-step] == values[step:], 1)
        length = len(same) - (RUN - 2) * step
        starts = np.logical_and.reduce([same[n * step :][:length] for n in range(RUN - 1)])
        for n in range(RUN):
            flat[n * step :][:length] |= starts[: len(flat) - n * step]
    return flat.reshape(images.shape)


def _followed(shape: tuple[int, ...], axis: int, step: int, found: Array, count: int) -> Array:
    """What is ``found`` of each pixel and that a ``step`` on, where ``count`` such steps fit."""
    out = np.zeros(shape, bool)
    out.reshape(-1)[slice(None, -step) if step > 0 else slice(-step, None)] = found
    out.swapaxes(0, axis)[slice(-count, None) if step > 0 else slice(count)] = False
    return out.ravel()


def _edges(images: Array, flat: Array) -> tuple[Array, Array]:
    """At each edge of a patch, its value and the next three; and whether the first is flat too."""
    places, values, patch = [], images.ravel(), flat.ravel()
    for axis, length in ((2, 1), (1, images.shape[2])):
        differs = values[:-length] != values[length:]
        for step in (length, -length):
            starts = np.flatnonzero(patch & _followed(images.shape, axis, step, differs, 3))
            places.append(starts + step * np.arange(4)[:, None])
    line = values[at := np.hstack(places)]
    whole = np.isfinite(line).all(axis=0) & (line[2:] != line[0]).all(axis=0)
    return line[:, whole], patch[at[1, whole]]


def _stands_out(value: float, images: Array) -> bool:
    """Whether ``value`` is none of the steps of the scale that the ``images`` are counted in.

    It is far commoner than those beside it, or lies beyond all others.
    """
    levels, counts = np.unique(images[np.isfinite(images)], return_counts=True)
    at = int(np.searchsorted(levels, value))
    beside = np.r_[
        max(at - LEVELS_BESIDE, 0) : at, at + 1 : min(at + 1 + LEVELS_BESIDE, len(levels))
    ]
    return at in (0, len(levels) - 1) or bool(counts[at] > LEAST_EXCESS * counts[beside].max())


def _contour_score(near: Array, inner: Array, everywhere: Array) -> float:
    """From distances to a constant: ``near`` its edge, further in, and ``everywhere``.

    Beside a contour the pattern is nearer to it than usual, and recedes. That also holds where a
    scale in decibels jumps to its floor. Beside a cut, either is true half of the time.
    """
    others = np.sort(everywhere[everywhere > 0])
    rank = np.mean([np.searchsorted(others, near, side) for side in ("left", "right")])
    receding = np.sum(inner > near) / max(np.sum(inner != near), 1)
    return float(receding - rank / len(others))


def _cutting_value(images: Array, spared: Sequence[float]) -> float | None:
    """The constant in a channel's ``images`` ``(n, h, w)`` that jumps most, if it is no-data."""
    if not (flat := _flat_patches(images)).any():
        return None
    some = np.s_[:, :: -(-images.shape[1] // 64)]
    steps = np.abs(np.diff(np.where(flat[some], np.nan, images[some])))
    if not (steps := steps[steps > 0]).size:
        return None
    (line, beside_flat), usual = _edges(images, flat), steps.mean()
    far = np.abs(line[1] - line[0]) > LEAST_JUMP * usual
    values, counts = np.unique(line[0, far & ~np.isin(line[0], spared)], return_counts=True)
    for value in values[np.argsort(-counts)][: min(np.sum(counts >= LEAST_EDGE), MOST_TRIED)]:
        patch = flat & (images == value)
        is_still = bool(np.all(patch == patch[0]))
        # Where two constants meet, only one that stays put can be told to be no-data.
        own = (line[0] == value) & (is_still | ~beside_flat)
        if np.count_nonzero(own) < LEAST_EDGE:
            continue
        near, middle = np.abs(line[1:3, own] - value)
        jumps = np.median(near) > LEAST_JUMP * max(np.mean(np.abs(middle - near)), usual)
        if not jumps or not _stands_out(value, images):
            continue
        near, inner = np.abs(line[1::2, line[0] == value] - value)
        if is_still or _contour_score(near, inner, abs(images[some] - value)) <= CONTOUR:
            return float(value)
    return None


def mark_undeclared(stacks: Sequence[Array], spared: Sequence[float] = ()) -> dict[float, float]:
    """Set such constants to NaN in all ``stacks``. Returns each with its share of the values."""
    shares: dict[float, float] = {}
    for channel in zip(*stacks, strict=True):
        for _ in range(MOST_VALUES):
            if (value := _cutting_value(np.array(channel), spared)) is None:
                break
            shares[value] = shares.get(value, 0.0) + mark(channel, value) / len(stacks[0])
    return shares


def mark(stacks: Sequence[Array], value: float) -> float:
    """Set ``value`` to NaN, also where it was stored in single precision. Returns its share."""
    shares = []
    for stack in stacks:
        with np.errstate(over="ignore"):
            found = (stack == value) | (stack == float(np.float32(value)))
        stack[found] = np.nan
        shares.append(found.mean())
    return float(np.mean(shares))
