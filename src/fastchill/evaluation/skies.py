"""Simulated thermal images of several cloud layers, each with a known motion."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from fastchill.evaluation.simulation import advect, fbm
from fastchill.support.types import Array

MARGIN, FINER = 32, 3  # pixels that are simulated and cut off; samples along each pixel
TEXTURE, CHANGE, NOISE = 3.0, 0.08, 0.1  # kelvin; the share that is new in each frame; kelvin


class Deck(NamedTuple):
    """A layer that lies over that ``cover`` of the scene. It is the ground if it has no ``drift``.

    ``edge`` is the share of the scene in which it thins out, and ``swirl`` its motion's rms spread.
    """

    drift: tuple[float, float] | None
    kelvin: float
    cover: float = 1.0
    opacity: float = 1.0
    edge: float = 0.03
    swirl: float = 0.5


class Sky(NamedTuple):
    """``frames`` ``(4, h, w)``. For the middle two, each deck's motion and share of the view."""

    frames: Array
    motions: Array
    shares: Array


LOW = Deck((-1.5, 1.0), 282.0)
SKIES = {
    "two decks": [Deck((5.0, -2.0), 228.0, 0.45), LOW],
    "hard edges": [Deck((-3.0, 6.0), 228.0, 0.5, edge=1e-6), LOW],
    "sparse high cloud": [Deck((6.0, 3.0), 228.0, 0.12), LOW],
    "three decks": [Deck((7.0, -1.0), 222.0, 0.3), Deck((2.0, 4.5), 255.0, 0.45), LOW],
    "cloud over ground": [Deck((4.0, 1.5), 245.0, 0.5), Deck(None, 290.0)],
    "cirrus": [Deck((5.0, 2.5), 228.0, 0.6, opacity=0.5, edge=0.5), LOW],
}


def _thickness(outline: Array, sample: Array, deck: Deck) -> Array:
    """From 0 to 1, by the rank of the ``outline`` within a ``sample``; a mean over each pixel."""
    ranks, (count, height, width) = np.linspace(0, 1, 65), outline.shape
    fine = [ndimage.zoom(a, FINER, order=1, mode="grid-wrap", grid_mode=True) for a in outline]
    rank = np.interp(fine, np.quantile(sample, ranks), ranks)
    thickness = np.clip((deck.cover - rank) / deck.edge + 0.5, 0, 1)
    return thickness.reshape(count, height, FINER, width, FINER).mean(axis=(2, 4))


def sky(decks: Sequence[Deck], size: int = 128, seed: int = 0) -> Sky:
    """Draw a scene of ``decks``, the highest first."""
    generator, grid = np.random.default_rng(seed), (size + 2 * MARGIN,) * 2
    inside = np.s_[..., MARGIN:-MARGIN, MARGIN:-MARGIN]

    def field(hurst: float, smoothing: float = 0.7) -> Array:
        values = ndimage.gaussian_filter(fbm(generator, grid, 1.0, hurst), smoothing, mode="wrap")
        return (values - values[inside].mean()) / values[inside].std()

    frames, clear, motions, shares = np.zeros((4, *grid)), np.ones((4, *grid)), [], []
    for deck in decks:
        motion, change = np.zeros((2, *grid)), 0.0
        if deck.drift:
            motion, change = deck.swirl * np.array([field(1.2), field(1.2)]), CHANGE
            motion += np.reshape(deck.drift, (2, 1, 1))
        states = [np.array([field(0.2), field(0.3)])]  # the texture, and the cloud's outline
        for _ in range(3):
            states.insert(0, advect(states[0], motion))
            states[0][0] += change * field(0.2)
        texture, outline = np.swapaxes(states, 0, 1)
        thickness = _thickness(outline, outline[1][inside], deck) if deck.cover < 1 else 1.0
        share = clear * deck.opacity * thickness
        frames += share * (deck.kelvin + TEXTURE * texture)
        clear = clear - share
        motions.append(motion)
        shares.append(share[1])
    frames += NOISE * generator.standard_normal(frames.shape)
    return Sky(frames[inside], np.array(motions)[inside], np.array(shares)[inside])
