"""The height of each vector, from the temperature of the pixels that determine it."""

import numpy as np

from fastchill.errors import InputError
from fastchill.geo.geometry import EARTH_WINDS, Geometry
from fastchill.geo.units import kelvin_offset
from fastchill.kernels import heights as kernels
from fastchill.model.statistics import blurred
from fastchill.references.profile import KELVIN, Profile
from fastchill.results.findings import Findings
from fastchill.storage.result_format import FLAG_BITS, WATER_VAPOUR
from fastchill.support.types import Array

DEEP_LAYER = 100.0  # hPa: the error where a temperature is that of no one level
OPAQUE = 220.0  # kelvin below which a water-vapour band sees thick cloud
LEAST_OPAQUE = 0.6  # moving share below which the ground shows through
BEST_FIT = 4.0  # m/s within which a forecast's wind fits
USUAL_REACH = 8.0  # pixels that determine a vector, where there are no knots to tell
ROWS = 64  # at a time, to save memory


def without_nodata(geometry: Geometry, first: Array) -> Geometry:
    """``geometry``, less the temperatures that go with the gaps of ``first``."""
    if (kelvin := geometry.temperature) is None:
        return geometry
    gaps, is_odd = np.isnan(first), (kelvin < KELVIN[0]) | (kelvin > KELVIN[1])
    lost = gaps.all(axis=0) | (gaps.any(axis=0) & is_odd)  # any one channel may be the thermal one
    return geometry.with_temperature(np.where(lost, np.nan, kelvin)) if lost.any() else geometry


def with_temperature(geometry: Geometry, first: Array) -> Geometry:
    """``geometry``, with the temperature that heights need: any image in kelvin or Celsius."""
    if geometry.temperature is not None or geometry.level_pressure is not None:
        return geometry
    for kelvin in _in_kelvin(geometry, first).values():
        return geometry.with_temperature(kelvin)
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
    found = _in_kelvin(geometry, first)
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


def heights_of(
    result: Findings, profile: Profile, weight: Array | None, alone: Array | None = None
) -> dict[str, Array]:
    """The fields that a ``profile`` adds. Each pixel tells the motion by its ``weight``.

    Among layers, the pixels that count lie well within where this one is seen ``alone``.
    """
    geometry, stride = result.geometry, result.geometry.coarse[1]
    if (level := geometry.level_pressure) is None:
        out = _from_temperature(result, profile, weight, alone)
    else:
        flat = np.where(geometry.off_earth, np.nan, 0).astype(np.float32)
        out = {"air_pressure": flat + level, "air_pressure_standard_error": flat}
        out["height_flag"] = np.zeros(flat.shape, np.int8)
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


def _from_temperature(
    result: Findings, profile: Profile, weight: Array | None, alone: Array | None
) -> dict[str, Array]:
    geometry = result.geometry
    assert geometry.temperature is not None
    kelvin = geometry.temperature.astype(np.float32)
    if alone is not None:  # its edges tell most of a layer's motion, but mix two temperatures
        weight = alone * (blurred(alone, 1.5) ** 16 + 1e-4)
    elif weight is None:
        weight = np.nan_to_num(np.sum(np.square(np.gradient(kelvin)), axis=0))
    weight = (weight + 1e-6 * weight.mean() + 1e-20).astype(np.float32)
    pixels, pooled = (np.empty((n, *kelvin.shape), np.float32) for n in (3, 4))
    kernels.pixel_pressures(kelvin, profile.levels, profile.kelvin, geometry.coarse[1], pixels)
    reach = min(result.diagnostics.knot_spacing or USUAL_REACH, 2 * USUAL_REACH)
    kernels.vector_pressures(pixels, kelvin, weight, max(round(reach / kernels.TAPS), 1), pooled)
    pooled[:, geometry.off_earth] = np.nan
    pressure, warmth, spread, own = pooled
    is_vapour = WATER_VAPOUR[0] < geometry.sensor.get("wavelength", 0) < WATER_VAPOUR[1]
    is_deep = is_vapour & (warmth > OPAQUE)
    is_thin = spread > DEEP_LAYER**2
    if result.moving_share is not None:
        is_thin |= result.moving_share < LEAST_OPAQUE
    if alone is not None:
        is_thin |= alone < LEAST_OPAQUE
    variance = own + np.where(is_deep | is_thin, np.maximum(spread, DEEP_LAYER**2), spread)
    flag, bits = np.zeros(kelvin.shape, np.int8), FLAG_BITS["height_flag"]
    flag[pixels[2] > 1] |= bits["several_levels_fit"]
    flag[(pixels[2] == 0) | np.isnan(pressure)] |= bits["no_level_fits"]
    flag[is_thin] |= bits["thin_or_layered_cloud"]
    flag[is_deep] |= bits["deep_vapour_layer"]
    return {
        "air_pressure": pressure.copy(),
        "air_pressure_standard_error": np.sqrt(variance),
        "tracer_temperature": warmth.copy(),
        "height_flag": flag,
    }
