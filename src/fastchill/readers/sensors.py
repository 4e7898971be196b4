"""What a file says of the instrument: platform, band, Planck's constants and the times of rows."""

import json
import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
import xarray as xr

from fastchill.errors import InputError
from fastchill.geo import axes, timing, units
from fastchill.geo.axes import NO_ECHO, ROW_DELAY, SENSOR, TOP_ROW_FIRST
from fastchill.geo.dates import date_in
from fastchill.geo.geolocation import EARTH_RADIUS, positions
from fastchill.geo.grids import sensor_of
from fastchill.geo.projection import mapping_of
from fastchill.readers.conventions import DELAY_ATTRIBUTES
from fastchill.readers.field import Field
from fastchill.support.types import Array, Record

PLATFORMS = ("platform_name", "platform_ID", "platform", "satellite_identifier", "satellite")
# How each imager scans the disc.
SOUTHWARDS = {"abi": True, "ahi": True, "ami": True, "agri": True, "fci": False, "seviri": False}
# Scan angles from south to north, and the least seconds that they take. ABI's are those of NOAA's
# Product Definition and User's Guide: its fastest disc, and the sector over the United States.
DISC = (-0.151872, 0.151872)
SECTORS, ABI_SECTORS = {480.0: DISC}, {240.0: DISC, 100.0: (0.04424, 0.12824)}
HEIGHT, LONGEST_SCAN = 35_786e3, 1800.0  # metres above the equator; seconds
MEDIA = {"water": r"sea_surface_|(.*_)?sea_water", "ice": r"(sea|land)_ice_"}  # by CF's names
SCAN_TIMES = ("observation_{}_time", "nominal_{}_time", "{}_time", "time_coverage_{}")
PLANCK = ("planck_fk1", "planck_fk2", "planck_bc1", "planck_bc2")


def _number(dataset: xr.Dataset, name: str) -> float | None:
    if (
        name not in dataset.variables
        or dataset[name].size != 1
        or dataset[name].dtype.kind not in "iuf"
    ):
        return None
    return value if (value := float(dataset[name].to_numpy().item())) > -999 else None


def _platform(text: str) -> str:
    """One spelling of those that producers use."""
    name = re.sub(r"^G(OES)?[-_ ]?(\d\d)$", r"GOES-\2", text.strip().upper())
    name = re.sub(r"^MSG-?([1-4])$", lambda found: f"METEOSAT-{7 + int(found[1])}", name)
    name = re.sub(r"^(?:FY|FENG-?YUN)[-_ ]?(\d[A-Z])$", r"FY-\1", name)
    name = re.sub(r"^(GK|GEO-?KOMPSAT)[-_ ]?2A$", "GEO-KOMPSAT-2A", name)
    return re.sub(r"^(MTI1|MTG-I1)$", "METEOSAT-12", name).replace(" ", "-")


def with_sensor(item: Field, dataset: xr.Dataset) -> Field:
    """Give the field a `SENSOR` coordinate, if anything is known."""
    data, record = item.data, dict[str, object]()
    about: Record = dataset.attrs | data.attrs
    if platform := next((about[key] for key in PLATFORMS if isinstance(about.get(key), str)), ""):
        record["platform"] = _platform(platform)
    suffix = "".join(str(data.name).partition("_")[1:])  # multi-band files have band_id_C08
    if band := _number(dataset, f"band_id{suffix}"):
        record["band"] = f"C{int(band):02}"
    wavelength = _number(dataset, f"band_wavelength{suffix}")
    if "wavelength" in data.attrs:  # Satpy's: the centre, between the ends or before them as text
        stated = np.ravel(np.array(data.attrs["wavelength"], object))
        numbers = re.match(r"\d+\.?\d*", str(stated[1 if len(stated) > 2 else 0]))
        wavelength = wavelength or (numbers and float(numbers[0]))
        record.setdefault("band", str(data.name))
    if wavelength:
        record["wavelength"] = round(wavelength, 4)
    if data.name == "Rad" and None not in (planck := [_number(dataset, name) for name in PLANCK]):
        record["planck"] = planck
    for medium, names in MEDIA.items():
        if re.match(names, str(data.attrs.get("standard_name"))):
            record["medium"] = medium
    if NO_ECHO in data.attrs:
        record[NO_ECHO] = np.ravel(data.attrs[NO_ECHO]).tolist()
    if TOP_ROW_FIRST in data.attrs:
        record[TOP_ROW_FIRST] = 1
    if not record or SENSOR in data.coords:
        return item
    return replace(item, data=data.assign_coords({SENSOR: ((), 0, record)}))


