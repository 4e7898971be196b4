"""Adapting the weight of each value to how the scene breaks the model.

*Slip*: where tracers are not conserved, residuals are smooth. Taken for white noise they count many
times over, and the motion bends to fit them. So a channel with smooth residuals gets, on ``first``,
the variance of the white noise that has their power at long waves. It is larger where they are, and
where contrast is, since sharp features are the ones that grow and decay.

*Outliers* lose their weight, and a change of *gain* between the images is taken out of ``first``.
"""

from typing import Any

import numpy as np

from fastchill.arrays import Array
from fastchill.inference.probe import Probe
from fastchill.kernels.fields import smooth
from fastchill.model.hessian import GaussNewton
from fastchill.model.parameters import Model
from fastchill.model.scene import Scene

LONG_WAVES = 1.4  # pixels: the Gaussian that keeps the waves at which slip is measured
NEIGHBOURHOOD = 5.0  # pixels: the Gaussian over which its size is averaged
RESIDUAL_POWER = 1.125  # above 1, as the fit hides part of a large residual in the motion
CALMEST = 0.05  # no place is trusted above this share of the mean variance
SMOOTH = 1.5  # long-wave power, over that of white noise, from which residuals count as slip
OUTLIER = 4.0  # standard deviations
MOST_SQUEEZE = 0.15  # rms change of area; a motion that needs more is imitating growth and decay
COMPANY = 2.0  # pixels: an outlier must stand out from the residuals this near, too
FLAT = 1e-3  # of the rms difference between neighbours
GAIN_SHARE = 0.5  # of the long-wave residual, that a gain must explain to be believed
MOST_GAIN, MOST_CAUTION = 3.0, 100.0
GAIN_REST = 0.02
SMOOTH_AREA = 4 * np.pi * LONG_WAVES**2  # pixels per independent value at long waves


def _blurred(values: Array, width: float) -> Array:
    reach = round(3 * width)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    out = np.empty(values.shape, np.float32)
    smooth(np.ascontiguousarray(values, np.float32), (taps / taps.sum()).astype(np.float32), out)
    return out


def _local_share(squares: Array, used: Array, usual: float) -> Array:
    """The mean of the ``used`` squares around each pixel, over their ``usual`` root squared."""
    shares = squares * used / max(usual, 1e-12) ** 2
    total, support = (_blurred(a, NEIGHBOURHOOD) for a in (shares, used))
    return (total + 1e-2) / (support + 1e-2)


def _pattern(residual_share: Any, slope_share: Any) -> Any:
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
    long_signs = _blurred(signs, LONG_WAVES)
    freedom = max(np.sum(long_signs * _blurred(left, LONG_WAVES)), 0.05 * np.sum(long_signs**2))
    white = np.sum(scaled**2) / max(np.sum(signs * left), 1.0)
    long_waves = np.sum(_blurred(scaled, LONG_WAVES) ** 2) / freedom
    # Chance must not start a channel slipping, nor make it flicker.
    chance = 0.0 if was else 3 * np.sqrt(2 * SMOOTH_AREA / used.sum())
    return float(freedom) if long_waves > (SMOOTH + chance) * white else 0.0


def _squeeze(motion: Array, tracked: Array) -> float:
    """The rms relative change of area where the motion is ``tracked``."""
    (xy, xx), (yy, yx) = (np.gradient(component.astype(np.float32)) for component in motion)
    change = (1 + xx) * (1 + yy) - xy * yx - 1
    return float(np.sqrt(np.sum(change**2, where=tracked) / max(tracked.sum(), 1)))


