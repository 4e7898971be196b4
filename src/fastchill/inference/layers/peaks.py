"""The motions that show in each tile of a scene, as peaks of local correlations."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fastchill.inference.correlation import (
    FEW_VALUES,
    broad_part,
    lag_sums,
    local_correlation,
    maxima,
    on_pixels,
    per_standard_error,
    scored,
    texture,
    unexplained,
)
from fastchill.inference.knot_fit import State
from fastchill.kernels.formulas import pointwise
from fastchill.kernels.matching import landed
from fastchill.model.layers.veil import EVEN
from fastchill.model.reduced.misfit import Misfit
from fastchill.model.reduced.pattern import MOST_HOLE
from fastchill.model.scene import Scene
from fastchill.model.statistics import grain_of
from fastchill.support.types import Array

View = tuple[Array, Array]  # values, and where they are seen
KINKED = 2.0  # `smoothness` from which the finest curvature is a grid's, and would pass for a layer


class Peaks(NamedTuple):
    """Each one's tile ``(2, n)``, its motion ``(2, n)`` and its height in standard errors."""

    tiles: Array
    motions: Array
    scores: Array
    broad: Array  # (2, rows, columns): the motion about which each tile was searched


def peaks_of(scene: Scene, lone: State) -> Peaks:
    """Those of each band, and of what a ``lone`` layer leaves of it."""
    timeline, best = scene.timeline, None
    is_even = np.abs(np.log(timeline.lengths)) < EVEN
    runs = [run for run in pairwise(np.argsort(timeline.starts)) if is_even[[*run]].all()]
    broad, (moved, lands), (warped, used), residual = _views(scene, lone, bool(runs))
    grains = np.maximum(scene.grain, grain_of(scene.with_gaps()[1], KINKED))

    def weigh(first: Array, second: Array, less: float = 0.0) -> Array:
        sums = lag_sums(first, second, grain)
        return scored(sums, per_standard_error(sums), less, best)

    for band in timeline.by_pair(np.arange(scene.channels)).T:
        grain, even = grains[band].mean(), band[is_even] if scene.channels > 1 else slice(None)
        first, second = (
            texture(a[even], b[even], grain)
            for a, b in ((scene.first, scene.seen_first), (moved, lands))
        )
        best = weigh(first, second)
        # A small feature would drown in what the lone layer explains.
        own = texture(warped[even], used[even], grain)
        planes = first, unexplained(local_correlation(first, own, grain)), own
        weigh(pointwise(lambda a, b, own: a * b * (own != 0), *planes, out=own), second, FEW_VALUES)
        if residual is not None:
            left, (earlier, later) = texture(residual[band], used[band], grain), np.transpose(runs)
            weigh(
                left[earlier],
                landed(scene.embed(left[later]), on_pixels(broad, scene.window), scene.window),
            )
    assert best is not None
    tiles, lags, scores = maxima(best)
    return Peaks(tiles, lags + broad[:, *tiles], scores, broad)


def _views(
    scene: Scene, lone: State, with_residual: bool
) -> tuple[Array, View, View, Array | None]:
    """The broad motion; ``second`` under that, and under the ``lone`` one; and its residual."""
    misfit = Misfit(scene, scene.filled())
    motions, pattern = misfit.motions(*lone[:2]), misfit.pattern
    broad = broad_part(scene.crop(motions[0]))
    matched = pattern.values(motions), misfit.landings(motions)[0]
    lengths = scene.timeline.lengths[:, None, None, None]
    pointwise(lambda a, b: a * b, on_pixels(broad, scene.window), lengths, out=scene.crop(motions))
    shifted = pattern.values(motions), pattern.hole(motions) < MOST_HOLE
    return broad, shifted, matched, misfit.match(*lone).residual if with_residual else None
