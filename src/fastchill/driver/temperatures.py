"""The brightness temperatures that go with a pair's channels."""

import numpy as np

from fastchill.errors import InputError
from fastchill.geo.geometry import Geometry
from fastchill.geo.units import kelvin_offset
from fastchill.references.profile import KELVIN
from fastchill.support.types import Array


def without_nodata(geometry: Geometry, first: Array, second: Array) -> Geometry:
    """``geometry``, less the temperatures that go with the gaps of the images."""
    if (kelvin := geometry.temperature) is None:
        return geometry
    if geometry.bands:
        each = (np.isnan([first[band.channel], second[band.channel]]) for band in geometry.bands)
        bands = tuple(
            band._replace(kelvin=np.where(lost, np.nan, band.kelvin))
            for band, lost in zip(geometry.bands, each, strict=True)
        )
        return geometry._with(temperature=bands[0].kelvin[0], bands=bands)
    gaps, is_odd = np.isnan(first), (kelvin < KELVIN[0]) | (kelvin > KELVIN[1])
    lost = gaps.all(axis=0) | (gaps.any(axis=0) & is_odd)  # any one channel may be the thermal one
    return geometry._with(temperature=np.where(lost, np.nan, kelvin)) if lost.any() else geometry


def with_temperature(geometry: Geometry, first: Array) -> Geometry:
    """``geometry``, with the temperature that heights need: any image in kelvin or Celsius."""
    if geometry.temperature is not None or geometry.level_pressure is not None:
        return geometry
    for kelvin in _in_kelvin(geometry, first).values():
        return geometry._with(temperature=kelvin)
    raise InputError(
        "Heights need the brightness temperature of a thermal band, in kelvin, and these images "
        "have none. Choose such a band, give its fill value as nodata, or leave out the profile."
    )


def _in_kelvin(geometry: Geometry, first: Array) -> dict[int, Array]:
    """The channels that can be brightness temperatures."""
    stated, found = [unit for _, unit in geometry.channels] or [""] * len(first), {}
    for channel, (image, unit) in enumerate(zip(first, stated, strict=True)):
        zero = kelvin_offset(unit or "K")  # a bare array must then be within their range
        if zero is None or geometry.level is not None:
            continue
        if not np.any((image + zero < KELVIN[0]) | (image + zero > KELVIN[1])):
            found[channel] = (image + zero).astype(np.float32)
    return found


def temperatures(geometry: Geometry, first: Array) -> Array | None:
    """Each channel's in kelvin, or NaN. Radiances state none; the geometry's then serves."""
    found = _in_kelvin(geometry, first) | {b.channel: b.kelvin[0] for b in geometry.bands}
    if not found and geometry.temperature is not None:
        # It is that of the best window. Other radiances come from as high as the highest cloud.
        band, units = thermal_band(geometry, first), [unit for _, unit in geometry.channels]
        top = np.full_like(geometry.temperature, np.fmin.reduce(geometry.temperature, axis=None))
        found = {c: top for c, unit in enumerate(units) if unit == units[band]}
        found[band] = geometry.temperature
    unknown = np.full(first.shape[1:], np.nan, np.float32)
    return np.array([found.get(c, unknown) for c in range(len(first))]) if found else None


def thermal_band(geometry: Geometry, first: Array) -> int:
    """The channel that the geometry's temperature follows most closely."""
    if geometry.temperature is None or len(first) == 1:
        return 0
    kelvin = np.ma.masked_invalid(geometry.temperature).ravel()
    each = (np.ma.corrcoef(np.ma.masked_invalid(image).ravel(), kelvin)[0, 1] for image in first)
    return int(np.argmax([np.ma.filled(value, 0.0) for value in each]))
