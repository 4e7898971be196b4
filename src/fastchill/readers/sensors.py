"""What a file says of the instrument: platform, band, Planck's constants and the times of rows."""

import json
import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
import xarray as xr

from fastchill.geo import axes, timing, units
from fastchill.geo.axes import NO_ECHO, ROW_DELAY, SENSOR
from fastchill.geo.projection import mapping_of
from fastchill.readers.conventions import DELAY_ATTRIBUTES, date_in
from fastchill.readers.field import Field
from fastchill.support.types import Record

PLATFORMS = ("platform_name", "platform_ID", "platform", "satellite_identifier", "satellite")
SOUTHWARDS = {"ahi": True, "ami": True, "agri": True, "fci": False}  # how each scans the disc
DISC, SHORTEST_DISC = 5.43e6, 480.0  # projected metres from its centre to a pole; seconds
MEDIA = {"water": r"sea_surface_|(.*_)?sea_water", "ice": r"(sea|land)_ice_"}  # by CF's names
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
    if not record or SENSOR in data.coords:
        return item
    return replace(item, data=data.assign_coords({SENSOR: ((), 0, record)}))


def with_abi_rows(item: Field, dataset: xr.Dataset) -> Field:
    """ABI scans from north to south between two times that it states; rows are spread evenly."""
    data, about = item.data, dataset.attrs | item.data.attrs
    is_abi = about.get("sensor") == "abi" or "goes_imager_projection" in dataset.variables
    y, time = axes.coordinate(data, "y"), timing.time_of(data)
    ends = [
        date_in(about.get(f"{end}_time", about.get(f"time_coverage_{end}")))
        for end in ("start", "end")
    ]
    if (
        not is_abi
        or y is None
        or not isinstance(time, np.datetime64)
        or None in ends
        or ROW_DELAY in data.coords
    ):
        return item
    north, south = float(y.max()), float(y.min())
    if (bounds := dataset.get("y_image_bounds")) is not None:  # the file may be a crop
        south, north = min(float(bounds.min()), south), max(float(bounds.max()), north)
    delay = np.interp(y, (south, north), [timing.seconds_between(time, end) for end in ends[::-1]])
    return replace(item, data=data.assign_coords({ROW_DELAY: (y.dims, delay, DELAY_ATTRIBUTES)}))


def with_disc_rows(item: Field, dataset: xr.Dataset) -> Field:
    """Satpy dates other imagers by a scan's nominal start, but also tells when it was observed.

    The rows of a full disc are spread evenly over that time. Those of a sector take its middle.
    """
    data, about = item.data, dataset.attrs | item.data.attrs
    sensor = next((name for name in SOUTHWARDS if name in str(about.get("sensor")).lower()), None)
    y, time, stated = axes.coordinate(data, "y"), timing.time_of(data), about.get("time_parameters")
    if not sensor or y is None or not isinstance(time, np.datetime64) or ROW_DELAY in data.coords:
        return item
    with suppress(TypeError, ValueError):
        stated = json.loads(stated)  # type: ignore[arg-type]  # as in Satpy's CF files
    about |= stated if isinstance(stated, dict) else {}
    each = (
        [date_in(about.get(f"{kind}{end}_time")) for end in ("start", "end")]
        for kind in ("observation_", "nominal_", "")
    )
    spans = [
        [timing.seconds_between(time, own) for own in ends] for ends in each if None not in ends
    ]
    if not spans:
        return item
    # Some segments of a disc take less time than all of it.
    whole = next((span for span in spans if span[1] - span[0] >= SHORTEST_DISC), None)
    delay, metres = np.full(y.shape, np.mean(spans[0])), units.metres(y.attrs.get("units"))
    if whole is not None:
        if not metres or getattr(mapping_of(data), "grid_mapping_name", "") != "geostationary":
            return item
        delay[:] = np.interp(metres * y, (-DISC, DISC), whole[:: -1 if SOUTHWARDS[sensor] else 1])
    return replace(item, data=data.assign_coords({ROW_DELAY: (y.dims, delay, DELAY_ATTRIBUTES)}))
