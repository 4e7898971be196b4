"""An image between a result's two, or after them. Each layer moves by itself.

    image(t, p) = sum over the motions m of w_m(p) I_m(t, p) / sum of w_m(p)

``I_m`` is the pair carried along ``m`` to the time ``t``, in intervals since the first image. The
weight ``w_m`` falls with the mismatch that ``m`` leaves nearby in the pair, and is carried too.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from fastchill.model.spline import moved
from fastchill.model.statistics import around, blurred
from fastchill.model.transfer import fill_gaps
from fastchill.support.types import Array

# All were chosen on real GOES sequences. Gaussians, in pixels:
WITHIN, AHEAD = 3.0, 24.0  # below which a pattern is fitted; only large features last for a nowcast
TARGET, SMOOTH = 3.0, 2.0  # of that local fit's window, and of its step
# Of a mismatch: beyond which it is a change of brightness; of its square; and of that square's
# logarithm, in which one sharp edge cannot outvote the texture around it.
BROAD, SPOT, JUDGED = 8.0, 1.5, 4.0
LEVELS, STEPS, DAMPING, SMALLEST = 4, 3, 0.1, 16  # of the fit; pixels along its coarsest level
SHARPNESS = 2.0  # the power of the mismatch by which a weight falls
FAINTEST = 1e-3  # of a motion's mean weight, which it keeps everywhere
TINY = np.float32(1e-12)


def read_at(planes: Array, shift: Array) -> Array:
    """``planes`` that far from each pixel, or at the nearest edge."""
    here = np.indices(planes.shape[1:], np.float32)[::-1]
    last = np.reshape(planes.shape[:0:-1], (2, 1, 1)) - 1
    return moved(planes.astype(np.float32, copy=False), np.clip(here + shift, 0, last) - here)


def arriving(motion: Array, time: float) -> Array:
    """A ``motion`` on the grid that it reaches after that ``time``, along straight paths."""
    found = motion
    for _ in range(3):
        found = read_at(motion, -time * found)
    return found


def _fitted(pair: Array, motion: Array, time: float, levels: int) -> Array:
    """The ``motion`` at that ``time``, bent to the ``pair`` by local least squares.

    A wind is smooth and is shared by all bands, but a band's pattern also grows and shrinks.
    """
    if levels and min(pair.shape[1:]) >= 2 * SMALLEST:
        start = motion[:, ::2, ::2] / 2
        change = _fitted(around(pair, 1.0)[:, ::2, ::2], start, time, levels - 1) - start
        finer = change.repeat(2, 1).repeat(2, 2)[:, : pair.shape[1], : pair.shape[2]]
        motion = motion + 2 * around(finer, 1.0)
    texture, step = pair - around(pair, WITHIN if time < 1 else AHEAD), np.zeros_like(motion)
    for _ in range(STEPS):
        (early,), (late,) = (
            read_at(own[None], (end - time) * (motion + step)) for end, own in enumerate(texture)
        )
        y, x = np.gradient(time * early + (1 - time) * late)
        miss = late - early - x * step[0] - y * step[1]
        products = np.array([x * x, y * y, x * y, x * miss, y * miss, (late - early) ** 2])
        xx, yy, xy, bx, by, left = blurred(products, TARGET)
        stiffness = DAMPING * left + 0.01 * (xx + yy) + TINY
        xx, yy = xx + stiffness, yy + stiffness
        step = -around(np.array([yy * bx - xy * by, xx * by - xy * bx]) / (xx * yy - xy**2), SMOOTH)
    return motion + step


class Carried(NamedTuple):
    """An ``image``, NaN where nothing that was seen arrives, and the pair's rms ``change``."""

    image: Array
    change: Array


