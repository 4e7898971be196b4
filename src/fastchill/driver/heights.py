"""The height of each vector, from the temperature of the pixels that determine it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastchill.driver import cells
from fastchill.driver.tracers import Tracer, tracers
from fastchill.geo.geometry import EARTH_WINDS, Geometry
from fastchill.geo.spectrum import CO2, OZONE, VAPOUR, kind_of
from fastchill.inference.maps import Maps
from fastchill.kernels import heights as kernels
from fastchill.model.statistics import blurred
from fastchill.references.profile import Profile
from fastchill.results.findings import Findings
from fastchill.storage.layer_format import SEEN
from fastchill.storage.result_format import FLAG_BITS
from fastchill.support.types import Array

DEEP_LAYER = 100.0  # hPa: the error where a temperature is that of no one level
OPAQUE = 220.0  # kelvin below which an absorbing band sees thick cloud
COOLING = {CO2: 0.4, OZONE: 0.7}  # kelvin that such a band may miss, per kelvin above that
LEAST_OPAQUE = 0.6  # moving share below which the ground shows through
LOWEST_TOP = 4.0  # kelvin by which a deck is colder than the warmest air, at least
BEST_FIT = 4.0  # m/s within which a forecast's wind fits
USUAL_REACH = 8.0  # pixels that determine a vector, where there are no knots to tell
ROWS = 64  # at a time, to save memory
BITS = {name: np.int8(bit) for name, bit in FLAG_BITS["height_flag"].items()}


class Height(NamedTuple):
    """One account of each vector's height, in hPa."""

    pressure: Array
    variance: Array
    kelvin: Array
    flag: Array


def heights_of(
    layers: Sequence[Findings], maps: Sequence[Maps], band: int, profile: Profile
) -> list[dict[str, Array]]:
    """The fields that a ``profile`` adds to each of the ``layers``, the highest first.

    The geometry's temperature goes with that ``band`` of their ``maps``.
    """
    geometry = layers[0].geometry
    if (level := geometry.level_pressure) is not None:
        flat = np.where(geometry.off_earth, np.nan, 0).astype(np.float32)
        out: dict[str, Array] = {"air_pressure": flat + level, "air_pressure_standard_error": flat}
        out["height_flag"] = np.zeros(flat.shape, np.int8)
        return [_with_air(layer, profile, dict(out)) for layer in layers]
    air, found = _Air(geometry, profile), []
    motions = [layer.displacement for layer in layers]
    followed = tracers(geometry.bands, motions, air.coldest) if geometry.bands else []
    cover = np.zeros(air.shape, np.float32)  # by the layers so far
    for index, (layer, own) in enumerate(zip(layers, maps, strict=True)):
        alone = None if own.alone is None else own.alone[band]
        # It takes three frames to tell whether a layer above is clear air or a veil.
        may_be_veiled = (cover > SEEN) & (layer.adjacent_displacement is None)
        height = _at_face_value(layer, air, own.information, alone, may_be_veiled)
        if alone is not None and own.presence is not None:
            _beyond_mixing(height, air, alone, own.presence, cover)
            cover = np.maximum(cover, own.presence)
        out = {}
        if geometry.bands:
            out["height_channel"] = np.full(air.shape, geometry.bands[0].channel, np.int8)
        if followed:
            height = _likeliest(height, air, followed[index], out["height_channel"])
        for values in height[:3]:
            values[geometry.off_earth] = np.nan
        out |= {"air_pressure": height.pressure, "tracer_temperature": height.kelvin}
        out["air_pressure_standard_error"] = np.sqrt(height.variance)
        out["height_flag"] = height.flag | np.isnan(height.pressure) * BITS["no_level_fits"]
        found.append(_with_air(layer, profile, out))
    return found


