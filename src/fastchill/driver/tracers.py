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
from fastchill.references.profile import KELVIN
from fastchill.support.types import Array

FINE = 2.5  # pixels: the Gaussian whose mean is taken from a texture
SHARED = 0.25  # squared correlation of two bands, at which cloud is as likely as clear air
INDEPENDENT = 16.0  # values of that texture in a tracer
TINY, FAINTEST = 1e-12, 1e-7  # sums of squared radiance: of nothing; of noise below any sensor's
FAINT_SIGNAL = 0.1  # over the noise, which steers no motion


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
        return cells.pooled((self.here - self.there) ** 2) / 2 + FAINTEST


def tracers(
    bands: Sequence[Band], motions: Sequence[Array], coldest: Array
) -> list[tuple[Tracer, Tracer]]:
    """For each layer's motion, the thin cloud and the clear air. No cloud is above the ``coldest``.

    What both shares leave is the window's own texture.
    """
    main, *others = (
        band._replace(
            kelvin=np.where(
                (band.kelvin > KELVIN[0]) & (band.kelvin < KELVIN[1]), band.kelvin, np.nan
            )
        )
        for index, band in enumerate(bands)
        if index == 0 or kind_of(band.wavelength) in GROWTH
    )
    if not others:
        return []
    texture = _texture(main)
    windows = [_moved(texture, motion) for motion in motions]
    found = [_against(main, band, windows, motions, coldest) for band in others]
    return [
        (_agreed([own[0] for own in each]), _strongest([own[1] for own in each]))
        for each in zip(*found, strict=True)
    ]


def _texture(band: Band) -> Array:
    """``(2, h, w)`` in radiance, NaN in the gaps."""
    is_seen = np.isfinite(band.kelvin)
    values = np.nan_to_num(radiance(band.kelvin, band.wavelength))
    return np.where(is_seen, detail(values, is_seen, FINE), np.nan)


def _moved(texture: Array, motion: Array) -> _Moved:
    (here, later), motion = texture, np.nan_to_num(motion)
    there, gaps = landed(np.array([np.nan_to_num(later), np.isnan(later)]), motion, here.shape)
    is_seen, (height, width) = np.isfinite(here) & (gaps < 0.01), here.shape
    for start, shift, size in zip(np.ogrid[:height, :width], motion[::-1], here.shape, strict=True):
        is_seen &= abs(start + shift - (size - 1) / 2) <= (size - 1) / 2
    return _Moved(np.where(is_seen, here, 0), there * is_seen)


def _mean(band: Band, weight: Array) -> Array:
    """The temperature of a tracer's mean radiance."""
    weight = (weight + TINY) * np.isfinite(band.kelvin[0])
    total = cells.pooled(weight * np.nan_to_num(radiance(band.kelvin[0], band.wavelength)))
    return brightness_temperature(total / cells.pooled(weight), band.wavelength)


def _against(
    main: Band, band: Band, windows: Sequence[_Moved], motions: Sequence[Array], coldest: Array
) -> list[tuple[Tracer, Tracer]]:
    """`tracers` by one absorbing ``band``. The ``main`` one has ``windows``, one per layer."""
    texture, planes = _texture(band), [main.kelvin[0], band.kelvin[0]]
    warm = cells.warm_end(planes[0], np.isfinite(planes[0] + planes[1]).astype(np.float32), planes)
    found, misses = [], []
    for window, motion in zip(windows, motions, strict=True):
        other = _moved(texture, motion)
        pairs = (window, window), (other, other), (window, other)
        ww, oo, wo = (np.maximum(a.shared(b), TINY) for a, b in pairs)
        lost = window.missed(), other.missed()
        # Squared correlations: of the texture that moves, and of all of it.
        alike, sure = np.minimum(wo**2 / (ww * oo), 1), wo**2 / ((ww + lost[0]) * (oo + lost[1]))
        alike *= sure / (sure + 1 / INDEPENDENT)
        # Lower cloud adds texture to the window alone, and clear air to the other band alone.
        least, most = wo / ww, oo / wo
        slope, chance = np.sqrt(least * most), np.sqrt(np.maximum(1 / sure - 1, 0) / INDEPENDENT)
        with np.errstate(all="ignore"):  # where nothing is seen
            point = _mean(main, other.here**2), _mean(band, other.here**2)
            line = Line(
                point, (warm[0], warm[1]), slope, slope * np.hypot(np.log(most / least) / 4, chance)
            )
            thin, kelvin, variance = intercept(line, (main.wavelength, band.wavelength), coldest)
        # Each band steers the motion by its ratio of signal to noise.
        lead = 1 / (1 + ((ww / lost[0]) ** 2 + FAINT_SIGNAL**2) / (oo / lost[1]) ** 2)
        cloud = alike**2 / (alike**2 + (SHARED * (1 - alike) / (1 - SHARED)) ** 2)
        clear = lead * (1 - cloud) * (kind_of(band.wavelength) == VAPOUR)
        thin *= cloud * (lead + (1 - lead) * alike) * (kind_of(main.wavelength) == WINDOW)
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