class Advection:
    """A channel's ``pair`` ``(2, h, w)``, split among the ``layers``' motions at a ``time``."""

    def __init__(self, pair: Array, layers: Sequence[Array], time: float) -> None:
        self._seen, self._time = np.isfinite(pair), time
        values = pair[self._seen] if self._seen.any() else np.zeros(1)
        self._offset, self._scale = values.mean(), values.std() or 1.0
        standard = np.nan_to_num((pair - self._offset) / self._scale).astype(np.float32)
        self._pair = standard if self._seen.all() else fill_gaps(standard, self._seen)
        self._motions: list[tuple[int | None, Array]] = []  # each with the number of its layer
        self.searched: list[Array] = []  # those that were fitted from coarse to fine
        for number, own in enumerate(arriving(own, time) for own in layers):
            near, far = (_fitted(self._pair, own, time, levels) for levels in (0, LEVELS))
            self._motions += [(number, motion) for motion in (own, near, far)]
            self.searched.append(far)
        self._motions.append((None, np.zeros_like(self._pair)))  # the ground

    def _weighed(self, motions: Sequence[Array]) -> tuple[Array, Array]:
        """Their weights, and the rms change that they leave."""
        mismatches, changes = zip(*map(self._mismatch, motions), strict=True)
        weights = np.exp(SHARPNESS * (np.min(mismatches, axis=0) - mismatches))
        weights /= weights.sum(axis=0)
        return weights, np.sqrt(np.sum(weights * changes, axis=0))

    @cached_property
    def _own_weights(self) -> tuple[Array, Array]:
        return self._weighed([motion for _, motion in self._motions])

    def _ends(self, motion: Array) -> tuple[Array, Array]:
        """Both images at this time, and where each was seen."""
        shifts = [(end - self._time) * motion for end in (0, 1)]
        images = [
            read_at(own[None], shift)[0] for own, shift in zip(self._pair, shifts, strict=True)
        ]
        return np.array(images), np.array([*map(_arrives, self._seen, shifts)])

    def _mismatch(self, motion: Array) -> tuple[Array, Array]:
        """The logarithm of its texture's mean square, and its whole mean square."""
        (early, late), seen = self._ends(motion)
        miss, both = late - early, np.asarray(seen.all(axis=0), np.float32)
        broad = blurred(miss, BROAD, both) / (blurred(both, BROAD) + TINY)
        squares = np.array([(miss - broad) ** 2, miss**2])
        usual = np.sum(both * squares, axis=(1, 2), keepdims=True) / max(both.sum(), 1)
        fine, whole = (
            (blurred(own, width, both) + 1e-3 * mean) / (blurred(both, width) + 1e-3)
            for own, mean, width in zip(squares, usual, (SPOT, TARGET), strict=True)
        )
        return around(np.log(fine + 1e-6), JUDGED), whole

    def between(self, borrowed: Sequence[Array]) -> Carried:
        """At this time. Motions are also ``borrowed`` from bands that may show a layer better."""
        motions = [*(motion for _, motion in self._motions), *borrowed]
        weights, change = self._weighed(motions)
        total, weight = np.zeros((2, *change.shape), np.float32)
        for motion, own in zip(motions, weights, strict=True):
            images, seen = self._ends(motion)
            shares = np.reshape([1 - self._time, self._time], (2, 1, 1)) * seen
            total += own * np.sum(shares * images, axis=0) / (shares.sum(axis=0) + TINY)
            weight += own * seen.any(axis=0)
        return self._restored(total / (weight + TINY), change, weight)

    def after(self, lead: float, errors: Sequence[Array] = ()) -> Carried:
        """That many intervals after the second image, with ``errors`` added to the layers."""
        each: dict[int | None, Array] = {}  # by layer: its weight, then its weighted planes
        weights, at_start = self._own_weights
        for (number, motion), own in zip(self._motions, weights, strict=True):
            motion = motion + errors[number] if errors and number is not None else motion
            shift = -lead * arriving(motion, lead)
            image, change, weight = read_at(np.array([self._pair[1], at_start, own]), shift)
            weight = np.maximum(weight, 0) + FAINTEST * own.mean() + TINY
            seen = weight * _arrives(self._seen[1], shift)
            each[number] = each.get(number, 0) + np.array(
                [weight, seen, seen * image, seen * change**2]
            )
        # A layer covers those below it. What it uncovers is most like what follows it.
        sums, free = np.zeros((3, *at_start.shape), np.float32), np.float32(1)
        for weight, *planes in each.values():
            share = np.minimum(weight, free)
            sums, free = sums + share / weight * planes, free - share
        sums += free / each[0][0] * each[0][1:]
        image, squares = sums[1:] / (sums[0] + TINY)
        return self._restored(image, np.sqrt(squares), sums[0])

    def _restored(self, image: Array, change: Array, seen: Array) -> Carried:
        """In the channel's units, and within its range: a spline overshoots at the rim of rain."""
        image = np.clip(image, self._pair.min(), self._pair.max()).astype(float)
        image = np.where(seen >= 0.5, self._offset + self._scale * image, np.nan)
        return Carried(image, np.where(seen >= 0.5, self._scale * change, np.nan))


def _arrives(seen: Array, shift: Array) -> Array:
    """Whether the pixel that far away is one that was ``seen``."""
    places = np.indices(seen.shape, np.float32) + shift[::-1]
    return np.asarray(ndimage.map_coordinates(seen, places, order=0, mode="grid-constant"))
