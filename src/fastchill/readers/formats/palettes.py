"""Pictures with a palette. Where its colours form a scale, the place on it is what moves."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from fastchill.support.types import Array

PALETTE = "palette"  # in the encoding of an image of indices: their colours, ``(count, 3)``
# The share of a scale's colours that are among the two nearest of the next. Matplotlib's maps and
# the classes of NOAA's radars have 0.69 or more; those fitted to a photograph under 0.6.
LEAST_ORDER = 0.6


def _packed(colours: Array) -> Array:
    return np.asarray(colours.astype(np.int64) @ (1 << 32, 1 << 16, 1))


def _distinct(palette: Array) -> Array:
    """Each colour once, less the black that pads a palette to a power of two."""
    palette = palette[: np.flatnonzero(palette.any(axis=1)).max(initial=0) + 1]
    return palette[np.sort(np.unique(_packed(palette), return_index=True)[1])]


def _merged(one: Array, other: Array) -> Array | None:
    """One palette, of which writers have left out different unused colours."""
    ours, theirs = _packed(one), _packed(other)
    shared = np.flatnonzero(np.isin(ours, theirs)), np.flatnonzero(np.isin(theirs, ours))
    if 2 * len(shared[0]) < min(len(one), len(other)) - 1 or any(
        ours[shared[0]] != theirs[shared[1]]
    ):
        return None
    # From the first shared colour outwards, the nearer of the two next colours comes first.
    if not len(shared[0]):
        return np.concatenate([one, other])
    i, j = shared[0][0], shared[1][0]
    back = _interleaved(one[i::-1], other[j::-1], set())
    return np.array(back[:0:-1] + _interleaved(one[i:], other[j:], set(ours[shared[0]])))


def _interleaved(one: Array, other: Array, shared: set[int]) -> list[Array]:
    """Both start with one colour, and have the ``shared`` ones in the same order."""
    out, rests = [one[0]], [list(one[1:]), list(other[1:])]
    while any(rests):
        if free := [rest for rest in rests if rest and _packed(rest[0]).item() not in shared]:
            out.append(min(free, key=lambda rest: np.sum((rest[0] - 1.0 * out[-1]) ** 2)).pop(0))
        else:
            out.append(rests[0].pop(0))
            rests[1].pop(0)
    return out


def common_palette(palettes: Sequence[Array]) -> Array | None:
    """The palette of which all are parts, in its order, if there is one."""
    longest = max(palettes, key=len)
    if all(np.array_equal(own, longest[: len(own)]) for own in palettes):
        return longest
    each = {own.tobytes(): own for own in (_distinct(p).astype(np.int64) for p in palettes)}
    found, *others = sorted(each.values(), key=len, reverse=True)
    for other in others:
        if (merged := _merged(found, other)) is None:
            return None
        found = merged
    return found


def common_scale(palettes: Sequence[Array | None]) -> Array | None:
    """The `common_palette` of some frames, if it is a scale. Greys speak for themselves."""
    known = [own for own in palettes if own is not None]
    if not known or len(known) < len(palettes) or (palette := common_palette(known)) is None:
        return None
    colours = _distinct(palette).astype(float)
    if not np.ptp(colours, axis=1).any():
        return None
    third = KDTree(colours).query(colours, [4])[0][:, 0]  # the first is the colour itself
    steps = np.linalg.norm(np.diff(colours, axis=0), axis=1)
    is_near = steps < np.maximum(third[1:], third[:-1]) - 1e-9
    return palette if is_near.sum() >= LEAST_ORDER * len(steps) else None


def places_of(colours: Array, palette: Array) -> Array:
    """The index of each of ``colours`` ``(..., 3)``. Black padding comes after the last."""
    known, first = np.unique(_packed(palette), return_index=True)
    wanted = _packed(colours)
    at = np.searchsorted(known, wanted).clip(max=len(known) - 1)
    return np.where(known[at] == wanted, first[at], len(palette))


def looked_up(indices: Array, palette: Array, scale: Array | None) -> Array:
    """``indices`` as places on the ``scale``, or else as colours, along a new last axis."""
    if scale is not None and np.array_equal(palette, scale[: len(palette)]):
        return indices[..., None]
    table = np.vstack([palette, [0, 0, 0]])  # beyond the palette is black
    table = table if scale is None else places_of(table, scale)[:, None]
    values = table[np.nan_to_num(indices).astype(int).clip(0, len(palette))]
    return np.where(np.isnan(indices)[..., None], np.nan, values)
