"""Slip: where tracers are not conserved, residuals are smooth.

Taken for white noise they count many times over, and the motion bends to fit them. So a channel
with smooth residuals gets, on ``first``, the variance of the white noise that has their power at
long waves. It is larger where they are, and where contrast is, since sharp features are the ones
that grow and decay.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from fastchill.model.scene import Scene
from fastchill.model.statistics import LONG_WAVES, SMOOTH_AREA, blurred, chance_power
from fastchill.model.terms.base import Fit, Problem, Terms, Trust, Weighing
from fastchill.support.types import Array

NEIGHBOURHOOD = 5.0  # grains: the Gaussian over which its size is averaged
RESIDUAL_POWER = 1.125  # above 1, as the fit hides part of a large residual in the motion
CALMEST = 0.05  # no place is trusted above this share of the mean variance
SMOOTH = 1.5  # long-wave power, over that of white noise, from which residuals count as slip
MOST_SQUEEZE = 0.15  # rms change of area; a motion that needs more is imitating growth and decay
MOST_STOPS = 3  # a slip that keeps coming back stays
MOST_CAUTION = 100.0


def _local_share(squares: Array, used: Array, usual: float, width: float) -> Array:
    """The mean of the ``used`` squares around each pixel, over their ``usual`` root squared."""
    shares = squares * used / max(usual, 1e-12) ** 2
    total, support = (blurred(a, width) for a in (shares, used))
    return (total + 1e-2) / (support + 1e-2)


def _pattern(residual_share: Array | int, slope_share: Array | int) -> Array:
    return (residual_share + CALMEST) ** RESIDUAL_POWER * np.sqrt(slope_share + CALMEST)


def pooled_law(laws: Array) -> Array:
    """The slip law of a scene, from those ``(n, 3)`` of equal parts of it."""
    levels, residuals, slopes = (laws**2).T
    if 2 * np.count_nonzero(levels) < len(levels):
        return np.zeros(3)
    shares = residuals / residuals.mean(), slopes / slopes.mean()
    level = np.mean(levels * _pattern(1, 1) / _pattern(*shares))
    return np.sqrt([level, residuals.mean(), slopes.mean()])


def _freedom_if_smooth(
    scaled: Array, used: Array, signs: Array, left: Array, was: bool, smooth: float, grain: float
) -> float:
    """The long-wave power of white ``scaled`` residuals; or 0 if they are white indeed."""
    signs, left = ((values * used).astype(np.float32) for values in (signs, left))
    width = grain * LONG_WAVES
    long_signs = blurred(signs, width)
    freedom = max(np.sum(long_signs * blurred(left, width)), 0.05 * np.sum(long_signs**2))
    white = np.sum(scaled**2) / max(np.sum(signs * left), 1.0)
    long_waves = np.sum(blurred(scaled, width) ** 2) / freedom
    # Chance must not start a channel slipping, nor make it flicker.
    chance = 0.0 if was or not smooth else chance_power(used.sum() / SMOOTH_AREA / grain**2) - 1
    return float(freedom) if long_waves > (smooth + chance) * white else 0.0


def _squeeze(motion: Array, tracked: Array) -> float:
    """The rms relative change of area where the motion is ``tracked``."""
    (xy, xx), (yy, yx) = (np.gradient(component.astype(np.float32)) for component in motion)
    change = (1 + xx) * (1 + yy) - xy * yx - 1
    return float(np.sqrt(np.sum(change**2, where=tracked) / max(tracked.sum(), 1)))


@dataclass(frozen=True)
class Slip(Weighing):
    """Learns each channel's law, unless it is given, and the variance that follows."""

    law: Array  # (k, 3), as `Model.slip_law`
    variance: Array  # (k, h, w): it stands for the noise of ``first``, if it is larger
    caution: float = 1.0
    stops: int = 0  # the rounds in which a channel has stopped slipping
    neighbourhoods: ClassVar = (NEIGHBOURHOOD, NEIGHBOURHOOD)  # of the residuals, and of the slopes
    smooth: ClassVar = SMOOTH

    @classmethod
    def start(cls, problem: Problem) -> Self:
        law, is_on = problem.given.slip_law, problem.model.slip
        none = np.broadcast_to(np.float32(0), problem.scene.first.shape)
        start = np.nan_to_num(law) if is_on else np.full(law.shape, np.nan)
        return cls(start, none, is_on=is_on, needs_probe=bool(np.isnan(law).any()))

    @property
    def slipping(self) -> Array:
        """Which channels have a slip."""
        return self.law[:, 0] > 0

    @property
    def size(self) -> Array:
        """Each channel's mean standard deviation."""
        return np.asarray(np.sqrt(self.variance).mean(axis=(1, 2)))

    def weighed(self, trust: Trust, scene: Scene, motion: Array) -> Trust:
        return trust._replace(variance=np.maximum(self.variance, trust.variance))

    def learned(self, fit: Fit, terms: Terms) -> tuple[Self, float]:
        scene, caution = fit.problem.scene, self.caution
        if self.needs_probe and self.slipping.any():
            tracked = np.logical_or.reduce(fit.both & scene.textured)
            squeeze = _squeeze(scene.crop(fit.match.motions[0]), tracked)
            step = np.clip(squeeze / MOST_SQUEEZE, 0.5, 2.0)
            caution = float(np.clip(caution * step**2, 1.0, MOST_CAUTION))
        law, variance, changes = self.law.copy(), self.variance.copy(), [0.0]
        for c, used in fit.used.items():
            law[c], variance[c] = self._of_channel(fit, c, caution)
            if (was := self.variance[c].any()) and law[c, 0]:
                changes.append(abs(np.log(variance[c][used] / self.variance[c][used]).mean()) / 2)
            else:
                changes.append(was or law[c, 0] > 0)
        stops = self.stops + bool(np.any(self.slipping & (law[:, 0] == 0)))
        return replace(self, law=law, variance=variance, caution=caution, stops=stops), float(
            max(changes)
        )

    def _of_channel(self, fit: Fit, c: int, caution: float) -> tuple[Array, Array | float]:
        used, grain = fit.used[c], fit.problem.scene.grain[c]
        error, (dx, dy) = fit.errors[0][c].astype(np.float32), fit.match.gradient[:, c]
        steepness, law, freedom = (dx**2 + dy**2).astype(np.float32), self.law[c].copy(), 0.0
        if fit.probe and np.isnan(fit.problem.given.slip_law[c, 0]):
            scaled, (signs, left) = np.sqrt(fit.weight[c]) * error * used, fit.probe
            smooth = 0.0 if self.slipping[c] and self.stops >= MOST_STOPS else self.smooth
            freedom = _freedom_if_smooth(
                scaled, used, signs[0, c], left[0, c], self.slipping[c], smooth, grain
            )
            law[:] = freedom, np.sqrt(np.mean(error[used] ** 2)), np.sqrt(steepness[used].mean())
        if not law[0]:
            return law, 0.0
        each = (error**2, steepness), (used, used), law[1:], np.multiply(self.neighbourhoods, grain)
        pattern = _pattern(*map(_local_share, *each))
        if freedom:
            law[0] = np.sqrt(caution * self._level(fit, c, used / np.sqrt(pattern), freedom))
        return law, law[0] ** 2 * pattern

    def _level(self, fit: Fit, c: int, scale: Array, freedom: float) -> float:
        """The variance of white noise that stands for channel ``c``'s errors times ``scale``."""
        width = LONG_WAVES * fit.problem.scene.grain[c]
        return float(np.sum(blurred(fit.errors[0][c] * scale, width) ** 2) / freedom)
