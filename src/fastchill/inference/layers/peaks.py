"""The motions that show in each tile of a scene, as peaks of local correlations."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage
from scipy.fft import irfft2, rfft2

from fastchill.inference.knot_fit import State
from fastchill.kernels import cells
from fastchill.model.knots import between
from fastchill.model.layers.veil import EVEN
from fastchill.model.reduced.misfit import Misfit
from fastchill.model.reduced.pattern import MOST_HOLE
from fastchill.model.scene import Scene
from fastchill.model.statistics import CERTAIN, blurred
from fastchill.support.types import Array

TILE, REACH = 24, 20  # pixels; lags are from the one-layer motion, averaged over `BROAD` tiles
BROAD, SIDE = 4.0, TILE + 2 * REACH


class Peaks(NamedTuple):
    """Each one's tile ``(2, n)``, its motion ``(2, n)`` and its height in standard errors."""

    tiles: Array
    motions: Array
    scores: Array
    broad: Array  # (2, rows, columns): the motion about which each tile was searched


def on_pixels(motion: Array, window: tuple[int, int]) -> Array:
    """A ``motion`` that is given by tile."""
    centres = [np.arange(0, size, TILE) + (TILE - 1) / 2 for size in window]
    return between(motion, centres, window, order=2)


def peaks_of(scene: Scene, lone: State) -> Peaks:
    """Those of each band; and in a sequence those of what a ``lone`` layer leaves of it."""
    misfit, timeline = Misfit(scene, scene.filled()), scene.timeline
    match = misfit.match(*lone)
    broad = scene.crop(match.motions[0])[:, ::TILE, ::TILE]
    broad = ndimage.gaussian_filter(broad, (0, BROAD, BROAD))
    shift = scene.embed(on_pixels(broad, scene.window))
    shifts, pattern = shift * timeline.lengths[:, None, None, None], misfit.pattern
    moved, lands = pattern.moved(shifts)[0], pattern.hole(shifts) < MOST_HOLE
    is_even = np.abs(np.log(timeline.lengths)) < EVEN
    runs = [run for run in pairwise(np.argsort(timeline.starts)) if is_even[[*run]].all()]
    used, volumes = misfit.landings(match.motions)[0] if runs else lands, []
    for band in timeline.by_pair(np.arange(scene.channels)).T:
        first, second = (
            _texture(a[band[is_even]], b[band[is_even]])
            for a, b in ((scene.first, scene.seen_first), (moved, lands))
        )
        volumes.append(_scores(first, second))
        if runs:
            left, (earlier, later) = _texture(match.residual[band], used[band]), np.transpose(runs)
            cells.at_landings(scene.embed(left[later]), shift, second := np.empty_like(left[later]))
            volumes.append(_scores(left[earlier], second))
    tiles, lags, scores = _maxima(np.max(volumes, axis=0))
    return Peaks(tiles, lags + broad[:, *tiles], scores, broad)


def _texture(values: Array, seen: Array) -> Array:
    """The curvature of the contours, in which faint texture counts as much as a cloud's edge."""
    smooth = blurred(values * seen, 0.5) / (blurred(seen, 0.5) + 1e-6)
    steps = np.array(
        [
            np.diff(smooth, axis=a, append=smooth.take([-1], a)) * (seen & np.roll(seen, -1, a))
            for a in (1, 2)
        ]
    )
    power = blurred(steps[0] ** 2 + steps[1] ** 2, 0.7)
    usual = np.median(power[:, ::3, ::3], axis=(1, 2), keepdims=True)
    steps /= np.sqrt(power + 0.1 * usual + 1e-5 * power.mean() + 1e-20)
    down, right = (steps - blurred(steps, 1.5)) * seen
    return down - np.roll(down, 1, 1) + right - np.roll(right, 1, 2)


def _scores(first: Array, second: Array) -> Array:
    """``(rows, columns, lag, lag)``: the correlation of two stacks, over its typical size."""
    whole, spectrum = [(0, -size % TILE) for size in first.shape[1:]], 0
    for a, b in zip(first, second, strict=True):
        a = sliding_window_view(np.pad(a, whole), (TILE, TILE))[::TILE, ::TILE]
        b = sliding_window_view(np.pad(b, np.add(whole, REACH)), (SIDE, SIDE))[::TILE, ::TILE]
        spectrum += rfft2(a, (SIDE, SIDE)).conj() * rfft2(b)
    sums = irfft2(spectrum, (SIDE, SIDE))[..., : 2 * REACH + 1, : 2 * REACH + 1]
    sums = ndimage.gaussian_filter(sums, (0.6, 0.6, 0, 0), mode="constant")
    spread = np.sqrt(np.pi / 2) * np.abs(sums).mean(axis=(2, 3), keepdims=True)
    return sums / (spread + 0.1 * spread.mean() + 1e-20)


def _maxima(scores: Array) -> tuple[Array, Array, Array]:
    """The tiles, lags and heights of the certain ones, placed by parabolas."""
    found = np.array(np.nonzero(scores[..., 1:-1, 1:-1] > CERTAIN))
    tiles, (y, x) = found[:2], found[2:] + 1
    around = np.array([[scores[*tiles, y + i, x + j] for j in (-1, 0, 1)] for i in (-1, 0, 1)])
    is_peak = around[1, 1] == around.max(axis=(0, 1))
    before, top, after = np.stack([around[1], around[:, 1]], axis=1)
    lags = np.array([x, y]) - REACH + (before - after) / (2 * (before + after - 2 * top) - 1e-9)
    return tiles[:, is_peak], lags[:, is_peak], top[0, is_peak]
