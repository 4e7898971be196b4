"""What a band sees, by its wavelength in micrometres; and Planck's law."""

from typing import NamedTuple

import numpy as np

from fastchill.support.types import Array, Frames

VISIBLE, WINDOW, VAPOUR, OZONE, CO2 = "visible", "window", "water vapour", "ozone", "CO2"
_RANGES = [(0.0, 3.0, VISIBLE), (4.15, 4.55, CO2), (5.5, 7.7, VAPOUR), (9.3, 10.0, OZONE)]
_RANGES += [(12.9, 16.0, CO2)]
CLEAREST = 11.0
SECOND_CONSTANT = 14387.77  # micrometres times kelvin


class Band(NamedTuple):
    """A thermal ``channel``, with each frame's brightness temperatures ``(h, w)`` by its time.

    A file of one thermal band may tell neither its channel nor its ``wavelength``.
    """

    channel: int | None
    wavelength: float | None
    kelvin: Frames


def kind_of(wavelength: float | None) -> str:
    """An unknown band counts among the windows."""
    return next((kind for low, high, kind in _RANGES if low < (wavelength or 0) < high), WINDOW)


def murkiness(wavelength: float) -> tuple[int, float]:
    """Sorts bands by how far down they see."""
    order = (WINDOW, CO2, OZONE, VAPOUR, VISIBLE)
    return order.index(kind_of(wavelength)), abs(wavelength - CLEAREST)


def radiance(kelvin: Array, wavelength: float) -> Array:
    """Of a black body, as a share of that at 250 K."""
    heat = SECOND_CONSTANT / wavelength
    return np.asarray(float(np.expm1(heat / 250)) / np.expm1(heat / kelvin))


def brightness_temperature(share: Array, wavelength: float) -> Array:
    """The inverse of `radiance`."""
    heat = SECOND_CONSTANT / wavelength
    return np.asarray(heat / np.log1p(float(np.expm1(heat / 250)) / share))
