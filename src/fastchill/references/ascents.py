"""Soundings, as columns over a scene."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from fastchill.errors import InputError, Unmatched
from fastchill.geo.geolocation import EARTH_RADIUS, unit_vectors
from fastchill.geo.geometry import Geometry
from fastchill.readers.soundings import Sounding
from fastchill.references.forecast import Columns, at_levels
from fastchill.references.regridding import seconds_after, shares_in_time
from fastchill.references.variables import PRESSURES
from fastchill.support.types import Array

FAR, TOO_FAR = 500e3, 1000e3  # metres from the scene: worth a warning; no choice among stations
FINEST = {"t": 0.1, "u": 0.5, "v": 0.5, "z": 20.0}  # what a level must add, in K, m/s and m
FINEST["humidity"] = 0.05
MOST_LEVELS, COMMON_LEVELS = 150, np.arange(1100.0, 29, -10)  # beyond so many, stations share these
SAME_LEVEL = 2.0  # kelvin by which a table's rows at one pressure may differ
LEAST_DESCENT = 10  # rows
# Typical of the free troposphere in middle latitudes: the kelvin of weather's departures, the
# metres and seconds over which they stay alike, and the climate's change in kelvin per metre.
WEATHER, ALIKE, CLIMATE = 4.0, (1000e3, 2 * 86400.0), 4e-6


def _on_the_way_up(sounding: Sounding, names: Sequence[str]) -> tuple[Array, Array]:
    """The pressures of the rows that have all those ``names``, and their values."""
    pressure = sounding.levels["pressure"]
    values = np.array([sounding.levels[name] for name in names], float)
    rows = np.flatnonzero(np.isfinite(pressure + values.sum(axis=0)))
    top = int(pressure[rows].argmin()) if rows.size else 0
    if min(top, rows.size - top) >= LEAST_DESCENT:
        before, after = (np.diff(pressure[own]) for own in (rows[:top], rows[top:]))
        if np.mean(before <= 0) > 0.8 and np.mean(after >= 0) > 0.8:  # the balloon has burst
            rows = rows[: top + 1]
    return pressure[rows], values[:, rows]


def levels_of(sounding: Sounding, *names: str) -> tuple[Array, Array]:
    """The rising pressures at which the ascent has all those ``names``, and their mean values."""
    pressure, values = _on_the_way_up(sounding, names)
    levels, owner, count = np.unique(pressure, return_inverse=True, return_counts=True)
    return levels, np.array([np.bincount(owner, own, len(levels)) for own in values]) / count


def _check_temperatures(sounding: Sounding, origin: str) -> None:
    levels, (means,) = levels_of(sounding, "t")
    pressure, (kelvin,) = _on_the_way_up(sounding, ["t"])
    is_at_odds = (abs(kelvin - means[np.searchsorted(levels, pressure)]) > SAME_LEVEL / 2).any()
    if len(levels) < 2 or levels[0] <= 0 or (sounding.is_typed and is_at_odds):
        raise InputError(f"{origin} needs two or more pressures above zero, each of them once.")


def _significant(levels: Array, values: Array, finest: float) -> Array:
    """The indices between which ``values`` are linear within the ``finest`` step."""
    kept, spans, logs = {0, len(levels) - 1}, [(0, len(levels) - 1)], np.log(levels)
    while spans:
        start, end = spans.pop()
        line = np.interp(logs[start:end], logs[[start, end]], values[[start, end]])
        if (misses := abs(values[start:end] - line)).max(initial=0) > finest:
            kept.add(worst := start + int(misses.argmax()))
            spans += [(start, worst), (worst, end)]
    return np.array(sorted(kept))


def _thinned(sounding: Sounding, origin: str) -> dict[str, Columns]:
    _check_temperatures(sounding, origin)
    found = {}
    for name, finest in FINEST.items():
        levels, (values,) = levels_of(sounding, name)
        kept = np.flatnonzero(levels >= min([PRESSURES[0], *levels[-2:]]))
        if len(kept) > MOST_LEVELS / 3:
            kept = kept[_significant(levels[kept], values[kept], finest)]
        if kept.size:
            found[name] = levels[kept][::-1], values[kept][::-1]
    return found


def _stations(soundings: list[Sounding]) -> list[list[Sounding]]:
    """Each one's ascents in order of time. The parts of a report are joined."""
    stations: dict[str, dict[str, Sounding]] = {}
    for own in soundings:
        key = own.station or str(np.round(own.place, 1))
        if (other := stations.setdefault(key, {}).get(str(own.time))) is not None:
            levels = {k: np.append(other.levels[k], v) for k, v in own.levels.items()}
            own = own._replace(levels=levels)
        stations[key][str(own.time)] = own
    each = ([station[time] for time in sorted(station)] for station in stations.values())
    if len(soundings) > 1:
        each = ([s for s in own if levels_of(s, "t")[0].size > 1] for own in each)
    return [own for own in each if own]