class Reweighter:
    """Keeps the extra variance of each value of one scene.

    Attributes:
        slip: ``(k, h, w)``: the variance that stands for ``first``'s noise, if it is larger.
        law: ``(k, 3)``: each channel's `Model.slip_law`; what ``given`` leaves unset is learned.
        inliers: ``(2, k, h, w)``: 1 for ordinary values, and less for outliers.
    """

    def __init__(self, scene: Scene, model: Model, given: Array) -> None:
        self._scene, self._model = scene, model
        self._is_free = np.isnan(given[:, 0]) & model.slip
        self.law = np.where(self._is_free[:, None], 0.0, given)
        self.slip = np.zeros((scene.channels, *scene.window), np.float32)
        self.inliers = np.ones((2, *self.slip.shape), np.float32)
        self._caution, self._gain = 1.0, np.ones(scene.channels)
        # Flat parts, such as dry land under a radar, match under any motion and so tell nothing.
        pair = np.stack([scene.first, scene.second])
        steps = [np.abs(np.diff(pair, axis=a, append=pair.take([-2], a))) for a in (2, 3)]
        self._textured = np.any(steps[0] + steps[1] > FLAT * scene.contrast[:, None, None], axis=0)

    @property
    def learns(self) -> bool:
        """Whether `update` needs a solved probe."""
        return bool(self._is_free.any())

    @property
    def slipping(self) -> Array:
        """Which channels have a slip."""
        return (self.law[:, 0] > 0) & self._model.slip

    def update(self, hessian: GaussNewton, residual: Array, probe: Probe) -> float:
        """Adapt to the MAP's ``residual`` ``(2, k, h, w)``; returns the largest relative change."""
        energy, changes = hessian.energy, [0.0]
        if not (self._model.slip or self._model.robust):
            return 0.0
        both = self._scene.seen_in_both(hessian.motion)
        if self.learns and self.slipping.any():
            squeeze = _squeeze(
                self._scene.crop(hessian.motion), np.any(both & self._textured, axis=0)
            )
            step = np.clip(squeeze / MOST_SQUEEZE, 0.5, 2.0) ** 2
            self._caution = float(np.clip(self._caution * step, 1.0, MOST_CAUTION))
        for c, noise in enumerate(energy.parameters.noise):
            errors = residual[:, c].astype(np.float32)
            used = both[c] & self._textured[c] & (self.inliers[0, c] > 0.5)
            used &= energy.first_weight[c] > 0
            if used.sum() < 2 * SMOOTH_AREA:
                continue
            weights = energy.weights[:, c]
            if self._model.robust:
                changes.append(self._fit_gain(c, errors[0], hessian.warped[c], weights[0] * used))
            if self._model.slip:
                changes.append(self._fit_slip(c, errors[0], used, hessian, probe))
            if self._model.robust:
                changes.append(self._find_outliers(c, errors, both[c], noise))
        return max(changes)

    def slip_in_pixels(self) -> float:
        """The shift that would leave residuals as large as the slip: a mean over the channels."""
        return float(np.mean(np.sqrt(self.slip).mean(axis=(1, 2)) / self._scene.contrast))

    def _fit_gain(self, c: int, error: Array, warped: Array, weight: Array) -> float:
        """Correct ``first`` and ``error`` if a gain and an offset explain its long waves."""
        level = np.average(warped, weights=weight)
        centred = warped - level
        offset = np.average(error, weights=weight)
        gain = np.sum(weight * error * centred) / max(np.sum(weight * centred**2), 1e-30)
        fitted = (offset + gain * centred).astype(np.float32)
        before, after = (
            np.sum(_blurred(np.sqrt(weight) * e, LONG_WAVES) ** 2) for e in (error, error - fitted)
        )
        # Once a gain is believed, what is left of it goes too; but slip can imitate that rest.
        is_refining = self._gain[c] != 1 and not self.slipping[c]
        if after >= (1 - (GAIN_REST if is_refining else GAIN_SHARE)) * before:
            return 0.0
        # The clean image lies between its two sightings, so ``error`` is only part of their gap.
        reach = 1 + np.average(weight, weights=weight > 0)
        if not 1 / MOST_GAIN < self._gain[c] * (1 + reach * gain) < MOST_GAIN:
            return 0.0  # images that do not match would be relit until nothing is left of them
        self._gain[c] *= 1 + reach * gain
        self._scene.relight(c, 1 + reach * gain, reach * (offset - gain * level))
        error -= fitted
        return 1.0

    def _fit_slip(
        self, c: int, error: Array, used: Array, hessian: GaussNewton, probe: Probe
    ) -> float:
        was, law = bool(self.slip[c].any()), self.law[c]
        steepness = (hessian.slopes[0, c] ** 2 + hessian.slopes[1, c] ** 2).astype(np.float32)
        freedom = 0.0
        if self._is_free[c]:
            scaled = np.sqrt(hessian.energy.first_weight[c]) * error * used
            freedom = _freedom_if_smooth(scaled, used, probe.signs[0, c], probe.left[0, c], was)
            law[:] = (
                bool(freedom),
                np.sqrt(np.mean(error[used] ** 2)),
                np.sqrt(steepness[used].mean()),
            )
        if not law[0]:
            self.slip[c] = 0.0
            return float(was)
        pattern = _pattern(
            _local_share(error**2, used, law[1]), _local_share(steepness, used, law[2])
        )
        if freedom:
            power = np.sum(_blurred(error * used / np.sqrt(pattern), LONG_WAVES) ** 2)
            law[0] = np.sqrt(self._caution * power / freedom)
        fresh = law[0] ** 2 * pattern
        change = abs(np.log(fresh[used] / self.slip[c][used]).mean()) / 2 if was else 1.0
        self.slip[c] = fresh
        return float(change)

    def _find_outliers(self, c: int, errors: Array, both: Array, noise: float) -> float:
        """Weigh down, as the inverse square, values far beyond the others of their image."""
        before = self.inliers[:, c].mean()
        seen = (both, self._scene.seen_second[c])
        for stack, (error, mask) in enumerate(zip(errors, seen, strict=True)):
            if stack and self.slipping[c]:  # the image follows it too closely to tell
                self.inliers[1, c] = 1.0
                continue
            squares = error**2 / np.maximum(self.slip[c], noise**2)
            # The median and the mean fourth root of a chi-square both ignore a few wild values.
            typical = np.median(squares[mask & self._textured[c]]) / 0.455
            nearby = np.square(_blurred(mask * np.sqrt(np.sqrt(squares)), COMPANY) / 0.822) ** 2
            usual = np.maximum(nearby, max(typical, 1e-3))
            excess = squares * mask / (OUTLIER**2 * usual)
            self.inliers[stack, c] = np.where(
                excess > 1, 1 / (OUTLIER**2 * np.maximum(excess, 1)), 1
            )
        return float(10 * abs(self.inliers[:, c].mean() - before))
