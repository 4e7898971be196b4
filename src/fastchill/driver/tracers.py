"""What each layer follows, where there are several bands: thin cloud, clear air, or neither.

The evidence is the fine texture that two bands share and that moves with the layer.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastchill.driver import cells
from fastchill.driver.intercept import GROWTH, Line, intercept
from fastchill.geo.spectrum import VAPOUR, WINDOW, Band, brightness_temperature, kind_of, radiance
from fastchill.kernels.matching import landed
from fastchill.model.statistics import detail
from fastchill.support.types import Array

FINE = 2.5  # pixels: the Gaussian whose mean is taken from a texture
INDEPENDENT = 16.0  # values of that texture in a tracer
TINY = 1e-12


class Tracer(NamedTuple):
    """On cells: the ``share`` by which a layer follows a thing at ``kelvin``, in a ``channel``."""

    share: Array
    kelvin: Array
    variance: Array
    channel: Array


class _Moved(NamedTuple):
    """A band's texture, and the second image's where a layer takes it; 0 where either is unseen."""

    here: Array
    there: Array

    def shared(self, other: "_Moved") -> Array:
        """What both show and that moves with the layer. Noise and other layers average out."""
        return cells.pooled(self.here * other.there + self.there * other.here) / 2

    def missed(self) -> Array:
        return cells.pooled((self.here - self.there) ** 2) / 2 + TINY


def tracers(
    bands: Sequence[Band], motions: Sequence[Array], coldest: Array
) -> list[tuple[Tracer, Tracer]]:
    """For each layer's motion, the thin cloud and the clear air. No cloud is above the ``coldest``.

    What both shares leave is the window's own texture.
    """
    main, others = bands[0], [band for band in bands[1:] if kind_of(band.wavelength) in GROWTH]
    if not others:
        return []
    texture = _texture(main)
    found = [_against(main, band, texture, motions, coldest) for band in others]
    return [
        (_agreed([own[0] for own in each]), _strongest([own[1] for own in each]))
        for each in zip(*found, strict=True)
    ]


def _texture(band: Band) -> Array:
    """``(2, h, w)`` in radiance, NaN in the gaps."""
    is_seen = np.isfinite(band.kelvin)
    values = np.nan_to_num(radiance(band.kelvin, band.wavelength))
    return np.where(is_seen, detail(values, is_seen, FINE), np.nan)


def _moved(textures: Array, motion: Array) -> list[_Moved]:
    """``textures`` is ``(band, 2, h, w)``."""
    here, later, shape = textures[:, 0], textures[:, 1], motion.shape[1:]
    motion = np.nan_to_num(motion)
    *there, gaps = landed(np.array([*np.nan_to_num(later), np.isnan(later).any(0)]), motion, shape)
    is_seen = np.isfinite(here).all(axis=0) & (gaps < 0.01)
    for end, shift, size in zip(np.ogrid[: shape[0], : shape[1]], motion[::-1], shape, strict=True):
        is_seen &= abs(end + shift - (size - 1) / 2) <= (size - 1) / 2
    return [_Moved(np.where(is_seen, a, 0), b * is_seen) for a, b in zip(here, there, strict=True)]


def _against(
    main: Band, band: Band, texture: Array, motions: Sequence[Array], coldest: Array
) -> list[tuple[Tracer, Tracer]]:
    """`tracers` by one absorbing ``band``. The ``main`` one has that ``texture``."""
    textures, lengths = np.array([texture, _texture(band)]), (main.wavelength, band.wavelength)
    planes = [main.kelvin[0], band.kelvin[0]]
    is_seen = np.isfinite(planes[0] + planes[1]).astype(np.float32)
    lights = [np.nan_to_num(radiance(*pair)) for pair in zip(planes, lengths, strict=True)]
    warm, found, misses = cells.warm_end(planes[0], is_seen, planes), [], []
    for motion in motions:
        window, other = _moved(textures, motion)
        ww, oo, wo = (
            np.maximum(a.shared(b), TINY)
            for a, b in ((window, window), (other, other), (window, other))
        )
        lost = window.missed(), other.missed()
        # Squared correlation: of the texture that moves, and of all of it.
        alike, sure = np.minimum(wo**2 / (ww * oo), 1), wo**2 / ((ww + lost[0]) * (oo + lost[1]))
        alike *= sure / (sure + 1 / INDEPENDENT)
        # Lower cloud adds texture to the window alone, and clear air to the other band alone.
        least, most = wo / ww, oo / wo
        slope = np.sqrt(least * most)
        doubt = slope * np.hypot(
            np.log(most / least) / 4, np.sqrt(np.maximum(1 / sure - 1, 0) / INDEPENDENT)
        )
        weight = other.here**2 + TINY * is_seen
        total = cells.pooled(weight)
        with np.errstate(all="ignore"):  # where nothing is seen
            point = [
                brightness_temperature(cells.pooled(weight * light) / total, length)
                for light, length in zip(lights, lengths, strict=True)
            ]
            line = Line((point[0], point[1]), (warm[0], warm[1]), slope, doubt)
            thin, kelvin, variance = intercept(line, lengths, coldest)
        # Each band steers the motion by its ratio of signal to noise.
        lead = 1 / (1 + (ww / lost[0] / (oo / lost[1])) ** 2)
        cloud = alike**2 / (alike**2 + (1 - alike) ** 2 / 9)
        is_vapour = kind_of(band.wavelength) == VAPOUR
        clear = lead * (1 - cloud) * is_vapour
        thin = thin * cloud * (lead + (1 - lead) * alike) * (kind_of(main.wavelength) == WINDOW)
        channel = np.full(thin.shape, band.channel, np.int8)
        found.append(
            (Tracer(thin, kelvin, variance, channel), Tracer(clear, point[1], 0 * clear, channel))
        )
        misses.append(lost[1] / (oo + lost[1]))
    # The band's texture is the highest layer's, and any other's that leaves as little unexplained.
    claims = (np.min(misses, axis=0) / misses) ** 4
    claims[0] = 1
    return [
        (_claimed(thin, claim), _claimed(clear, claim))
        for (thin, clear), claim in zip(found, claims, strict=True)
    ]


def _claimed(tracer: Tracer, claim: Array) -> Tracer:
    is_known = np.isfinite(tracer.share + tracer.kelvin + tracer.variance)
    share, kelvin, variance = (np.where(is_known, own, 0.0) for own in tracer[:3])
    return Tracer(claim * share, kelvin, variance, tracer.channel)


def _strongest(each: Sequence[Tracer]) -> Tracer:
    best = np.argmax([own.share for own in each], axis=0)
    return Tracer(*(np.choose(best, parts) for parts in zip(*each, strict=True)))


def _agreed(each: Sequence[Tracer]) -> Tracer:
    """Bands see one cloud with like errors, so these are averaged, and their disagreement adds."""
    share, kelvin, variance, channel = map(np.array, zip(*each, strict=True))
    weight = share**2 / (variance + 1) + TINY**2
    weight /= weight.sum(axis=0)
    mean = np.sum(weight * kelvin, axis=0)
    spread = np.sum(weight * (variance + (kelvin - mean) ** 2), axis=0)
    return Tracer(share.max(axis=0), mean, spread, np.choose(weight.argmax(axis=0), channel))
