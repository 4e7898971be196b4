"""Satellite winds as WMO BUFR, sequence 3 10 077. What is not known stays missing."""

import re
from collections.abc import Iterator, Mapping
from types import ModuleType

import numpy as np
import pandas as pd

from fastchill import __version__
from fastchill.errors import InputError
from fastchill.geo.geometry import EARTH_WINDS, Geometry
from fastchill.storage.result_format import WATER_VAPOUR
from fastchill.support.checks import require, whole_number
from fastchill.support.types import Array, Record

SEQUENCE, TABLES = 310077, 31
REPLICATIONS = [0, 1, 0, 0]  # other heights, images, intermediate vectors, cloud retrievals
PER_MESSAGE = 4000
NO_CENTRE = 65535
# The WMO's common code table C-5.
SATELLITES = {f"GOES-{n}": 254 + n for n in range(16, 20)} | {
    f"GOES-{n}": 244 + n for n in range(8, 16)
}
SATELLITES |= {
    f"METEOSAT-{n}": code for n, code in zip(range(8, 13), (55, 56, 57, 70, 71), strict=True)
}
SATELLITES |= {"HIMAWARI-8": 173, "HIMAWARI-9": 174, "GEO-KOMPSAT-2A": 811}
CLOCK = ("year", "month", "day", "hour", "minute", "second")
# The sequence repeats names. With those replications, these are the ranks that we fill.
COLUMNS = {
    "#1#latitude": "latitude",
    "#1#windSpeed": "speed",
    "#1#u": "u",
    "#1#v": "v",
    "#1#airTemperature": "tracer_temperature",
    "#1#heightOfTopOfCloud": "tracer_height",
    "#1#satelliteZenithAngle": "satellite_zenith_angle",
    "#1#percentConfidence": "quality_index",
    "#2#percentConfidence": "quality_index",
}
PRESSURES = {
    "#1#pressure": "pressure_hPa",
    "#5#pressure": "best_fit_pressure",
    "#6#pressure": "air_pressure_standard_error",
}
CONSTANTS = {f"#{rank}#standardGeneratingApplication": rank + 3 for rank in range(1, 5)}
CONSTANTS |= {"#1#measurementUncertaintyExpression": 0}  # standard uncertainty
CONSTANTS |= {"#1#verticalSignificanceForNwp": 4}  # the level of best fit


def messages(table: Mapping[str, Array], geometry: Geometry, centre: int | None) -> Iterator[bytes]:
    """The vectors of an export's ``table``."""
    if geometry.wind_names != EARTH_WINDS or not geometry.times:
        raise InputError("BUFR needs winds with a place and a date, and this result lacks them.")
    if "pressure_hPa" not in table:
        raise InputError(
            "BUFR needs heights, and this result has none. Run again with --profile (profile= in "
            "Python), or export as CSV."
        )
    if centre is not None and whole_number("centre", centre, 0) >= NO_CENTRE:
        raise InputError(f"centre must be a number of the WMO's table C-11; got {centre}.")
    codes = require("eccodes", "Writing BUFR", "formats")
    values: Record = (
        _values(table) | _instrument(geometry, "tracer_temperature" in table) | CONSTANTS
    )
    if centre is not None and centre < 255:  # the data have only a byte for it
        values["#1#centre"] = centre
    for start in range(0, len(table["u"]), PER_MESSAGE):
        part = {k: v[start : start + PER_MESSAGE] if np.ndim(v) else v for k, v in values.items()}
        yield _encoded(codes, part, NO_CENTRE if centre is None else centre)


def _values(table: Mapping[str, Array]) -> Record:
    values: Record = {key: table[name] for key, name in COLUMNS.items() if name in table}
    values |= {key: 100.0 * table[name] for key, name in PRESSURES.items() if name in table}
    values["#1#longitude"] = (table["longitude"] + 180) % 360 - 180
    north_as_360 = (np.rint(table["direction"]) - 1) % 360 + 1
    values["#1#windDirection"] = np.where(table["speed"] < 0.05, 0, north_as_360)
    times = pd.DatetimeIndex(np.char.rstrip(table["time"], "Z"))
    values |= {f"#1#{unit}": np.asarray(getattr(times, unit)) for unit in CLOCK}
    if "vector_error" in table:
        kind = "calibrated_" * ("calibrated_u_error" in table)
        # Rounded to the format's 0.1 m/s, a small error must not become none.
        values |= {f"#5#{name}": np.maximum(table[f"{kind}{name}_error"], 0.1) for name in "uv"}
        values["#4#percentConfidence"] = np.clip(100 - 10 * table["vector_error"], 0, 100)
    return values


def _instrument(geometry: Geometry, has_own_height: bool) -> Record:
    sensor, values = geometry.sensor, dict[str, float]()
    if satellite := SATELLITES.get(sensor.get("platform", "")):
        values |= {f"#{rank}#satelliteIdentifier": satellite for rank in (1, 2)}
    if channel := re.fullmatch(r"[BC](\d\d)", sensor.get("band", "")):
        values["#1#channelNumber"] = int(channel[1])
    if wavelength := sensor.get("wavelength"):
        hertz = 299_792_458e6 / wavelength
        values |= {f"#{rank}#satelliteChannelCentreFrequency": hertz for rank in (1, 2)}
        is_vapour = WATER_VAPOUR[0] < wavelength < WATER_VAPOUR[1]
        method = 4 if len(geometry.channels) > 1 else 7 if is_vapour else 1 if wavelength > 3 else 2
        values["#1#satelliteDerivedWindComputationMethod"] = method
        if has_own_height:
            values["#1#extendedHeightAssignmentMethod"] = 2 if is_vapour else 1
    return values | {"#1#timePeriod": abs(geometry.interval or 0)}


def _encoded(codes: ModuleType, values: Record, centre: int) -> bytes:
    message = codes.codes_bufr_new_from_samples("BUFR4")
    header = {"bufrHeaderCentre": centre, "bufrHeaderSubCentre": 0, "dataCategory": 5}
    header |= {"internationalDataSubCategory": 0, "dataSubCategory": 255}
    header |= {"masterTablesVersionNumber": TABLES, "localTablesVersionNumber": 0}
    header |= {f"typical{unit.title()}": int(values[f"#1#{unit}"][0]) for unit in CLOCK}
    header |= {"numberOfSubsets": len(values["#1#u"]), "observedData": 1, "compressedData": 1}
    try:
        for key, value in header.items():
            codes.codes_set(message, key, value)
        codes.codes_set_array(message, "inputDelayedDescriptorReplicationFactor", REPLICATIONS)
        codes.codes_set(message, "unexpandedDescriptors", SEQUENCE)
        codes.codes_set(message, "#1#softwareVersionNumber", __version__)
        for key, value in values.items():
            scale, low, width = (
                codes.codes_get(message, f"{key}->{n}") for n in ("scale", "reference", "width")
            )
            steps = np.rint(np.atleast_1d(value).astype(float) * 10.0**scale)
            fits = (steps >= low) & (steps < low + 2**width - 1)  # NaN does not
            numbers = np.where(fits, steps / 10.0**scale, codes.CODES_MISSING_DOUBLE)
            codes.codes_set_double_array(message, key, numbers)
        codes.codes_set(message, "pack", 1)
        return bytes(codes.codes_get_message(message))
    finally:
        codes.codes_release(message)
