"""Slip: where tracers are not conserved, residuals are smooth.

Taken for white noise they count many times over, and the motion bends to fit them. So a channel
with smooth residuals gets, on ``first``, the variance of the white noise that has their power at
long waves. It is larger where they are, and where contrast is, since sharp features are the ones
that grow and decay.
"""

import numpy as np

from fastchill.model.scene import Scene
from fastchill.model.terms.base import LONG_WAVES, SMOOTH_AREA, Fit, Term, Trust, blurred
from fastchill.support.types import Array

NEIGHBOURHOOD = 5.0  # pixels: the Gaussian over which its size is averaged
RESIDUAL_POWER = 1.125  # above 1, as the fit hides part of a large residual in the motion
CALMEST = 0.05  # no place is trusted above this share of the mean variance
SMOOTH = 1.5  # long-wave power, over that of white noise, from which residuals count as slip
MOST_SQUEEZE = 0.15  # rms change of area; a motion that needs more is imitating growth and decay
MOST_CAUTION = 100.0


def _local_share(squares: Array, used: Array, usual: float) -> Array:
    """The mean of the ``used`` squares around each pixel, over their ``usual`` root squared."""
    shares = squares * used / max(usual, 1e-12) ** 2
    total, support = (blurred(a, NEIGHBOURHOOD) for a in (shares, used))
    return (total + 1e-2) / (support + 1e-2)


def _pattern(residual_share: Array | int, slope_share: Array | int) -> Array:
    return (residual_share + CALMEST) ** RESIDUAL_POWER * np.sqrt(slope_share + CALMEST)


def pooled_law(laws: Array) -> Array:
    """The slip law of a scene, from those ``(n, 3)`` of equal parts of it."""
    levels, residuals, slopes = (laws**2).T
    if 2 * np.count_nonzero(levels) < len(levels):
        return np.zeros(3)
    shares = residuals / residuals.mean(), slopes / slopes.mean()
    return np.sqrt(
        [np.mean(levels * _pattern(1, 1) / _pattern(*shares)), residuals.mean(), slopes.mean()]
    )


def _freedom_if_smooth(scaled: Array, used: Array, signs: Array, left: Array, was: bool) -> float:
    """The long-wave power of white ``scaled`` residuals; or 0 if they are white indeed."""
    signs, left = ((values * used).astype(np.float32) for values in (signs, left))
    long_signs = blurred(signs, LONG_WAVES)
    freedom = max(np.sum(long_signs * blurred(left, LONG_WAVES)), 0.05 * np.sum(long_signs**2))
    white = np.sum(scaled**2) / max(np.sum(signs * left), 1.0)
    long_waves = np.sum(blurred(scaled, LONG_WAVES) ** 2) / freedom
    # Chance must not start a channel slipping, nor make it flicker.
    chance = 0.0 if was else 3 * np.sqrt(2 * SMOOTH_AREA / used.sum())
    return float(freedom) if long_waves > (SMOOTH + chance) * white else 0.0


def _squeeze(motion: Array, tracked: Array) -> float:
    """The rms relative change of area where the motion is ``tracked``."""
    (xy, xx), (yy, yx) = (np.gradient(component.astype(np.float32)) for component in motion)
    change = (1 + xx) * (1 + yy) - xy * yx - 1
    return float(np.sqrt(np.sum(change**2, where=tracked) / max(tracked.sum(), 1)))


class Slip(Term):
    """Learns each channel's `Trust.law`, unless it is given, and the variance that follows."""

    def __init__(self, scene: Scene, trust: Trust) -> None:
        super().__init__(scene, trust)
        self._is_free, self._caution = np.isnan(trust.law[:, 0]), 1.0
        self.learns = bool(self._is_free.any())
        trust.law[self._is_free] = 0.0
        trust.slipping[:] = trust.law[:, 0] > 0

    def variance(self, variance: Array, anchor: Array) -> Array:
        return np.maximum(self.trust.slip, variance)

    def survey(self, motion: Array, tracked: Array) -> None:
        if self.learns and self.trust.slipping.any():
            step = np.clip(_squeeze(motion, tracked) / MOST_SQUEEZE, 0.5, 2.0) ** 2
            self._caution = float(np.clip(self._caution * step, 1.0, MOST_CAUTION))

    def update(self, fit: Fit, c: int, used: Array) -> float:
        error = fit.errors[0, c].astype(np.float32)
        slip, law = self.trust.slip[c], self.trust.law[c]
        steepness = (fit.slopes[0, c] ** 2 + fit.slopes[1, c] ** 2).astype(np.float32)
        was, freedom = bool(slip.any()), 0.0
        if self._is_free[c] and fit.probe:
            freedom = _freedom_if_smooth(
                np.sqrt(fit.weight[c]) * error * used, used, fit.probe[0][c], fit.probe[1][c], was
            )
            sizes = np.sqrt(np.mean(error[used] ** 2)), np.sqrt(steepness[used].mean())
            law[:] = bool(freedom), *sizes
            self.trust.slipping[c] = bool(freedom)
        if not law[0]:
            slip[...] = 0.0
            return float(was)
        pattern = _pattern(
            _local_share(error**2, used, law[1]), _local_share(steepness, used, law[2])
        )
        if freedom:
            power = np.sum(blurred(error * used / np.sqrt(pattern), LONG_WAVES) ** 2)
            law[0] = np.sqrt(self._caution * power / freedom)
        fresh = law[0] ** 2 * pattern
        change = abs(np.log(fresh[used] / slip[used]).mean()) / 2 if was else 1.0
        slip[...] = fresh
        return float(change)
