"""The motions that show in each tile of a scene, as peaks of local correlations."""

from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fastchill.inference.correlation import (
    FEW_VALUES,
    broad_part,
    in_standard_errors,
    lag_sums,
    local_correlation,
    maxima,
    on_pixels,
    texture,
    unexplained,
)
from fastchill.inference.knot_fit import State
from fastchill.kernels.formulas import product
from fastchill.kernels.matching import landed
from fastchill.model.layers.veil import EVEN
from fastchill.model.reduced.misfit import Misfit
from fastchill.model.reduced.pattern import MOST_HOLE
from fastchill.model.scene import Scene
from fastchill.model.statistics import grain_of
from fastchill.support.types import Array

KINKED = 2.0  # `smoothness` from which the finest curvature is a grid's, and would pass for a layer


class Peaks(NamedTuple):
    """Each one's tile ``(2, n)``, its motion ``(2, n)`` and its height in standard errors."""

    tiles: Array
    motions: Array
    scores: Array
    broad: Array  # (2, rows, columns): the motion about which each tile was searched


def _scores(first: Array, second: Array, grain: float) -> Array:
    return in_standard_errors(lag_sums(first, second, grain))


def peaks_of(scene: Scene, lone: State) -> Peaks:
    """Those of each band, and of what a ``lone`` layer leaves of it."""
    misfit, timeline = Misfit(scene, scene.filled()), scene.timeline
    match = misfit.match(*lone)
    broad = broad_part(scene.crop(match.motions[0]))
    shift = scene.embed(on_pixels(broad, scene.window))
    shifts, pattern = product(shift, timeline.lengths[:, None, None, None]), misfit.pattern
    moved, lands = pattern.moved(shifts)[0], pattern.hole(shifts) < MOST_HOLE
    is_even = np.abs(np.log(timeline.lengths)) < EVEN
    runs = [run for run in pairwise(np.argsort(timeline.starts)) if is_even[[*run]].all()]
    used, volumes = misfit.landings(match.motions)[0], []
    grains = np.maximum(scene.grain, grain_of(scene.with_gaps()[1], KINKED))
    for band in timeline.by_pair(np.arange(scene.channels)).T:
        grain = grains[band].mean()
        first, second = (
            texture(a[band[is_even]], b[band[is_even]], grain)
            for a, b in ((scene.first, scene.seen_first), (moved, lands))
        )
        volumes.append(_scores(first, second, grain))
        # A small feature would drown in what the lone layer explains.
        own = texture(match.warped[band[is_even]], used[band[is_even]], grain)
        left = first * unexplained(local_correlation(first, own, grain)) * (own != 0)
        volumes.append(_scores(left, second, grain) - FEW_VALUES)
        if runs:
            left = texture(match.residual[band], used[band], grain)
            earlier, later = np.transpose(runs)
            second = landed(scene.embed(left[later]), shift, scene.window)
            volumes.append(_scores(left[earlier], second, grain))
    tiles, lags, scores = maxima(reduce(np.maximum, volumes))
    return Peaks(tiles, lags + broad[:, *tiles], scores, broad)
