"""The brightness temperatures that go with a pair's channels."""

import numpy as np

from fastchill.errors import InputError
from fastchill.geo.geometry import Geometry
from fastchill.geo.spectrum import Band
from fastchill.geo.units import in_kelvin
from fastchill.model.statistics import mean_where_seen, some_values
from fastchill.references.profile import KELVIN
from fastchill.support.types import Array, Frames


def with_thermal_bands(geometry: Geometry, frames: Frames, for_heights: bool) -> Geometry:
    """``geometry``, whose bands then know their channels and have the gaps of the ``frames``.

    Only heights need more than the first frame, and for them any image in kelvin or Celsius serves.
    """
    bands, for_heights = [], for_heights and geometry.level_pressure is None
    for channel, wavelength, kelvin in geometry.bands:
        channel = _closest(frames[0], kelvin[0]) if channel is None else channel
        times = kelvin.keys() & (frames if for_heights else {0.0})
        kelvin = {t: np.where(np.isnan(frames[t][channel]), np.nan, kelvin[t]) for t in times}
        bands.append(Band(channel, wavelength, kelvin))
    if for_heights and not bands:
        if not (thermal := _in_kelvin(geometry, frames[0])):
            raise InputError(
                "Heights need the brightness temperature of a thermal band, in kelvin, and these "
                "images have none. Choose such a band, give its fill value as nodata, or leave out "
                "the profile."
            )
        means = mean_where_seen(np.array([*thermal.values()]))
        channel = [*thermal][int(np.argmax(means))]  # which sees furthest down
        unit = geometry.channels and geometry.channels[channel][1]
        kelvin = {
            t: np.array(in_kelvin(own[channel], unit or "K"), "f4") for t, own in frames.items()
        }
        bands.append(Band(channel, None, kelvin))
    return geometry._with(temperature=bands[0].kelvin[0], bands=tuple(bands)) if bands else geometry


def _closest(first: Array, kelvin: Array) -> int:
    """The channel that those temperatures follow most closely."""
    if len(first) == 1:
        return 0
    some = [np.ma.masked_invalid(some_values(image)) for image in (kelvin, *first)]
    return int(np.argmax([np.ma.filled(np.ma.corrcoef(some[0], own)[0, 1], 0) for own in some[1:]]))


def _in_kelvin(geometry: Geometry, stack: Array) -> dict[int, Array]:
    """The channels that can be brightness temperatures."""
    stated, found = [unit for _, unit in geometry.channels] or [""] * len(stack), {}
    for channel, (image, unit) in enumerate(zip(stack, stated, strict=True)):
        kelvin = in_kelvin(image, unit or "K")  # a bare array must then be within their range
        if kelvin is None or geometry.level is not None:
            continue
        if not np.any((kelvin < KELVIN[0]) | (kelvin > KELVIN[1])):
            found[channel] = kelvin.astype(np.float32)
    return found


def temperatures(geometry: Geometry, first: Array) -> Array | None:
    """Each channel's in kelvin, or NaN. Radiances state none; the geometry's bands then serve."""
    found: dict[int | None, Array] = dict(_in_kelvin(geometry, first).items())
    if not found and len(geometry.bands) == 1:
        # Other radiances than the best window's come from as high as the highest cloud.
        (channel, _, kelvin), units = geometry.bands[0], [unit for _, unit in geometry.channels]
        top = np.full_like(kelvin[0], np.fmin.reduce(kelvin[0], axis=None))
        found = {c: top for c, unit in enumerate(units) if unit == units[channel or 0]}
    found |= {band.channel: band.kelvin[0] for band in geometry.bands}
    unknown = np.full(first.shape[1:], np.nan, np.float32)
    return np.array([found.get(c, unknown) for c in range(len(first))]) if found else None