def with_row_times(item: Field, dataset: xr.Dataset) -> Field:
    """Spread a satellite's rows evenly over its scan, also those of a crop or of a resampled image.

    Where the scan's extent is unknown, they take its middle.
    """
    data, about = item.data, dataset.attrs | item.data.attrs
    named = "abi" if "goes_imager_projection" in dataset.variables else str(about.get("sensor"))
    sensor = next((name for name in SOUTHWARDS if name in named.lower()), None)
    is_seen = sensor or "platform" in sensor_of(data)
    if not is_seen or ROW_DELAY in data.coords or not (spans := _spans(data, about)):
        return item
    delay = np.full(data.sizes[item.grid[0]], np.mean(spans[0]))
    # Some segments of a disc take less time than all of it.
    sectors = (ABI_SECTORS if sensor == "abi" else SECTORS).items()
    found = [(own, ends) for own in spans for least, ends in sectors if np.ptp(own) >= least]
    if (bounds := dataset.get("y_image_bounds")) is not None:
        found = [(spans[0], (float(bounds.min()), float(bounds.max())))]
    if sensor and found and (angles := _scan_angles(item)) is not None:
        span, ends = found[0]
        rows = np.interp(angles, ends, span[:: -1 if SOUTHWARDS[sensor] else 1])
        delay = np.where(np.isnan(rows), delay, rows)
    coordinate = item.grid[:1], delay, DELAY_ATTRIBUTES
    return replace(item, data=data.assign_coords({ROW_DELAY: coordinate}))


def _spans(data: xr.DataArray, about: Record) -> list[list[float]]:
    """The scan's start and end in seconds after the image's time, by each pair of attributes."""
    time, stated = timing.time_of(data), about.get("time_parameters")
    with suppress(TypeError, ValueError):
        stated = json.loads(stated)  # type: ignore[arg-type]  # as in Satpy's CF files
    about = about | (stated if isinstance(stated, dict) else {})
    each = (
        [date_in(about.get(name.format(end))) for end in ("start", "end")] for name in SCAN_TIMES
    )
    known = (ends for ends in each if None not in ends and isinstance(time, np.datetime64))
    spans = ([timing.seconds_between(time, own) for own in ends] for ends in known)
    return [own for own in spans if np.abs(own).max() <= LONGEST_SCAN]


def _scan_angles(item: Field) -> Array | None:
    """Each row's, northwards. A resampled row's follows from its latitude in the middle."""
    data, (rows, columns) = item.data, item.grid
    y, mapping = axes.coordinate(data, "y"), mapping_of(data)
    is_native = mapping is not None and "geostationary" in str(mapping.attrs).lower()
    if y is not None and y.dims == (rows,) and (is_native or "rad" in axes.units_of(y)):
        unit = y.attrs.get("units")
        return np.asarray(y, float) * (
            units.radians(unit) or (units.metres(unit) or np.nan) / HEIGHT
        )
    middle = dict.fromkeys(item.other_axes, 0) | {columns: [data.sizes[columns] // 2]}
    with suppress(InputError):  # the run itself will name a missing package
        if places := positions(data.isel(middle).transpose(rows, columns, ...)):
            north = np.radians(np.broadcast_to(places[1][:, 0], data.sizes[rows]))
            return np.arctan(np.sin(north) / (1 + HEIGHT / EARTH_RADIUS - np.cos(north)))
    return None
