"""Doubt that the posterior's curvature cannot show, because the model itself fails there.

All kinds are zero where the images fit to within their noise.
"""

import numpy as np
from scipy.fft import irfft2, rfft2

from fastchill.model.knots import between
from fastchill.model.parameters import Parameters
from fastchill.model.scene import Scene
from fastchill.model.statistics import BEST_OF_MANY, belief, blurred
from fastchill.support.types import Array

CLOSE, BROAD = 3.0, 8.0  # pixels: Gaussians over which the fit and the usual strain are judged
REACH = 4.5  # pixels by which a feature of the motion may be misplaced
MISFIT = (2.0, 8.0)  # times the noise's variance, over which a fit passes from good to bad
LEAST_NOISE = 0.05  # of the step between neighbours: what interpolation alone can leave
TILE, LONGEST_LAG = 64, 8  # pixels
SLOW = (1.5, 3.0)  # pixels, over which the ground becomes distinct from what moves over it
EVEN = 0.2  # share of the correlation from which either layer may be the one that was tracked


def doubts(
    scene: Scene, parameters: Parameters, motion: Array, warped: Array, used: Array
) -> Array:
    """Errors ``(3, 2, h, w)`` that the ``motion`` may have, each times a standard normal number.

    ``warped`` is the image that it brings onto ``first``, whose ``used`` values count.
    """
    own, used = scene.own, used[scene.own]
    noise, warped = np.maximum(parameters.noise, LEAST_NOISE * scene.contrast)[own], warped[own]
    bad = badness(warped - scene.first[own], used, noise)
    slips = bool(np.any(scene.timeline.by_pair(parameters.slip_law[:, 0] > 0).mean(axis=0) > 0.5))
    out = np.empty((3, 2, *scene.window), np.float32)
    out[:2] = _misplacement(motion, np.sqrt(bad), slips)
    pulls, centres = _second_layer(scene.first[own], warped, used)
    out[2] = between(pulls, centres, scene.window, order=2)
    return out


def slower_cloud(motion: Array, moving_share: Array) -> Array:
    """The error ``(2, h, w)`` of a ``motion`` if the background that was taken out is no ground.

    Cloud at several slow speeds passes for a still part and a faster one. The whole texture then
    moves by the ``moving_share`` of what was found.
    """
    return np.asarray(motion * (1 - moving_share) * np.interp(np.hypot(*motion), SLOW, (1, 0)))


def badness(residual: Array, used: Array, noise: Array) -> Array:
    """``(h, w)``: 0 where the ``residual`` is only the two images' ``noise``, and up to 1."""
    squares = np.sum(used * residual**2 / (2 * noise[:, None, None] ** 2), axis=0)
    share = blurred(squares, CLOSE) / (blurred(used.sum(axis=0), CLOSE) + 1e-2)
    return np.clip((share - MISFIT[0]) / (MISFIT[1] - MISFIT[0]), 0.0, 1.0)


def _misplacement(motion: Array, bad: Array, slips: bool) -> Array:
    """How the motion changes over `REACH` pixels along rows and along columns: ``(2, 2, h, w)``.

    A smooth prior spreads a shear line, and bends the motion around a growing cell. Where the fit
    is ``bad``, the right vector may be that of a place nearby. Strain that is even over `BROAD`
    pixels is no sign of that, but for divergence, which imitates growth where the scene ``slips``.
    """
    strain = np.array(np.gradient(motion.astype(np.float32), axis=(1, 2)))
    support = blurred(np.ones(motion.shape[1:]), BROAD)
    even = np.array([[blurred(plane, BROAD) / support for plane in axis] for axis in strain])
    spreading = (even[1, 0] + even[0, 1]) / 2 * (1.0 if slips else bad)
    strain -= even
    strain *= bad
    spreading *= BROAD / REACH
    strain[1, 0] += spreading
    strain[0, 1] += spreading
    return REACH * strain


def _tiles(values: Array, shape: tuple[int, ...]) -> tuple[Array, list[Array]]:
    """``(rows, columns, *shape)`` tiles that cover ``values``, and their centres."""
    starts = [
        np.linspace(0, size - side, -(-size // side)).astype(int)
        for size, side in zip(values.shape, shape, strict=True)
    ]
    tiles = np.lib.stride_tricks.sliding_window_view(values, shape)[np.ix_(*starts)]
    return tiles, [start + (side - 1) / 2 for start, side in zip(starts, shape, strict=True)]


def _second_layer(first: Array, warped: Array, used: Array) -> tuple[Array, list[Array]]:
    """In each tile, how far another layer may pull the motion; and the tiles' centres.

    If one pattern moves, ``first`` correlates with the ``warped`` image alike at opposite lags,
    whatever else changes. Clutter, the ground or a second deck of cloud adds a peak on one side.
    """
    shape = tuple(min(TILE, size) for size in first.shape[1:])
    odd = chance = power = np.zeros(())
    for a, b, seen in zip(first, warped, used, strict=True):
        a, b = (_detail(values, seen) for values in (a + b, a - b))
        # Each place gets one vote, or a few bright echoes would hide all else.
        scale = blurred(a * a + b * b, 2.0)
        scale = (scale + 0.1 * scale.mean() + 1e-20) ** -0.5
        (total, centres), (difference, _) = _tiles(a * scale, shape), _tiles(b * scale, shape)
        own, other = rfft2(total), rfft2(difference)
        odd = odd + irfft2(1j * (own.conj() * other).imag, shape)
        chance = chance + irfft2(np.abs(own * other) ** 2, shape)[..., 0, 0] / np.prod(shape) / 2
        power = power + np.sum(total**2 + difference**2, axis=(2, 3))
    lags = np.array(np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in shape[::-1]))).reshape(2, -1)
    near = np.flatnonzero(np.hypot(*lags) <= LONGEST_LAG)
    odd = odd.reshape(*power.shape, -1)[..., near]
    peak, lag = odd.max(axis=-1), lags[:, near[odd.argmax(axis=-1)]]
    share, score = 2 * peak / (power + 1e-20), peak / np.sqrt(np.abs(chance) + 1e-20)
    return belief(score - BEST_OF_MANY) * np.minimum(share / EVEN, 1.0) * lag, centres


def _detail(values: Array, seen: Array) -> Array:
    values = values * seen
    fine, broad = (blurred(values, w) / (blurred(seen, w) + 1e-6) for w in (0.7, 2.0))
    return np.asarray((fine - broad) * seen, np.float32)
