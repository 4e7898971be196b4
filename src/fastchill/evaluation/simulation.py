"""Scenes drawn from the model. NumPy and SciPy make them, so they can test the kernels."""

from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from fastchill.model.parameters import Model, Parameters
from fastchill.support.types import Array, Record, Source

GAP_WIDTH = 3.0  # pixels; the smoothing that shapes simulated clouds


@dataclass(frozen=True)
class Case:
    """A pair ``(k, h, w)`` with its true ``displacement`` and, if known, clean second ``image``."""

    first: Source
    second: Source
    displacement: Array
    image: Array | None = None
    further: Record = field(default_factory=dict)  # frames before and after, for `estimate`


def fbm(
    generator: np.random.Generator, shape: tuple[int, ...], scale: float, hurst: float
) -> Array:
    """One periodic zero-mean field from the prior."""
    q = 2 * np.pi * np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1]))
    q[0, 0] = 1.0
    spectrum = np.fft.rfft2(generator.standard_normal(shape)) * scale / q ** (hurst + 1)
    spectrum[0, 0] = 0.0
    return np.fft.irfft2(spectrum, shape, axes=(0, 1))


def advect(images: Array, displacement: Array, mode: str = "grid-wrap") -> Array:
    """``images`` ``(k, h, w)`` sampled at ``p + displacement(p)``."""
    points = np.indices(images.shape[1:]) + displacement[::-1]
    return np.stack(
        [ndimage.map_coordinates(plane, points, order=3, mode=mode) for plane in images]
    )


def with_gaps(generator: np.random.Generator, images: Array, missing: float) -> Array:
    """``images`` with cloud-like gaps, the same in all channels, over a ``missing`` fraction."""
    cloud = generator.standard_normal(images.shape[1:])
    cloud = ndimage.gaussian_filter(cloud, GAP_WIDTH, mode="wrap")
    return np.where(cloud < np.quantile(cloud, missing), np.nan, images)


def simulate(
    model: Model,
    shape: tuple[int, int, int],
    *,
    missing: float = 0.0,
    drift: tuple[float, float] = (0.0, 0.0),
    seed: int = 0,
) -> Case:
    """Draw a scene of ``shape`` ``(k, h, w)``, with a uniform ``drift`` added to its motion.

    An open scene is cut from a periodic one twice its size.
    """
    generator = np.random.default_rng(seed)
    channels, height, width = shape
    numbers = Parameters.of(model, channels)
    grid = (height, width) if model.boundary == "periodic" else (2 * height, 2 * width)
    laws = [(numbers.motion.scale, numbers.motion.hurst)] * 2
    laws += zip(numbers.image_scale, numbers.image_hurst, strict=True)
    fields = np.stack([fbm(generator, grid, *law) for law in laws])
    motion = fields[:2]
    motion += np.reshape(drift, (2, 1, 1)) - motion[:, :height, :width].mean((1, 2), keepdims=True)
    clean = np.stack([advect(fields[2:], motion), fields[2:]])[..., :height, :width]
    noisy = clean + numbers.noise[:, None, None] * generator.standard_normal(clean.shape)
    first, second = (with_gaps(generator, stack, missing) for stack in noisy)
    return Case(first, second, motion[:, :height, :width], clean[1])
