"""The still background of a sequence, and the pointing errors that it reveals."""

import numpy as np
from scipy import ndimage

from fastchill.inference.conjugate_gradient import solve
from fastchill.inference.knot_fit import KnotFit
from fastchill.model.fbm import FbmFields
from fastchill.model.fourier import Multiplier, Plans
from fastchill.model.observations import pixel_contrast
from fastchill.model.scene import Scene
from fastchill.model.spline import Splines
from fastchill.model.terms.base import blurred
from fastchill.model.transfer import fill_gaps
from fastchill.support.types import Array

NEAR = 4.0  # pixels: the Gaussian over which the moving share is judged
SLOWEST = 0.15  # pixels per interval; slower texture cannot be told from the ground
LEAST_STILL = 0.1  # share of the texture below which the background is not worth taking out
TOLERANCE, MOST_ITERATIONS = 0.02, 12
LARGEST_JITTER = 0.5  # pixels


def detail(values: Array, used: Array) -> Array:
    """The ``used`` values, less their local mean."""
    return (values - blurred(values * used, NEAR) / (blurred(used, NEAR) + 1e-6)) * used


def moving_share(fit: KnotFit, still: Array | None) -> tuple[Array, Array]:
    """The share of the texture that moves: at each pixel ``(h, w)``, and in each channel.

    It is the regression of the change between frames on the change that the motion predicts, were
    all of the texture to move. ``still`` is the background that has been taken out, if any.
    """
    scene, planes, timeline = fit.scene, fit.misfit.planes, fit.scene.timeline
    sums = np.zeros((2, scene.own.stop, *scene.window), np.float32)
    for motion, channels in zip(fit.misfit.motions, timeline.channels(scene.channels), strict=True):
        change = scene.first[channels] - scene.second[channels]
        predicted, slopes = planes[5, channels] - scene.second[channels], planes[:2, channels]
        if still is not None:
            moved, own = Splines(len(still), scene.window, scene.grid).warp(still, motion)
            predicted, slopes = predicted + moved - scene.crop(still), slopes + own
        used = (fit.weight[channels] > 0) & scene.seen_second[channels]
        for c, contrast in enumerate(scene.contrast[scene.own]):
            a, b = detail(change[c], used[c]) / contrast, detail(predicted[c], used[c]) / contrast
            floor = SLOWEST**2 * (np.sum(slopes[:, c] ** 2, axis=0) / contrast**2 / 2 + 1e-2)
            sums[:, c] += a * b, b * b + floor * used[c]
    seen, expected = (blurred(plane, NEAR) for plane in sums.sum(axis=1))
    whole = sums[0].sum(axis=(1, 2)) / (sums[1].sum(axis=(1, 2)) + 1e-12)
    return np.clip(seen / (expected + 1e-12), 0, 1), np.clip(whole, 0, 1)


