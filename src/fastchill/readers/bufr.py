"""BUFR through ecCodes: satellite winds, and soundings (TEMP and PILOT)."""

from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np
import pandas as pd

from fastchill.errors import InputError
from fastchill.geo import moisture
from fastchill.geo.compass import components
from fastchill.geo.units import GRAVITY
from fastchill.readers.columns import Points
from fastchill.readers.soundings import Sounding
from fastchill.support.checks import require
from fastchill.support.types import Array, PathLike

SOUNDINGS, TABLES = 2, 11  # data categories
CLOCK = ("year", "month", "day", "hour", "minute", "second")
# Of code table 0 01 044, the best first: without a forecast, the common index, with a forecast.
INDICES = (5, 4, 2, 6, 1)
# The same in older sequences, by each centre's own codes 0 01 032, as NOAA's GSI reads them.
APPLICATIONS, NOAA_APPLICATIONS, NOAA = (2, 102, 1, 101), (1, 3), (160, 173)
APPLICATION, CONFIDENCE = 1032, 33007  # descriptors
HEIGHTS = {"nonCoordinateGeopotential": GRAVITY}  # each one's units in a metre
HEIGHTS |= dict.fromkeys(("nonCoordinateGeopotentialHeight", "geopotentialHeight"), 1.0)
SIGNIFICANCES = ("verticalSoundingSignificance", "extendedVerticalSoundingSignificance")


class _Message:
    """An unpacked message, which is released with the ``stack``."""

    def __init__(self, handle: int, stack: ExitStack) -> None:
        self._codes = codes = require("eccodes", "Reading BUFR", "formats")
        stack.callback(codes.codes_release, handle)
        codes.codes_set(handle, "unpack", 1)
        self._handle, self.count = handle, codes.codes_get(handle, "numberOfSubsets")
        self._is_flat = self.count == 1 or codes.codes_get(handle, "compressedData")

    def descriptors(self) -> Array:
        return np.asarray(self._codes.codes_get_array(self._handle, "expandedDescriptors"))

    def has(self, key: str) -> bool:
        return bool(self._codes.codes_is_defined(self._handle, key))

    def values(self, key: str) -> Array:
        try:
            found = self._codes.codes_get_array(self._handle, key, float)
        except self._codes.KeyValueNotFoundError:  # `has` does not know the keys of a subset
            return np.zeros(0)
        return np.where(np.equal(found, self._codes.CODES_MISSING_DOUBLE), np.nan, found)

    def column(self, key: str, rank: int = 1) -> Array:
        """In each subset, the value of that name and ``rank``; NaN if there is none."""
        if self._is_flat:
            found = self.values(f"#{rank}#{key}")
            return np.broadcast_to(found if found.size else np.nan, self.count)
        each = (self.values(f"/subsetNumber={n + 1}/{key}") for n in range(self.count))
        return np.array([own[rank - 1] if own.size >= rank else np.nan for own in each])

    def series(self, key: str) -> list[Array]:
        """For each subset, all its values of that name."""
        if self.count == 1:
            return [self.values(key)]
        if not self._is_flat:
            return [self.values(f"/subsetNumber={n + 1}/{key}") for n in range(self.count)]
        ranks: list[Array] = []
        while self.has(f"#{len(ranks) + 1}#{key}"):
            ranks.append(self.column(key, len(ranks) + 1))
        return list(np.reshape(ranks, (-1, self.count)).T)

    def times(self) -> Array:
        clock = pd.DataFrame({key: self.column(key) for key in CLOCK})
        dates = pd.to_datetime(clock.fillna({"minute": 0, "second": 0}), errors="coerce")
        return np.asarray(dates, "M8[s]")


