"""One ascent, written in each format that soundings come in."""

import numpy as np
import pytest

HPA = np.array([1000.0, 925, 850, 700, 500, 400, 300, 250, 200, 150, 100])
CELSIUS = np.round(np.maximum(295 * (HPA / 1000) ** 0.19, 217) - 273.15, 1)
METRES = np.rint(44330 * (1 - (HPA / 1013.25) ** 0.19))
KNOTS, DEGREES = np.linspace(10, 90, 11), np.linspace(200, 300, 11)
SPEED = np.round(KNOTS * 1852 / 3600, 1)
U, V = -SPEED * np.sin(np.radians(DEGREES)), -SPEED * np.cos(np.radians(DEGREES))
NOON = np.datetime64("2024-03-01T12:00")
ROWS = list(zip(HPA, METRES, CELSIUS, DEGREES, SPEED, strict=True))


def csv(stations):
    """``stations`` are (number, latitude, longitude, time, warming)."""
    text = "time,longitude,latitude,pressure_hPa,geopotential height_m,temperature_C,"
    text += "dew point temperature_C,wind direction_degree,wind speed_m/s\n"
    for _, north, east, time, warming in stations:
        for p, z, t, direction, speed in ROWS:
            text += f"{time},{east},{north},{p:6.1f},{z:5.0f},{t + warming:5.1f}, ,"
            text += f"{direction},{speed}\n"
    return text.encode()


def wyoming(stations):
    text, rule = "<HTML>\n", "-" * 49 + "\n"
    for number, north, east, time, warming in stations:
        text += (
            f"<H2>{number} ABC Town Observations at {time.item():%HZ %d %b %Y}</H2>\n<PRE>\n{rule}"
        )
        text += "   PRES   HGHT   TEMP   DWPT   RELH   DRCT   SKNT\n"
        text += f"    hPa     m      C      C      %    deg   knot\n{rule} 1050.0   -250\n"
        for (p, z, t, direction, _), knots in zip(ROWS, KNOTS, strict=True):
            text += f"{p:7.1f}{z:7.0f}{t + warming:7.1f}{'':14}{direction:7.0f}{knots:7.0f}\n"
        text += "</PRE><H3>Station information and sounding indices</H3><PRE>\n"
        text += f"   Station latitude: {north}\n  Station longitude: {east}\n</PRE>\n"
    return text.encode()


def igra(stations):
    text = ""
    for number, north, east, time, warming in stations:
        text += (
            f"#USM000{number} {time.item():%Y %m %d %H %H%M} {len(ROWS) + 1:4} ncdc-nws ncdc-nws "
        )
        text += f"{1e4 * north:7.0f} {1e4 * east:8.0f}\n"
        for p, z, t, direction, speed in ROWS:
            text += f"10 -9999 {100 * p:6.0f} {z:5.0f}B{10 * (t + warming):5.0f}B-9999 -8888 "
            text += f"{direction:5.0f} {10 * speed:5.0f} \n"
        text += "30 -9999  -9999 -9999 -9999 -9999 -9999 -9999 -9999 \n"
    return text.encode()


def temp(stations, compressed=False, sequence=309052):
    """BUFR with a subset for each station, and a level of wind shear."""
    codes, count = pytest.importorskip("eccodes"), len(stations)
    message = codes.codes_bufr_new_from_samples("BUFR4")
    for key, value in (
        ("dataCategory", 2),
        ("numberOfSubsets", count),
        ("compressedData", compressed),
    ):
        codes.codes_set(message, key, int(value))
    codes.codes_set(message, "masterTablesVersionNumber", 35)
    repeats = 1 if compressed else count
    codes.codes_set_array(
        message, "inputExtendedDelayedDescriptorReplicationFactor", [11] * repeats
    )
    codes.codes_set_array(message, "inputDelayedDescriptorReplicationFactor", [1] * repeats)
    codes.codes_set(message, "unexpandedDescriptors", sequence)
    columns = {}
    for number, north, east, time, warming in stations:
        own = {"blockNumber": number // 1000, "stationNumber": number % 1000}
        own |= {"latitude": north, "longitude": east, "pressure": [*100 * HPA, 25000]}
        own |= {
            key: getattr(time.item(), key) for key in ("year", "month", "day", "hour", "minute")
        }
        own |= {"airTemperature": CELSIUS + 273.15 + warming, "windSpeed": SPEED}
        own |= {"windDirection": DEGREES, "nonCoordinateGeopotentialHeight": METRES}
        for key, values in own.items():
            columns.setdefault(key, []).append(np.atleast_1d(values).astype(float))
    if sequence == 309051:  # by height
        columns["geopotentialHeight"] = [np.append(METRES, 9000)] * count
    for key, values in columns.items():
        if not codes.codes_is_defined(message, key):
            continue
        for rank, column in enumerate(np.transpose(values) if compressed else (), 1):
            codes.codes_set_double_array(message, f"#{rank}#{key}", column)
        if not compressed:
            codes.codes_set_double_array(message, key, np.concatenate(values))
    codes.codes_set(message, "pack", 1)
    data = codes.codes_get_message(message)
    codes.codes_release(message)
    return b"IUSK01 EGRR 011200\r\r\n" + data


WRITERS = {"s.csv": csv, "s.html": wyoming, "USM-data.txt": igra, "s.bufr": temp}
WRITERS["packed.bufr"] = lambda stations: temp(stations, compressed=True)
