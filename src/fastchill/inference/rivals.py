"""Matches that are about as good as the one that was found, or better.

The posterior's curvature knows only its own mode. Rivals are peaks of each tile's correlation, and
each pixel then weighs them against its own match.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from fastchill.inference import correlation
from fastchill.inference.correlation import TILE, lag_sums, local_correlation, per_standard_error
from fastchill.inference.image import ImageGivenMotion
from fastchill.kernels.formulas import pointwise, product, ramp
from fastchill.model.reduced.doubt import LEAST_NOISE, badness
from fastchill.model.reduced.pattern import MOST_HOLE, Pattern
from fastchill.model.separable import Separable
from fastchill.model.statistics import (
    BEST_OF_MANY,
    CERTAIN,
    SHARP,
    belief,
    blurred,
    grain_of,
    over_channels,
    within,
)
from fastchill.model.transfer import fill_gaps
from fastchill.support.types import Array

REPEATED = 0.3  # the correlation at which a peak is certain, although its tile has many
NEIGHBOURS = 2.0  # tiles, whose common peak is a rival too
FILLING = 32  # pixels: the side of a scene that overlaps itself at about all lags
INSIDE = 0.8  # share of the values close by that must be seen; an edge is no texture
PLACING = 0.2  # pixels by which a peak may be off
FAITH = 0.9  # in a correlation, which that alone keeps from 1
MARGIN = 0.2  # in Fisher's z: a rival that loses by so much has no chance; one that wins is sure
IN_VIEW = (0.1, 0.3)  # its correlation around a pixel, over which a rival comes into view there
# In grains from the found match: a rival is the same one, is another, or need only equal it.
SAME, OTHER, FAR = 0.75, 1.5, 4.0
HANDICAP = 1.5  # margins, of a rival so near that it may lie on the flank of the found match


class _Trial(NamedTuple):
    """The ``texture`` that a motion brings onto ``first``, and the `badness` of that match."""

    texture: Array
    badness: Array


class _Pair:
    """The two images of a ``lone`` layer's fit, in one light."""

    def __init__(self, lone: ImageGivenMotion, grain: float) -> None:
        self.scene, self._noise = (scene := lone.scene()), lone.parameters.noise
        # Whatever is smoother than an imager's field has fewer values that tell matches apart.
        self.grain = max(grain, float(grain_of(lone.sightings[1], SHARP).mean()))
        self._pattern = Pattern(scene, scene.filled(), scene.seen_second)
        self._within = within(scene.window, self.grain)

    def texture(self, filled: Array, seen: Array) -> Array:
        whole = correlation.texture(filled, None, self.grain)
        return pointwise(
            lambda a, seen, near, y, x: a * (seen & (near > INSIDE) & (y * x > 0.99)),
            *(whole, seen, blurred(seen, self.grain), *self._within),
            out=whole,
        )

    def tried(self, motion: Array, tolerance: float | None = None) -> _Trial:
        """``tolerance`` is the shift that may add to the noise; without it, no match is bad."""
        scene, motions = self.scene, self.scene.embed(motion)[None]
        moved, hole = self._pattern.values(motions), self._pattern.hole(motions)
        used, seen = pointwise(
            lambda a, seen: ((a == 0) & seen, a < MOST_HOLE), hole, scene.seen_first, dtype=bool
        )
        del motions, hole
        noise = np.maximum(self._noise, (tolerance or 0) * scene.contrast)
        bad = badness(moved, scene.first, used, noise) if tolerance else np.zeros(())
        return _Trial(self.texture(moved, seen), bad)