def in_bufr(path: PathLike) -> tuple[list[Points], list[Sounding]]:
    """The satellite winds of each message, and the soundings."""
    codes, winds, soundings = require("eccodes", "Reading BUFR", "formats"), [], list[Sounding]()
    with open(path, "rb") as file:
        while (handle := codes.codes_bufr_new_from_file(file)) is not None:
            with ExitStack() as stack:
                category, message = codes.codes_get(handle, "dataCategory"), _Message(handle, stack)
                if category == SOUNDINGS:
                    soundings += _soundings(message, path)
                elif category != TABLES:
                    winds.append(_winds(message, path))
    return winds, soundings


def _winds(message: _Message, path: PathLike) -> Points:
    for key in ("latitude", "longitude", "pressure", "windSpeed", "windDirection", *CLOCK[:-1]):
        if not message.has(key):
            raise InputError(
                f"{path} has no {key}; give satellite winds, as in sequence 3 10 077, or soundings."
            )
    u, v = components(message.column("windSpeed"), message.column("windDirection"))
    found = {name: message.column(name) for name in ("latitude", "longitude")}
    found |= {"u": u, "v": v, "pressure": message.column("pressure") / 100}
    return found | {"time": message.times(), "quality": _quality(message)}


def _quality(message: _Message) -> Array:
    order: tuple[int, ...]
    if message.has("standardGeneratingApplication"):
        names, order = ("standardGeneratingApplication", "percentConfidence"), INDICES
        pairs = [[message.column(name, rank) for name in names] for rank in range(1, 5)]
    else:  # each block of indices names its application, and is attached to the speed in turn
        codes = message.descriptors()
        ranks = np.unique(np.cumsum(codes == APPLICATION)[codes == CONFIDENCE])
        pairs = [
            [
                message.column("generatingApplication", rank),
                message.column("windSpeed" + "->percentConfidence" * depth),
            ]
            for depth, rank in enumerate(ranks, 1)
        ]
        order = NOAA_APPLICATIONS if message.column("centre")[0] in NOAA else APPLICATIONS
    best = np.full(message.count, np.nan)
    for wanted in order:
        for kind, value in pairs:
            best = np.where(np.isnan(best) & (kind == wanted), value, best)
    return best


def _soundings(message: _Message, path: PathLike) -> Iterator[Sounding]:
    keys = ["windSpeed", "windDirection", "pressure", "airTemperature", "timePeriod"]
    keys += ["dewpointTemperature"]
    keys += ["latitudeDisplacement", "longitudeDisplacement", *HEIGHTS, *SIGNIFICANCES]
    series, times = {key: message.series(key) for key in keys}, message.times()
    east, north = message.column("longitude"), message.column("latitude")
    numbers = 1000 * message.column("blockNumber") + message.column("stationNumber")
    for subset in range(message.count):
        own = {key: values[subset] for key, values in series.items()}
        if not (count := max(own["windSpeed"].size, own["airTemperature"].size)):
            continue
        # Levels of wind shear may follow the others, with a pressure and a significance each.
        marked = sum(own[key].size for key in SIGNIFICANCES)
        winds = {own["windSpeed"].size, own["windDirection"].size}
        if own["pressure"].size not in (0, marked) or winds - {0, count}:
            raise InputError(
                f"The levels in {path} are laid out in an unknown way; give TEMP or PILOT reports, "
                "as in sequence 3 09 052."
            )
        own = {k: v[:count] if v.size >= count else np.full(count, np.nan) for k, v in own.items()}
        u, v = components(own["windSpeed"], own["windDirection"])
        levels = {"pressure": own["pressure"] / 100, "t": own["airTemperature"], "u": u, "v": v}
        levels["humidity"] = moisture.at_dew_point(own["dewpointTemperature"], levels["t"])
        levels["z"] = np.fmax.reduce([own[key] / unit for key, unit in HEIGHTS.items()])
        levels["latitude"] = north[subset] + np.nan_to_num(own["latitudeDisplacement"])
        levels["longitude"] = east[subset] + np.nan_to_num(own["longitudeDisplacement"])
        levels["time"] = times[subset] + np.nan_to_num(own["timePeriod"]).astype("m8[s]")
        yield Sounding.of("" if np.isnan(numbers[subset]) else f"{numbers[subset]:05.0f}", levels)
