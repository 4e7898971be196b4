"""Matches that are about as good as the one that was found, or better.

The posterior's curvature knows only its own mode. Rivals are peaks of each tile's correlation, and
each pixel then weighs them against its own match.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fastchill.inference import correlation
from fastchill.inference.correlation import TILE, in_standard_errors, lag_sums, local_correlation
from fastchill.inference.image import ImageGivenMotion
from fastchill.model.reduced.doubt import LEAST_NOISE, badness
from fastchill.model.reduced.pattern import MOST_HOLE, Pattern
from fastchill.model.statistics import BEST_OF_MANY, CERTAIN, SHARP, belief, blurred, grain_of
from fastchill.model.transfer import fill_gaps
from fastchill.support.limits import release_memory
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
        self._within = blurred(np.ones(scene.window), self.grain) > 0.99

    def texture(self, filled: Array, seen: Array) -> Array:
        is_inside = seen & (blurred(seen, self.grain) > INSIDE) & self._within
        return correlation.texture(filled, np.ones(seen.shape, bool), self.grain) * is_inside

    def tried(self, motion: Array, tolerance: float) -> _Trial:
        """``tolerance`` is the shift that may add to the noise."""
        scene, motions = self.scene, self.scene.embed(motion).astype(float)[None]
        moved, hole = self._pattern.moved(motions)[0], self._pattern.hole(motions)
        noise = np.maximum(self._noise, tolerance * scene.contrast)
        bad = badness(moved - scene.first, (hole == 0) & scene.seen_first, noise)
        return _Trial(self.texture(moved, hole < MOST_HOLE), bad)


def rival_doubt(
    lone: ImageGivenMotion, grain: float, shown: Array, motions: Sequence[Array]
) -> Array:
    """The way ``(2, h, w)`` from the ``shown`` motion to its worst rival, times its chance's root.

    ``motions`` are those of the layers, and so are no rivals.
    """
    pair, doubt = _Pair(lone, grain), np.zeros(shown.shape, np.float32)
    shown, *motions = (motion.astype(np.float32) for motion in (shown, *motions))
    grain = pair.grain
    scene, known = pair.scene, [pair.tried(motion, LEAST_NOISE) for motion in motions]
    first = pair.texture(fill_gaps(scene.first, scene.seen_first), scene.seen_first)
    first *= np.any([own.texture for own in known], axis=0)  # only a match can have a rival
    is_good = 1 - np.min([own.badness for own in known], axis=0)

    def best(trials: list[_Trial], where: Array | bool) -> Array:
        each = [local_correlation(first, own.texture * where, grain) for own in trials]
        return np.asarray(np.max(each, axis=0))

    def doubt_of(rival: Array, is_real: Array) -> Array | None:
        apart = np.min([_squared(rival - motion) for motion in motions], axis=0) ** 0.5 / grain
        if not (chance := is_real * _ramp(apart, SAME, OTHER)).any():
            return None
        trial = pair.tried(rival, PLACING)
        other, own = best([trial], chance > 0), best(known, chance > 0)
        lead = (np.arctanh(FAITH * other) - np.arctanh(FAITH * own)) / MARGIN
        lead -= HANDICAP * _ramp(apart, FAR, SAME)
        root = np.sqrt(chance) * _ramp(lead, -1, 1) * _ramp(other, *IN_VIEW)
        return np.asarray((rival - shown) * (root * (1 - is_good * trial.badness)))

    broad = correlation.broad_part(lone.motion)
    broad = correlation.on_pixels(broad, scene.window).astype(np.float32)
    second = pair.tried(broad, PLACING).texture
    for by_tile in _best_peaks(first, second, best(known, True), grain):
        peaks = by_tile.repeat(TILE, 1).repeat(TILE, 2)[:, : scene.window[0], : scene.window[1]]
        if (way := doubt_of(broad + peaks[:2], peaks[2])) is not None:
            np.copyto(doubt, way, where=_squared(way) > _squared(doubt))
        del peaks, way
        release_memory(6 * first.size)
    return doubt


def _squared(vectors: Array) -> Array:
    return np.asarray(vectors[0] ** 2 + vectors[1] ** 2)


def _ramp(values: Array, none: float, full: float) -> Array:
    return np.clip((values - none) / (full - none), 0, 1)


def _best_peaks(first: Array, second: Array, explained: Array, grain: float) -> Iterator[Array]:
    """Each tile's two highest, its neighbourhood's, and that of what is not ``explained``."""
    sums = lag_sums(first, second, grain)
    # In a small scene most lags have no overlap, and so understate what chance gives.
    filled = np.prod(np.minimum(np.divide(first.shape[1:], FILLING), 1), dtype=np.float32)
    whole = correlation.tile_sums(np.sum(first**2, axis=0), grain)[..., None, None]
    as_repeat = (
        (CERTAIN + BEST_OF_MANY)
        / (REPEATED * np.sqrt(grain))
        / (whole + 0.1 * whole.mean() + 1e-20)
    )
    yield from _highest(np.maximum(filled * in_standard_errors(sums), as_repeat * sums), 2)
    sums = correlation.pooled(sums, NEIGHBOURS)
    yield from _highest(filled * in_standard_errors(sums), 1)
    sums = lag_sums(first * correlation.unexplained(explained), second, grain)
    yield from _highest(filled * in_standard_errors(sums) - correlation.FEW_VALUES, 1)


def _highest(scores: Array, count: int) -> Iterator[Array]:
    """So many fields ``(3, rows, columns)``: each tile's next lag, and the belief in it."""
    tiles, lags, heights = correlation.maxima(scores)
    for _ in range(count):
        np.maximum.at(best := np.zeros(scores.shape[:2], heights.dtype), tuple(tiles), heights)
        is_best, field = heights == best[*tiles], np.zeros((3, *best.shape), np.float32)
        field[:, *tiles[:, is_best]] = *lags[:, is_best], belief(heights[is_best] - BEST_OF_MANY)
        tiles, lags, heights = tiles[:, ~is_best], lags[:, ~is_best], heights[~is_best]
        yield field
