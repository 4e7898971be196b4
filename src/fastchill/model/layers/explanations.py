"""The ways to explain a value, and what each costs.

A value shows one layer, or in a sequence two that shine through each other. Costs are negative log
likelihoods, under a heavy-tailed law whose scale is what the best explanation leaves nearby.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from fastchill.model.layers.regions import Guided, Regions
from fastchill.model.layers.veil import Veil
from fastchill.model.scene import Scene
from fastchill.model.statistics import NEAR, blurred
from fastchill.support.types import Array

FREEDOM, MOST_COST = 3.0, 2.5  # of Student's law; beyond that cost a value is an outlier
CLOSE, AROUND, REGION, WIDE = 1.0, 2.0, 6.0, 12.0  # pixels: widths of Gaussians
CLOSEST = 0.09  # share of the nearest values in the mean cost around a value
UNMATCHED = (0.6, 0.5, 2.0)  # cost of a value that has no match: usual, least and most
LEAST_NOISE = 0.005  # of the rms difference between neighbouring pixels
SHADES, RAREST = 32, 0.05  # of brightness, by which a layer is known; the least odds of one


class Track(NamedTuple):
    """One layer as it stands: its ``motions``, and the ``residual`` they leave where ``valid``."""

    motions: Array
    residual: Array
    valid: Array
    veil: Veil | None


def noise_between_edges(scene: Scene) -> Array:
    """An upper limit on each channel's noise, from the median of its finest detail."""
    out = scene.contrast.copy()
    for c, image in enumerate(scene.with_gaps()[1]):
        finest = np.abs(np.diff(np.diff(image, 2, axis=0), 2, axis=1))[
            scene.textured[c, 1:-1, 1:-1]
        ]
        if (finest := finest[~np.isnan(finest)]).size:
            out[c] = np.median(finest) / (6 * 0.6745)  # as it would be for white Gaussian noise
    return np.maximum(out, LEAST_NOISE * scene.contrast)


class Looks:
    """What the ``first`` images of a ``scene`` say of layers, whatever their motions."""

    def __init__(self, scene: Scene, noise: Array) -> None:
        self.scene, self.regions, seen = scene, Regions(scene.window), scene.seen_first
        self.noise = (noise**2).astype(np.float32)[:, None, None]
        image = scene.first.astype(np.float32)
        self._guided = Guided(self.regions, image, seen, REGION, scene.contrast)
        # The variance of a step of three pixels, from a mean root that ignores the edges of clouds.
        steps = (np.abs(image - np.roll(image, n, axis)) for n in (3, -3) for axis in (1, 2))
        roots = sum(np.sqrt(np.sqrt(step)) for step in steps) / 4
        self.texture = 2.7 * self.regions.ratio(roots * seen, seen, 2 * NEAR) ** 8
        limits = [
            np.percentile(a[b] if b.any() else 0, [0.5, 99.5])
            for a, b in zip(image, seen, strict=True)
        ]
        low, high = np.transpose(limits)[..., None, None]
        shade = np.clip((image - low) / (high - low + 1e-9) * SHADES, 0, SHADES - 1)
        self._shade = shade.astype(np.intp) + SHADES * np.arange(len(image))[:, None, None]

    def around(self, cost: Array) -> Array:
        """The mean ``cost`` around each value, mostly of values that look like it."""
        return CLOSEST * blurred(cost, CLOSE) + (1 - CLOSEST) * self._guided(cost)

    def surprise(self, shares: Array) -> Array:
        """The cost of each value's brightness, were it one of those that hold each of ``shares``.

        It only ever counts against: a common shade is no evidence that a layer's motion fits.
        """
        size, seen = SHADES * self.scene.channels, self.scene.seen_first
        counts = [np.bincount(self._shade.ravel(), (own * seen).ravel(), size) for own in shares]
        smooth = gaussian_filter1d(np.reshape(counts, (len(shares), -1, SHADES)), 1.5)
        whole = smooth.sum(axis=0) + 1e-3
        whole /= whole.sum(axis=1, keepdims=True)
        odds = (smooth / whole + 100) / (smooth.sum(axis=2, keepdims=True) + 100)
        costs = -np.log(np.minimum(odds, 1) + RAREST).astype(np.float32)
        return costs.reshape(len(shares), -1).take(self._shade, axis=1)


class Explanations:
    """By each of the ``tracks``, and by each two of the first ``mixing``, if they have veils.

    Attributes:
        members: The layers of each explanation. Those of one layer come first.
        valid: ``(n, k, h, w)``, like the next two: where the value has a match.
        power: The mean square of the residual close by.
        cost: Each value's own. Where it has no match, that is `unmatched`.
        strength: For layers ``(a, b)``, the share of ``b``'s veil that ``a``'s residual holds.
    """

    def __init__(self, looks: Looks, tracks: Sequence[Track], mixing: int) -> None:
        self.looks, self.tracks = looks, tracks
        self.members: list[tuple[int, ...]] = [(n,) for n in range(len(tracks))]
        self.strength: dict[tuple[int, int], Array] = {}
        found = [(track.residual, track.valid) for track in tracks]
        for a, b in combinations(range(mixing if tracks[0].veil else 0), 2):
            one, other = self._unveiled(a, b), self._unveiled(b, a)
            worse = looks.regions.pooled(np.abs(one[0]) - np.abs(other[0]), NEAR)
            is_better = looks.regions.spread(worse) < 0
            found.append(
                (np.where(is_better, one[0], other[0]), np.where(is_better, one[1], other[1]))
            )
            self.members.append((a, b))
        squares, self.valid = (np.array(each) for each in zip(*found, strict=True))
        del found
        squares *= squares
        power = blurred(squares * self.valid, CLOSE) / (blurred(self.valid, CLOSE) + 1e-6)
        is_matched = np.logical_or.reduce(self.valid)
        least = np.where(is_matched, power.min(axis=0, where=self.valid, initial=np.inf), 0)
        scale = blurred(np.sqrt(least), AROUND) / (blurred(is_matched, AROUND) + 1e-6)
        variance, self.power = scale**2 + looks.noise, power + 2 * looks.noise
        usual, lowest, highest = UNMATCHED
        self.unmatched = np.clip(
            usual + np.log(looks.texture / variance + 1e-9) / 2, lowest, highest
        )
        cost = np.minimum((FREEDOM + 1) / 2 * np.log1p(squares / (FREEDOM * variance)), MOST_COST)
        self.cost = np.where(self.valid, cost, self.unmatched)

    def _unveiled(self, a: int, b: int) -> tuple[Array, Array]:
        """Layer ``a``'s residual less its local regression on ``b``'s veil; and where it exists."""
        track, veil, regions = self.tracks[a], self.tracks[b].veil, self.looks.regions
        assert veil
        left, _, valid = veil.left_by(track.motions)
        valid &= track.valid
        own, other = track.residual * valid, left.astype(np.float32) * valid
        floor = 1e-3 * self.looks.scene.contrast[:, None, None].astype(np.float32) ** 2
        weighted = other / (blurred(own**2 + other**2, AROUND) + floor)  # one vote for each place
        slope = regions.pooled(weighted * own, WIDE) / (
            regions.pooled(weighted * other, WIDE) + 1e-3
        )
        self.strength[a, b] = strength = regions.spread(np.clip(slope, 0, 1)) * valid
        return track.residual - strength * other, valid