class Background:
    """Finds the still pattern of the ``scene``, and takes it out of every frame.

    Attributes:
        pattern: ``(k, H, W)``: what was last found.
        taken: The same, if it was taken out; or else ``None``.
    """

    def __init__(self, scene: Scene) -> None:
        self._scene, self.pattern = scene, np.zeros(0)
        self.taken: Array | None = None

    def refine(self, fit: KnotFit) -> bool:
        """Improve the background under the motion of ``fit``. Returns whether the scene changed."""
        scene, timeline = self._scene, self._scene.timeline
        self.find(fit)
        if self._still.max() < LEAST_STILL:
            return False
        step = self.pattern - (0.0 if self.taken is None else self.taken)
        self.taken, fit.persistence.learns = self.pattern, False  # it would only find its own echo
        shifts = self._pointing(fit)
        for stack, seen, later in (
            (scene.unlit, scene.seen_first, 0),
            (scene.second, scene.seen_second, 1),
        ):
            for start, c in zip(timeline.starts, timeline.channels(len(stack)), strict=True):
                whole, shift = stack[c] + scene.crop(self.pattern - step), shifts[start + later]
                if shift.any():
                    whole = ndimage.shift(
                        fill_gaps(whole, seen[c]), (0, *shift[::-1]), mode="nearest"
                    )
                stack[c] = (whole - scene.crop(self.pattern)) * seen[c]
        scene.first[...], scene.contrast = scene.unlit, pixel_contrast(*scene.with_gaps())
        return True

    def find(self, fit: KnotFit) -> None:
        """Set `pattern` to the still image that best explains the residuals of ``fit``."""
        scene, timeline, count = self._scene, self._scene.timeline, self._scene.own.stop
        self._still = still = np.maximum(1 - moving_share(fit, self.taken)[1], 1e-3)
        self._splines = splines = Splines(count, scene.window, scene.grid)
        motions, weights = fit.misfit.motions, timeline.by_pair(fit.weight)
        residuals = timeline.by_pair(fit.misfit.planes[4]).copy()
        if self.taken is None:
            seen = timeline.by_pair(scene.seen_second).sum(axis=0) + scene.seen_first[scene.own]
            total = timeline.by_pair(scene.second).sum(axis=0) + scene.first[scene.own]
            mean = fill_gaps(scene.embed(total / np.maximum(seen, 1)), scene.embed(seen > 0))
            pattern = still[:, None, None] * mean
        else:
            pattern = self.taken.copy()
            residuals += [self._left_by(pattern, motion) for motion in motions]
        scale, hurst = fit.parameters.scale[1 : count + 1], fit.parameters.hurst[1 : count + 1]
        if self.taken is None:
            self._scale = scale
        prior = FbmFields(Plans(pattern.shape), self._scale * np.sqrt(still), hurst, np.ones(count))

        def add_transpose(values: Array, out: Array) -> Array:
            for motion, pull in zip(motions, weights * values, strict=True):
                splines.add_adjoint(pull, motion, out)
                scene.crop(out)[...] -= pull
            return out

        def operator(change: Array, out: Array) -> None:
            prior.precision.apply(change, out)
            add_transpose(np.array([self._left_by(change, motion) for motion in motions]), out)

        rows, columns = (2 * np.pi * np.fft.rfftfreq(n) for n in scene.grid)
        speed = np.mean(scene.crop(motions[0]) ** 2)
        felt = np.minimum((rows[:, None] ** 2 + columns**2) * speed, 2.0)
        data = weights.sum(axis=0).mean(axis=(1, 2))[:, None, None] * felt
        inverse = Multiplier(Plans(pattern.shape), 1 / (prior.precision_at(rows, columns) + data))
        pull = add_transpose(residuals, np.zeros_like(pattern))
        solve(operator, inverse.apply, pull, pattern, TOLERANCE, MOST_ITERATIONS)
        self.pattern = pattern
        self._residuals = residuals - [self._left_by(pattern, motion) for motion in motions]

    def _left_by(self, pattern: Array, motion: Array) -> Array:
        """The residual that a still ``pattern`` leaves under ``motion``."""
        return self._splines.warp(pattern, motion)[0] - self._scene.crop(pattern)

    def _pointing(self, fit: KnotFit) -> Array:
        """The shifts ``(frames, 2)`` that put each frame's ground on that of ``first``."""
        timeline, size = self._scene.timeline, 2 * len(self._scene.timeline.times)
        here = self._splines.warp(self.pattern, 0 * fit.misfit.motion)[1]
        normal, pull = np.zeros((size, size)), np.zeros(size)
        each = timeline.starts, fit.misfit.motions, timeline.by_pair(fit.weight), self._residuals
        for start, motion, weight, residual in zip(*each, strict=True):
            design = np.concatenate([-here, self._splines.warp(self.pattern, motion)[1]]).reshape(
                4, -1
            )
            own, weighted = slice(2 * start, 2 * start + 4), design * weight.ravel()
            normal[own, own] += weighted @ design.T
            pull[own] += weighted @ residual.ravel()
        # Their size is learned too, and only what is well beyond chance counts.
        loose = np.linalg.inv(normal + np.eye(size) / LARGEST_JITTER**2)
        centred = np.eye(size) - np.tile(np.eye(2), (size // 2,) * 2) / (size // 2)
        variance = np.mean((centred @ loose @ pull) ** 2) - 4 * np.trace(centred @ loose) / size
        if variance <= 0:
            return np.zeros((size // 2, 2))
        shifts = np.linalg.solve(normal + np.eye(size) / variance, pull).reshape(-1, 2)
        return np.clip(shifts - shifts[timeline.starts[0]], -LARGEST_JITTER, LARGEST_JITTER)
