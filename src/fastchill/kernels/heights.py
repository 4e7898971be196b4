"""Heights from temperatures. Columns ``(rows, columns, levels)`` run upwards from the ground, and
stand for every ``stride``-th pixel. Pressures are in hPa."""

import numpy as np
from numba import njit, prange

from fastchill.kernels.policy import OPTIONS, helper
from fastchill.support.types import Array

TOLERANCE = 1.0  # kelvin within which a level fits
PER_KELVIN, LEAST_MISS = (
    12.0,
    30.0,
)  # hPa of error where no level fits: a usual lapse rate, and more
SAME_LAYER = 60.0  # hPa
# Low cloud gathers under an inversion, and its top is often colder than a forecast has it.
HIGHEST_INVERSION, FULL_INVERSION = 600.0, 2.0  # hPa; kelvin of warming
CAPPED_ODDS, COLDEST_CAPPED = 4.0, 6.0  # against the level that fits; kelvin below the base
TAPS = 4  # on each side, out to two widths
BELL = np.exp(-2.0 * (np.arange(-TAPS, TAPS + 1) / TAPS) ** 2)


@helper
def _column(columns: Array, i: int, j: int, stride: int) -> Array:
    row = min((i + stride // 2) // stride, columns.shape[0] - 1)
    return columns[row, min((j + stride // 2) // stride, columns.shape[1] - 1)]


@helper
def _fitting(levels: Array, column: Array, kelvin: float) -> tuple[float, float, float]:
    """The lowest layer that fits; the mean square distance of all that do; and their number."""
    layers, chosen, squares = 0, np.nan, 0.0
    base = top = centre = nearest = np.nan
    least = np.inf
    for k in range(len(levels)):
        low = high = np.nan
        if abs(column[k] - kelvin) < least:
            least, nearest = abs(column[k] - kelvin), levels[k]
        if k + 1 < len(levels) and np.isfinite(column[k] + column[k + 1]):
            rise = column[k + 1] - column[k]
            rise = rise if rise != 0 else 1e-9
            at, reach = (kelvin - column[k]) / rise, TOLERANCE / abs(rise)
            if at + reach >= 0 and at - reach <= 1:
                ratio = levels[k + 1] / levels[k]
                low = levels[k] * ratio ** max(at - reach, 0.0)
                high = levels[k] * ratio ** min(at + reach, 1.0)
        if np.isfinite(base) and not abs(low - top) < 1e-3:  # a layer has ended
            chosen = chosen if layers else centre if np.isfinite(centre) else (base + top) / 2
            squares += ((base + top) / 2 - chosen) ** 2 + (base - top) ** 2 / 12
            layers, base, centre = layers + 1, np.nan, np.nan
        if np.isfinite(low):
            base, top = base if np.isfinite(base) else low, high
            if 0 <= at <= 1 and not np.isfinite(centre):
                centre = levels[k] * ratio**at
    if layers == 0:
        return nearest, (LEAST_MISS + PER_KELVIN * least) ** 2, 0.0
    return chosen, squares / layers, float(layers)


@helper
def _capped(levels: Array, column: Array, kelvin: float) -> tuple[float, float]:
    """The likeliest base of a low inversion that is too warm to fit, and its odds."""
    base, best = np.nan, 0.0
    for k in range(len(levels) - 1):
        if levels[k] < HIGHEST_INVERSION:
            break
        miss = column[k] - kelvin
        if TOLERANCE < miss < COLDEST_CAPPED and not (k and column[k - 1] < column[k]):
            top = k
            while top + 1 < len(levels) and column[top + 1] >= column[top]:
                top += 1
            strength = min((column[top] - column[k]) / FULL_INVERSION, 1.0)
            odds = CAPPED_ODDS * (strength * (1 - miss / COLDEST_CAPPED)) ** 2
            if odds > best:
                base, best = levels[k], odds
    return base, best


@njit(parallel=True, **OPTIONS)
def pixel_pressures(kelvin: Array, levels: Array, columns: Array, stride: int, out: Array) -> None:
    """``out`` ``(3, h, w)`` gets each pixel's `_fitting`, or else the base that `_capped` it."""
    for i in prange(kelvin.shape[0]):
        for j in range(kelvin.shape[1]):
            column = _column(columns, i, j, stride)
            pressure, variance, layers = _fitting(levels, column, kelvin[i, j])
            base, odds = _capped(levels, column, kelvin[i, j])
            if odds > 0 and base > pressure:
                variance += min(odds, 1.0) / (1 + odds) * (base - pressure) ** 2
                pressure, layers = base if odds > 1 else pressure, layers + (odds > 0.1)
            out[0, i, j], out[1, i, j], out[2, i, j] = pressure, variance, layers


@helper
def _sums(
    pixels: Array, kelvin: Array, weight: Array, i: int, j: int, step: int, above: float
) -> tuple[float, float, float, float, float]:
    """Weighted sums of 1, pressure, its square, temperature and variance, ``above`` a pressure."""
    height, width = kelvin.shape
    total = first = second = warmth = doubt = 0.0
    for a in range(max(-TAPS, -(i // step)), min(TAPS, (height - 1 - i) // step) + 1):
        for b in range(max(-TAPS, -(j // step)), min(TAPS, (width - 1 - j) // step) + 1):
            row, column = i + a * step, j + b * step
            there = np.float64(pixels[0, row, column])
            if there < above:  # NaN is not
                share = BELL[a + TAPS] * BELL[b + TAPS] * weight[row, column]
                total, first, second = (
                    total + share,
                    first + share * there,
                    second + share * there**2,
                )
                warmth += share * kelvin[row, column]
                doubt += share * pixels[1, row, column]
    return total, first, second, warmth, doubt


@njit(parallel=True, **OPTIONS)
def vector_pressures(pixels: Array, kelvin: Array, weight: Array, step: int, out: Array) -> None:
    """Pool `pixel_pressures` over the pixels that determine each vector, ``step`` apart.

    ``out`` ``(4, h, w)`` gets their pressure and temperature, their variance about that pressure,
    and their own mean variance. Of two layers the weightier counts, as no cloud lies between them.
    """
    for i in prange(kelvin.shape[0]):
        for j in range(kelvin.shape[1]):
            total, first, second, warmth, doubt = _sums(pixels, kelvin, weight, i, j, step, np.inf)
            if not total > 0:
                out[:, i, j] = np.nan
                continue
            mean, usual = first / total, warmth / total
            spread = max(second / total - mean**2, 0.0)
            pressure, apart = mean, min(np.sqrt(spread) / SAME_LAYER - 0.5, 1.0)
            if apart > 0:
                part, own, _, heat, _ = _sums(pixels, kelvin, weight, i, j, step, mean)
                if 2 * part < total:
                    part, own, heat = total - part, first - own, warmth - heat
                pressure += apart * (own / part - mean)
                usual += apart * (heat / part - usual)
            out[0, i, j], out[1, i, j] = pressure, usual
            out[2, i, j], out[3, i, j] = spread + (pressure - mean) ** 2, doubt / total


@njit(parallel=True, **OPTIONS)
def at_pressures(pressure: Array, levels: Array, columns: Array, stride: int, out: Array) -> None:
    """The columns at each pixel's ``pressure``, linearly in its logarithm and within their ends."""
    for i in prange(pressure.shape[0]):
        for j in range(pressure.shape[1]):
            column, k = _column(columns, i, j, stride), 0
            while k + 2 < len(levels) and levels[k + 1] > pressure[i, j]:
                k += 1
            wanted = min(max(pressure[i, j], levels[-1]), levels[0])
            share = np.log(wanted / levels[k]) / np.log(levels[k + 1] / levels[k])
            value = column[k] + share * (column[k + 1] - column[k])
            out[i, j] = np.nan if np.isnan(pressure[i, j]) else value


@njit(parallel=True, **OPTIONS)
def best_fits(
    wind: Array, levels: Array, u: Array, v: Array, stride: int, most: float, out: Array
) -> None:
    """The pressure at which the columns' wind is nearest to ``wind``, if within ``most`` m/s."""
    for i in prange(wind.shape[1]):
        for j in range(wind.shape[2]):
            east, north = _column(u, i, j, stride), _column(v, i, j, stride)
            least, best, place = most**2, -1, 0.0
            for k in range(len(levels) - 1):
                x, y = wind[0, i, j] - east[k], wind[1, i, j] - north[k]
                dx, dy = east[k + 1] - east[k], north[k + 1] - north[k]
                share = min(max((x * dx + y * dy) / (dx * dx + dy * dy + 1e-9), 0.0), 1.0)
                miss = (x - share * dx) ** 2 + (y - share * dy) ** 2
                if miss < least:
                    least, best, place = miss, k, share
            out[i, j] = (
                levels[best] * (levels[best + 1] / levels[best]) ** place if best >= 0 else np.nan
            )
