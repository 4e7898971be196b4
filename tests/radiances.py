"""Cloud as real bands see it, by radiative transfer through a layered atmosphere."""

import numpy as np
import xarray as xr
from scipy import constants, ndimage

LEVELS = np.geomspace(1000, 100, 120)
KELVIN = np.maximum(293 * (LEVELS / 1000) ** 0.19, 293 * 0.17**0.19)
SOUNDING = "pressure_hPa,temperature_K\n" + "".join(
    f"{p:.2f},{t:.3f}\n" for p, t in zip(LEVELS[::4], KELVIN[::4], strict=True)
)
# Optical depth from space down to each level.
DEPTHS = {
    11.2: 0 * LEVELS,
    6.2: (LEVELS / 370) ** 5,
    7.3: (LEVELS / 560) ** 4.5,
    13.3: (LEVELS / 1000) ** 2,
    9.6: 0.7 + 0 * LEVELS,
}


def planck(kelvin, micrometres):
    return 1 / np.expm1(1e6 * constants.h * constants.c / constants.k / micrometres / kelvin)


def inverse_planck(radiance, micrometres):
    return 1e6 * constants.h * constants.c / constants.k / micrometres / np.log1p(1 / radiance)


def of_opaque_cloud(pressure, micrometres):
    """The radiance that reaches space."""
    passing, emitted = np.exp(-DEPTHS[micrometres][::-1]), planck(KELVIN[::-1], micrometres)
    air = np.cumsum(-np.diff(passing, prepend=1) * emitted)
    return np.interp(pressure, LEVELS[::-1], air + passing * emitted)


def moist_layer(bands, pressure, count=2, size=96, seed=2):
    """Clear air, whose vapour near ``pressure`` varies by a tenth and moves by (4, 2)."""
    generator, frames = np.random.default_rng(seed), []
    field = ndimage.gaussian_filter(generator.normal(size=(size, size)), 2, mode="wrap")
    depth = np.exp(-0.5 * ((LEVELS[::-1, None, None] - pressure) / 50) ** 2) / field.std()
    for time in range(count):
        moister, images = np.exp(0.1 * depth * np.roll(field, (2 * time, 4 * time), (0, 1))), {}
        for band in bands:
            steps = np.diff(DEPTHS[band][::-1], prepend=0)[:, None, None]
            passing, emitted = np.exp(-np.cumsum(steps * moister, 0)), planck(KELVIN[::-1], band)
            air = np.tensordot(emitted, -np.diff(passing, axis=0, prepend=1), 1)
            kelvin = inverse_planck(air + passing[-1] * emitted[-1], band)
            kelvin += generator.normal(0, 0.03, kelvin.shape)
            images[f"b{10 * band:.0f}"] = ("y", "x"), kelvin, {"units": "K", "wavelength": band}
        frames.append(xr.Dataset(images))
    return frames


def cloud_over_deck(bands, pressure=250.0, thickest=0.6, count=2, low=820.0, size=96, seed=0):
    """Thin cloud at ``pressure``, which moves by (4, 2) over an opaque deck near ``low``."""
    generator = np.random.default_rng(seed)

    def field(*widths):
        noise = generator.normal(size=(size, size))
        values = sum(w * ndimage.gaussian_filter(noise, w, mode="wrap") for w in widths)
        return values / values.std()

    cover = thickest / (1 + np.exp(-1.2 * field(1.5, 4, 4, 10, 10)))
    deck, frames = low + 20 * field(1.5, 4), []
    for time in range(count):
        veil = np.roll(cover, (2 * time, 4 * time), (0, 1))
        below = np.roll(deck, (time, -time), (0, 1))
        images = {}
        for band in bands:
            seen = veil * of_opaque_cloud(pressure, band) + (1 - veil) * of_opaque_cloud(
                below, band
            )
            kelvin = inverse_planck(seen, band) + generator.normal(0, 0.08, seen.shape)
            images[f"b{10 * band:.0f}"] = ("y", "x"), kelvin, {"units": "K", "wavelength": band}
        frames.append(xr.Dataset(images))
    return frames