def _with_air(result: Findings, profile: Profile, out: dict[str, Array]) -> dict[str, Array]:
    """``out``, and what follows from its pressure."""
    geometry, stride = result.geometry, result.geometry.coarse[1]
    pressure, error = out["air_pressure"], out["air_pressure_standard_error"]

    def at(columns: Array, where: Array) -> Array:
        kernels.at_pressures(where, profile.levels, columns, stride, found := np.empty_like(where))
        return found

    out["tracer_height"] = at(profile.height, pressure)
    if profile.winds and geometry.wind_names == EARTH_WINDS:
        changes = [
            at(c, pressure + side * error) - at(c, pressure)
            for c in profile.winds
            for side in (-1, 1)
        ]
        out["shear_error"] = np.sqrt(sum(change**2 for change in changes) / 2)
        out["best_fit_pressure"] = best = np.empty_like(pressure)
        kernels.best_fits(result.wind, profile.levels, *profile.winds, stride, BEST_FIT, best)
    if geometry.satellite and geometry.positions:
        places = np.empty((2, *pressure.shape), np.float32)
        seen = np.broadcast_arrays(*geometry.positions, out["tracer_height"])
        for rows in (slice(start, start + ROWS) for start in range(0, len(pressure), ROWS)):
            places[:, rows] = geometry.satellite.beneath(*(part[rows] for part in seen))
        out["corrected_longitude"], out["corrected_latitude"] = places
    return out