def rival_doubts(lone: ImageGivenMotion, grain: float, motions: Sequence[Array]) -> list[Array]:
    """The way ``(2, h, w)`` from each motion to its worst rival, times that rival's chance's root.

    The ``motions`` are those of the layers, and so are no rivals of each other.
    """
    pair = _Pair(lone, grain)
    grain = pair.grain
    scene, known = pair.scene, [pair.tried(motion, LEAST_NOISE) for motion in motions]
    first = pair.texture(fill_gaps(scene.first, scene.seen_first), scene.seen_first)
    first *= reduce(np.logical_or, (own.texture != 0 for own in known))  # only a match has rivals
    least_bad = reduce(np.minimum, (own.badness for own in known))

    def best(trials: list[_Trial], where: Array | bool) -> Array:
        return reduce(
            np.maximum, (local_correlation(first, t.texture, grain, where) for t in trials)
        )

    def weigh(rival: Array, is_real: Array) -> None:
        each = (
            pointwise(lambda a, b, c, d, e: np.hypot(a - c, b - d) / e, *rival, *own, grain)
            for own in motions
        )
        apart = reduce(np.minimum, each)
        chance = pointwise(lambda real, apart: real * ramp(apart, SAME, OTHER), is_real, apart)
        if (where := chance > 0).any():
            trial = pair.tried(rival, PLACING)
            fits = best([trial], where), best(known, where), least_bad, trial.badness
            for doubt, motion in zip(doubts, motions, strict=True):
                pointwise(_worse, *doubt, *rival, *motion, *fits, apart, chance, out=doubt)

    broad = correlation.broad_part(lone.motion)
    second = pair.tried(correlation.on_pixels(broad, scene.window)).texture
    found = [*_best_peaks(first, second, best(known, True), grain)]
    del second
    doubts = [np.zeros(motion.shape, np.float32) for motion in motions]
    for by_tile in found:
        if by_tile[2].any():
            peaks = _on_pixels(by_tile, scene.window)
            pointwise(
                lambda a, b: a + b,
                correlation.on_pixels(broad, scene.window),
                peaks[:2],
                out=peaks[:2],
            )
            weigh(peaks[:2], peaks[2])
            del peaks
    return doubts


def _on_pixels(by_tile: Array, window: tuple[int, int]) -> Array:
    rows, columns = ((np.arange(n)[:, None] // TILE, np.ones((n, 1))) for n in window)
    return Separable(rows, columns, by_tile.shape[1:])(by_tile)


def _worse(*operands: Array) -> tuple[Array, Array]:
    """The doubt so far, or that from a rival if it is longer."""
    (x, y), rival, shown = operands[:2], operands[2:4], operands[4:6]
    other, own, own_badness, badness, apart, chance = operands[6:]
    a, b = FAITH * other, FAITH * own
    lead = np.log((1 + a) * (1 - b) / ((1 - a) * (1 + b))) / 2  # in Fisher's z
    root = np.sqrt(chance) * ramp(lead / MARGIN - HANDICAP * ramp(apart, FAR, SAME), -1, 1)
    root = root * ramp(other, *IN_VIEW) * (1 - (1 - own_badness) * badness)
    u, v = ((to - start) * root for to, start in zip(rival, shown, strict=True))
    is_longer = u**2 + v**2 > x**2 + y**2
    return np.where(is_longer, u, x), np.where(is_longer, v, y)


def _best_peaks(first: Array, second: Array, explained: Array, grain: float) -> Iterator[Array]:
    """Each tile's two highest, its neighbourhood's, and that of what is not ``explained``."""
    sums = lag_sums(first, second, grain)
    # In a small scene most lags have no overlap, and so understate what chance gives.
    filled = np.prod(np.minimum(np.divide(first.shape[1:], FILLING), 1), dtype=np.float32)
    whole = correlation.tile_sums(over_channels(product(first, first)), grain)[..., None, None]
    as_repeat = (
        (CERTAIN + BEST_OF_MANY)
        / (REPEATED * np.sqrt(grain))
        / (whole + 0.1 * whole.mean() + 1e-20)
    )
    yield from _highest(sums, np.maximum(filled * per_standard_error(sums), as_repeat), 2)
    sums = correlation.pooled(sums, NEIGHBOURS)
    yield from _highest(sums, filled * per_standard_error(sums), 1)
    del sums
    sums = lag_sums(product(first, correlation.unexplained(explained)), second, grain)
    yield from _highest(sums, filled * per_standard_error(sums), 1, correlation.FEW_VALUES)


def _highest(sums: Array, factor: Array, count: int, less: float = 0.0) -> Iterator[Array]:
    """So many fields ``(3, rows, columns)``: each tile's next lag, and the belief in it."""
    tiles, lags, heights = correlation.maxima(correlation.scored(sums, factor, less))
    for _ in range(count):
        np.maximum.at(best := np.zeros(sums.shape[:2], heights.dtype), tuple(tiles), heights)
        is_best, field = heights == best[*tiles], np.zeros((3, *best.shape), np.float32)
        field[:, *tiles[:, is_best]] = *lags[:, is_best], belief(heights[is_best] - BEST_OF_MANY)
        tiles, lags, heights = tiles[:, ~is_best], lags[:, ~is_best], heights[~is_best]
        yield field