def _in_time(
    stations: list[list[Sounding]], geometry: Geometry, origin: str
) -> tuple[list[list[tuple[float, Sounding]]], list[str]]:
    """Of each station that is near enough in time, the ascents that count and their shares."""
    found, notes, cause = [], [], Unmatched(f"{origin} has no temperatures near the images' time.")
    for station in stations:
        times = [None if np.isnat(own.time) else own.time for own in station]
        try:
            shares = shares_in_time(times, geometry, origin)
        except Unmatched as error:
            if len(stations) + len(station) > 2 or not station[0].is_titled:
                cause = error
                continue
            shares = {0: 1.0}
            notes.append(
                f"By its title, the sounding in {origin} is for {str(station[0].time)[:16]}, over "
                "3 hours from the images. It was used, and the heights' errors allow for that."
            )
        found.append([(share, station[index]) for index, share in shares.items()])
    if not found:
        raise cause
    return found, notes


def air_from(
    soundings: list[Sounding], geometry: Geometry, origin: str
) -> tuple[dict[str, Columns], tuple[str, ...], float]:
    """As `forecast.air_in`, and the `Profile.doubt`. Each place takes its nearest station."""
    stations, notes = _in_time(_stations(soundings), geometry, origin)
    places = np.array([own[0][1].place for own in stations])
    nearest, coarse, metres = np.zeros((1, 1), int), geometry.coarse[0], 0.0
    if (placed := np.flatnonzero(np.isfinite(places[:, 0]))).size and coarse.positions is not None:
        tree = KDTree(np.transpose(unit_vectors(*places[placed].T)))
        apart, found = tree.query(np.nan_to_num(np.stack(unit_vectors(*coarse.positions), -1)))
        least = EARTH_RADIUS * apart[~coarse.off_earth].min(initial=2)
        text = f"The nearest sounding of {origin} is {least / 1e3:.0f} km from the scene"
        if least > TOO_FAR and len(stations) > 1:
            raise Unmatched(f"{text}. Give a nearer one, or a forecast.")
        notes += [f"{text}, and the heights' errors allow for that."] * bool(least > FAR)
        if not coarse.off_earth.all():
            metres = EARTH_RADIUS * np.sqrt(np.mean(apart[~coarse.off_earth] ** 2))
            nearest = placed[np.where(coarse.off_earth, found[~coarse.off_earth][0], found)]
    elif len(stations) > 1:
        raise InputError(
            f"{origin} holds several stations, and they or the images have no position; give one."
        )
    used = np.unique(nearest)
    each = [[(share, _thinned(own, origin)) for share, own in stations[n]] for n in used]
    where = np.searchsorted(used, nearest) if len(used) > 1 else np.zeros((1, 1), int)
    out = {}
    for name in FINEST:
        known = [own[name][0] for station in each for _, own in station if name in own]
        if not known:
            continue
        levels = np.unique(np.concatenate(known))[::-1]
        if len(levels) > MOST_LEVELS and len(known) > 1:
            levels = COMMON_LEVELS[levels[0] >= COMMON_LEVELS]
        out[name] = levels, np.array([_mean(station, name, levels) for station in each])[where]
    notes += [note for n in used for _, own in stations[n] for note in own.notes]
    seconds = max(
        min(abs(seconds_after(geometry, own.time)) for _, own in stations[n]) for n in used
    )
    unlike = 1 - np.exp(-((metres / ALIKE[0]) ** 2) - (seconds / ALIKE[1]) ** 2)
    doubt = np.hypot(WEATHER * np.sqrt(2 * unlike), CLIMATE * metres)
    return out, tuple(dict.fromkeys(notes)), float(doubt)


def _mean(station: list[tuple[float, dict[str, Columns]]], name: str, levels: Array) -> Array:
    """Over its ascents, as far as each reaches."""
    total, weight = np.zeros((2, len(levels)))
    for share, own in station:
        values = at_levels(own[name], levels) if name in own else np.full(len(levels), np.nan)
        total, weight = total + share * np.nan_to_num(values), weight + share * np.isfinite(values)
    return np.asarray(total / np.where(weight > 0, weight, np.nan))
