"""Adapting the weight of each value to how the scene breaks the model.

*Slip*: where tracers are not conserved, residuals are smooth. Taken for white noise they count many
times over, and the motion bends to fit them. So a channel with smooth residuals gets, on ``first``,
the variance of the white noise that has their power at long waves. It is larger where they are, and
where contrast is, since sharp features are the ones that grow and decay.

*Outliers* lose their weight, and a change of *gain* between the images is taken out of ``first``.
"""

import numpy as np
from scipy import ndimage

from fastchill.arrays import Array
from fastchill.inference.probe import Probe
from fastchill.model.hessian import GaussNewton
from fastchill.model.parameters import Model
from fastchill.model.scene import Scene

LONG_WAVES = 1.4  # pixels: the Gaussian that keeps the waves at which slip is measured
NEIGHBOURHOOD = 5.0  # pixels: the Gaussian over which its size is averaged
RESIDUAL_POWER, CONTRAST_POWER = 1.25, 0.5  # of their local mean squares, in its variance
CALMEST = 0.05  # no place is trusted above this share of the mean variance
SMOOTH = 1.5  # long-wave power, over that of white noise, from which residuals count as slip
OUTLIER = 4.0  # standard deviations
GAIN_SHARE = 0.5  # of the long-wave residual, that a gain must explain to be believed
SMOOTH_AREA = 4 * np.pi * LONG_WAVES**2  # pixels per independent value at long waves


def _blurred(values: Array, width: float) -> Array:
    return np.asarray(ndimage.gaussian_filter(values, width, mode="constant", truncate=3.0))


def _local_share(squares: Array, used: Array) -> Array:
    """The mean of the ``used`` squares around each pixel, over their mean in the whole image."""
    shares = squares * used / max(squares[used].mean(), 1e-30)
    total, support = (_blurred(a.astype(np.float32), NEIGHBOURHOOD) for a in (shares, used))
    return (total + 1e-2) / (support + 1e-2) + CALMEST


class Reweighter:
    """Keeps the extra variance of each value of one scene.

    Attributes:
        slip: ``(k, h, w)``: the variance that stands for ``first``'s noise, if it is larger.
        slipping: ``(k,)``: the channels that have one.
        inliers: ``(2, k, h, w)``: 1 for ordinary values, and less for outliers.
    """

    def __init__(self, scene: Scene, model: Model) -> None:
        self._scene, self._model = scene, model
        self.slip = np.zeros((scene.channels, *scene.window), np.float32)
        self.slipping = np.zeros(scene.channels, bool)
        self.inliers = np.ones((2, *self.slip.shape), np.float32)

    def update(self, hessian: GaussNewton, residual: Array, probe: Probe) -> float:
        """Adapt to the MAP's ``residual`` ``(2, k, h, w)``; returns the largest relative change."""
        energy, changes = hessian.energy, [0.0]
        both = self._scene.seen_in_both(hessian.motion)
        for c, noise in enumerate(energy.parameters.noise):
            errors = residual[:, c].astype(np.float32)
            used = both[c] & (self.inliers[0, c] > 0.5)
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
        return float(np.mean(np.sqrt(self.slip.mean(axis=(1, 2))) / self._scene.contrast))

    def _fit_gain(self, c: int, error: Array, warped: Array, weight: Array) -> float:
        """Correct ``first`` and ``error`` if a gain and an offset explain most of its long waves."""
        level = np.average(warped, weights=weight)
        centred = warped - level
        offset = np.average(error, weights=weight)
        gain = np.sum(weight * error * centred) / max(np.sum(weight * centred**2), 1e-30)
        fitted = (offset + gain * centred).astype(np.float32)
        before, after = (
            np.sum(_blurred(np.sqrt(weight) * e, LONG_WAVES) ** 2) for e in (error, error - fitted)
        )
        if after >= (1 - GAIN_SHARE) * before:
            return 0.0
        # The clean image lies between its two sightings, so ``error`` is only part of their gap.
        reach = 1 + np.average(weight, weights=weight > 0)
        self._scene.relight(c, 1 + reach * gain, reach * (offset - gain * level))
        error -= fitted
        return 1.0

    def _fit_slip(
        self, c: int, error: Array, used: Array, hessian: GaussNewton, probe: Probe
    ) -> float:
        signs, left = ((a[0, c] * used).astype(np.float32) for a in (probe.signs, probe.left))
        long_signs = _blurred(signs, LONG_WAVES)
        freedom = max(np.sum(long_signs * _blurred(left, LONG_WAVES)), 0.05 * np.sum(long_signs**2))
        scaled = np.sqrt(hessian.energy.first_weight[c]) * error * used
        white = np.sum(scaled**2) / max(np.sum(signs * left), 1.0)
        smooth = np.sum(_blurred(scaled, LONG_WAVES) ** 2) / freedom
        # Chance must not start a channel slipping, nor make it flicker.
        chance = 0.0 if self.slipping[c] else 3 * np.sqrt(2 * SMOOTH_AREA / used.sum())
        was, self.slipping[c] = self.slipping[c], smooth > (SMOOTH + chance) * white
        if not self.slipping[c]:
            self.slip[c] = 0.0
            return float(was)
        steepness = np.sum(hessian.slopes[:, c] ** 2, axis=0, dtype=np.float32)
        pattern = _local_share(error**2, used)**RESIDUAL_POWER * _local_share(steepness, used)**CONTRAST_POWER
        level = np.sum(_blurred(error * used / np.sqrt(pattern), LONG_WAVES) ** 2) / freedom
        change = abs(np.log(level * pattern[used] / self.slip[c][used]).mean()) / 2 if was else 1.0
        self.slip[c] = level * pattern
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
            usual = max(np.median(squares[mask]) / 0.455, 1e-3)  # the median of a chi-square
            excess = squares * mask / (OUTLIER**2 * usual)
            self.inliers[stack, c] = np.where(
                excess > 1, 1 / (OUTLIER**2 * np.maximum(excess, 1)), 1
            )
        return float(10 * abs(self.inliers[:, c].mean() - before))