class _Air:
    """The profile at the cells, and each pixel's own `kernels.pixel_pressures`."""

    def __init__(self, geometry: Geometry, profile: Profile) -> None:
        assert geometry.temperature is not None
        self.kelvin, self.shape = geometry.temperature.astype(np.float32), geometry.grid.shape
        self.kind, self.levels = kind_of(geometry.sensor.get("wavelength")), profile.levels
        self.pixels = np.empty((3, *self.shape), np.float32)
        stride, counts = geometry.coarse[1], [-(-size // cells.SIDE) for size in self.shape]
        kernels.pixel_pressures(self.kelvin, self.levels, profile.kelvin, stride, self.pixels)
        self._columns = cells.columns_at(profile.kelvin, stride, tuple(counts))
        self.coldest = np.broadcast_to(np.fmin.reduce(self._columns, axis=2), counts)
        self.warmest = np.broadcast_to(np.fmax.reduce(self._columns, axis=2), counts)

    def height(self, kelvin: Array, variance: Array) -> Height:
        """On the cells, of what is at ``kelvin`` with that ``variance``."""
        found = np.empty((3, 3, *kelvin.shape), np.float32)
        sides = (kelvin + side * np.sqrt(variance) for side in (-1, 1))
        tried = kelvin, *(np.clip(own, self.coldest, self.warmest) for own in sides)
        for values, out in zip(tried, found, strict=True):
            kernels.pixel_pressures(values.astype(np.float32), self.levels, self._columns, 1, out)
        pressure, own, fits = found[0]
        return Height(
            pressure, own + np.mean((found[1:, 0] - pressure) ** 2, 0), kelvin, _flag(fits)
        )

    def on_pixels(self, height: Height, weight: Array | float = 1.0) -> Height:
        """Between the cells, by their ``weight``."""
        weight = np.where(np.isfinite(sum(height[:3])), weight + 1e-6, 0)
        total = cells.on_pixels(weight, self.shape)
        total[total == 0] = np.nan
        pressure, variance, kelvin = (
            cells.on_pixels(weight * np.nan_to_num(own), self.shape) / total for own in height[:3]
        )
        return Height(pressure, variance, kelvin, cells.repeated(height.flag, self.shape))


def _flag(fits: Array) -> Array:
    return (fits > 1) * BITS["several_levels_fit"] | (fits == 0) * BITS["no_level_fits"]


def _at_face_value(
    result: Findings, air: _Air, weight: Array | None, alone: Array | None, is_thin: Array
) -> Height:
    """From the temperatures of the pixels, each of which tells the motion by its ``weight``.

    Among layers, the pixels that count lie well within where this one is seen ``alone``.
    """
    if alone is not None:  # its edges tell most of a layer's motion, but mix two temperatures
        weight = alone * (blurred(alone, 1.5) ** 16 + 1e-4)
    elif weight is None:
        weight = np.nan_to_num(np.sum(np.square(np.gradient(air.kelvin)), axis=0))
    weight = (weight + 1e-6 * weight.mean() + 1e-20).astype(np.float32)
    reach = min(result.diagnostics.knot_spacing or USUAL_REACH, 2 * USUAL_REACH)
    step, pooled = max(round(reach / kernels.TAPS), 1), np.empty((4, *air.shape), np.float32)
    kernels.vector_pressures(air.pixels, air.kelvin, weight, step, pooled)
    pressure, warmth, spread, own = pooled
    is_deep = (air.kind == VAPOUR) & (warmth > OPAQUE)
    is_thin = is_thin | (spread > DEEP_LAYER**2)
    if result.moving_share is not None:
        is_thin |= result.moving_share < LEAST_OPAQUE
    if alone is not None:
        is_thin |= alone < LEAST_OPAQUE
    variance = own + np.where(is_deep | is_thin, np.maximum(spread, DEEP_LAYER**2), spread)
    flag = _flag(air.pixels[2]) | is_thin * BITS["thin_or_layered_cloud"]
    flag |= is_deep * BITS["deep_vapour_layer"]
    if cooling := COOLING.get(air.kind):
        missed = kernels.PER_KELVIN * cooling * np.maximum(warmth - OPAQUE, 0)
        variance, flag = variance + DEEP_LAYER**2 + missed**2, flag | BITS["absorbing_band"]
    return Height(pressure.copy(), variance, warmth.copy(), flag)


def _beyond_mixing(height: Height, air: _Air, alone: Array, presence: Array, cover: Array) -> None:
    """Mend a layer's ``height`` where it is not seen ``alone``, but mixed with another's warmth.

    Under a ``cover`` it is at least as warm as its warmest part nearby, and as a veil at least as
    cold as the coldest. Unless it is alone there, it may be anywhere further on.
    """
    seen = presence * np.isfinite(air.kelvin)
    whole, clear, covered = blurred(np.array([seen, seen * alone, seen * cover]), USUAL_REACH / 2)
    is_mixed, is_under = clear < (1 - LEAST_OPAQUE) * whole, covered > whole / 4
    for sign, limit, place in (
        (-1, air.coldest, ~is_under),
        (1, air.warmest - LOWEST_TOP, is_under),
    ):
        if not (place := place & is_mixed).any():
            continue
        kelvin, clear = cells.warm_end(air.kelvin, seen, [air.kelvin, alone], sign)
        room = sign * np.maximum(sign * (limit - kelvin), 0)
        end = air.on_pixels(air.height(kelvin + (1 - clear) * room / 2, (1 - clear) * room**2 / 12))
        # That part may also be another cloud.
        variance = np.maximum(
            end.variance + (end.pressure - height.pressure) ** 2 / 4, DEEP_LAYER**2
        )
        flag = end.flag | height.flag | BITS["thin_or_layered_cloud"]
        mended = Height(end.pressure, np.fmax(variance, height.variance), end.kelvin, flag)
        _put(height, mended, place & np.isfinite(end.pressure))


def _put(height: Height, other: Height, where: Array) -> None:
    for values, own in zip(height, other, strict=True):
        np.copyto(values, own, where=where)


def _likeliest(
    height: Height, air: _Air, followed: tuple[Tracer, Tracer], channel: Array
) -> Height:
    """Of the window's ``height``, thin cloud's and clear air's. Its error spans the other two.

    The ``channel`` is changed to that which told.
    """
    thin, clear = (air.height(own.kelvin, own.variance) for own in followed)
    clear = clear._replace(
        variance=clear.variance + DEEP_LAYER**2, flag=clear.flag | BITS["deep_vapour_layer"]
    )
    shares = [followed[0].share, np.minimum(followed[1].share, 1 - followed[0].share)]
    each = [height, *map(air.on_pixels, (thin, clear), shares)]
    odds = np.array([cells.on_pixels(own, air.shape) for own in (1 - np.add(*shares), *shares)])
    unlikely = odds[1].copy()  # thin cloud that passes for opaque is the costliest mistake
    odds **= 2
    odds *= [np.isfinite(own.pressure) for own in each]
    odds /= odds.sum(axis=0) + 1e-20
    best, out = odds.argmax(axis=0), Height(*map(np.copy, height))
    for index, tracer in enumerate(followed, 1):
        _put(out, each[index], best == index)
        np.copyto(channel, cells.repeated(tracer.channel, air.shape), where=best == index)
    odds[1] = np.maximum(odds[1], unlikely)
    gaps = sum(
        share * np.nan_to_num(own.pressure - out.pressure) ** 2
        for share, own in zip(odds, each, strict=True)
    )
    flag = out.flag | (gaps > DEEP_LAYER**2) * BITS["thin_or_layered_cloud"]
    return out._replace(variance=out.variance + gaps, flag=flag)
