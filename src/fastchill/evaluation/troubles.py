"""Simulated pairs with change that is not motion. Their truth is NaN where it does not count.

Each kind draws its own direction, edge, sign or value from the seed.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from fastchill.evaluation.simulation import Case, advect
from fastchill.support.types import Array

MARGIN, NOISE = 12, 0.02
Pair = tuple[Array, Array]  # both images ``(2, h, w)``, and the motion


class _Stage:
    """A square scene of ``size``, with room around it for the pattern to come from."""

    def __init__(self, size: int, seed: int) -> None:
        self.size, self.random = size, np.random.default_rng(seed)
        self.rows, self.columns = np.indices((size + 2 * MARGIN,) * 2) - MARGIN
        self.angle = self.random.uniform(0, 2 * np.pi)

    def texture(self, width: float = 2.0) -> Array:
        noise = self.random.standard_normal((2, *self.rows.shape))
        fine, broad = map(ndimage.gaussian_filter, noise, (0.75 * width, 3 * width))
        return np.asarray(0.8 * fine / fine.std() + 0.6 * broad / broad.std())

    def along(self, angle: float) -> Array:
        """Pixels from the centre in that direction."""
        half = (self.size - 1) / 2
        return np.asarray(
            np.cos(angle) * (self.columns - half) + np.sin(angle) * (self.rows - half)
        )

    def flow(self, drift: float = 2.7, swirl: float = 0.5) -> Array:
        turn, angle = 2 * np.pi / self.size, self.random.uniform(0, 2 * np.pi)
        waves = np.array([np.sin(turn * self.rows), np.cos(turn * self.columns)])
        return swirl * waves + drift * np.array([np.cos(angle), np.sin(angle)])[:, None, None]

    def seen(self, fields: Array) -> Array:
        return fields[..., MARGIN:-MARGIN, MARGIN:-MARGIN].copy()

    def pair(self, image: Array, motion: Array, noise: float = NOISE) -> Pair:
        images = self.seen(np.array([advect(image[None], motion, "nearest")[0], image]))
        return images + noise * self.random.standard_normal(images.shape), self.seen(motion)

    def either(self) -> float:
        return float(self.random.choice([-1, 1]))


def _clean(stage: _Stage) -> Pair:
    return stage.pair(stage.texture(), stage.flow())


def _warming(stage: _Stage) -> Pair:
    ramp = 2.5 * stage.along(stage.angle) / stage.size
    images, motion = stage.pair(ramp + 0.1 * stage.texture(), stage.flow(0.0, 2.0))
    images[1] += 0.5 * stage.either()
    return images, motion


def _gain(stage: _Stage) -> Pair:
    images, motion = stage.pair(5 + stage.texture(), stage.flow())
    images[1] *= 1.3 ** stage.either()
    return images, motion


def _sunrise(stage: _Stage) -> Pair:
    images, motion = stage.pair(5 + stage.texture(), stage.flow())
    images[1] *= 1.2 + 0.3 * stage.seen(stage.along(stage.angle)) / stage.size
    return images, motion


def _no_data(stage: _Stage, images: Array, motion: Array, hidden: Array) -> Pair:
    hidden = np.broadcast_to(hidden, images.shape)
    value = stage.random.choice([0.0, -999.0, 255.0])
    return np.where(hidden, value, images + 5), np.where(hidden[0], np.nan, motion)


def _dropped_lines(stage: _Stage) -> Pair:
    starts = stage.random.random((2, stage.size, 1)) < 0.05
    lost = starts | np.roll(starts, 1, axis=1)
    return _no_data(stage, *_clean(stage), lost if stage.either() > 0 else lost.swapaxes(1, 2))


def _radar_rim(stage: _Stage) -> Pair:
    distance = stage.seen(np.hypot(stage.along(0), stage.along(np.pi / 2)))
    return _no_data(stage, *_clean(stage), distance > 0.46 * stage.size)


def _swath_edge(stage: _Stage) -> Pair:
    limits = stage.size * stage.random.uniform(0.2, 0.3, (2, 1, 1))
    return _no_data(stage, *_clean(stage), stage.seen(stage.along(stage.angle)) > limits)


def _striping(stage: _Stage) -> Pair:
    images, motion = _clean(stage)
    stripes = 0.5 * stage.random.standard_normal((stage.size, 1))
    return images + (stripes if stage.either() > 0 else stripes.T), motion


def _clutter(stage: _Stage) -> Pair:
    images, motion = _clean(stage)
    echoes = ndimage.gaussian_filter(1.0 * (stage.random.random(images.shape[1:]) < 0.01), 1.0)
    return images + 35 * echoes, motion


def _bands(stage: _Stage) -> Pair:
    profile = ndimage.gaussian_filter(stage.random.standard_normal(4 * len(stage.rows)), 2.5)
    places = [stage.along(stage.angle) + len(profile) / 2]
    bands = ndimage.map_coordinates(profile / profile.std(), places, order=3)
    return stage.pair(bands, stage.flow(swirl=0.0))


def _shear(stage: _Stage) -> Pair:
    direction = np.array([-np.sin(stage.angle), np.cos(stage.angle)])[:, None, None]
    return stage.pair(stage.texture(), 3 * direction * np.sign(stage.along(stage.angle)))


def _growing_cell(stage: _Stage) -> Pair:
    distance = np.hypot(stage.along(0), stage.along(np.pi / 2)) / (0.11 * stage.size)
    cell = 12 * np.exp(-(distance**2) / 2) * np.exp(0.2 * stage.texture())
    images, motion = stage.pair(cell, stage.flow(0.0, 0.0))
    images[1] *= 1.5 ** stage.either()
    images = np.maximum(images - 0.5, 0.0)
    return images, np.where(images[0] > 0, motion, np.nan)


def _showers(stage: _Stage) -> Pair:
    """Each grows or decays at its own rate."""
    rain, motion = 4 * stage.texture(4.0) + stage.texture(), stage.flow()
    images, motion = stage.pair(rain, motion)
    images[1] *= np.exp(0.2 * stage.seen(stage.texture(8.0)))
    images = np.maximum(images - 2, 0.0)
    return images, np.where(images[0] > 0, motion, np.nan)


TROUBLES: dict[str, Callable[[_Stage], Pair]] = {
    make.__name__[1:].replace("_", "-"): make
    for make in (
        *(_clean, _warming, _gain, _sunrise, _dropped_lines, _radar_rim, _swath_edge, _striping),
        *(_clutter, _bands, _shear, _growing_cell, _showers),
    )
}


def troubled(kind: str, seed: int = 0, size: int = 64) -> Case:
    """A pair of one of the `TROUBLES`."""
    images, motion = TROUBLES[kind](_Stage(size, seed))
    return Case(images[:1], images[1:], motion)
