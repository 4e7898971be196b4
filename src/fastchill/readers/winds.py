"""Files that hold no grid: winds at scattered points, and soundings."""

import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import xarray as xr

from fastchill.errors import InputError
from fastchill.geo.compass import components
from fastchill.geo.units import hectopascals, metres_per_second
from fastchill.readers import soundings
from fastchill.readers.bufr import in_bufr
from fastchill.readers.columns import Points, columns_of, table_in
from fastchill.readers.formats import open_datasets
from fastchill.readers.formats.packed import Copy, is_packed
from fastchill.readers.soundings import Sounding, Span
from fastchill.storage.files import read_bytes
from fastchill.storage.netcdf import reading
from fastchill.support.types import Array, PathLike

TEXTS = (".csv", ".tsv", ".txt", ".html", ".htm")
LARGEST_TABLE, LARGEST_ARCHIVE = 200_000_000, 1_000_000_000  # bytes; the latter is for IGRA


class Reports(NamedTuple):
    """What a file holds: ``points``, or else ``soundings``."""

    points: Points | None
    soundings: list[Sounding]


def reports_in(path: PathLike, span: Span = None, as_profile: bool = False) -> Reports | None:
    """``None`` if the file is of another kind. A table read ``as_profile`` holds soundings."""
    head = b""
    with suppress(OSError), open(path, "rb") as file:  # the other readers will name the cause
        head = file.read(4096)
    with reading(path):
        if is_packed(Path(path), head):
            with (copy := Copy(Path(path))).named():
                return reports_in(copy.path, span, as_profile)
        if head.startswith((b"\x89HDF", b"CDF")):
            if not _has_measures(path, head[:256]):
                return None
            return Reports(_from_noaa(open_datasets(path)[0], path), [])
        if re.search(rb"(?s)^.{0,252}BUFR...[\x02-\x04]", head) and b"GRIB" not in head[:256]:
            return _from_bufr(path)  # perhaps after a bulletin's header
    if soundings.IGRA.match(head.decode("utf-8-sig", "replace").lstrip()):
        return Reports(None, list(soundings.in_igra(path, _text(path, LARGEST_ARCHIVE), span)))
    if Path(path).suffix.lower() not in TEXTS and not re.search(rb"PRES +HGHT", head):
        return None
    text = _text(path, LARGEST_TABLE).replace("\xa0", " ")  # as pasted from a page
    if soundings.WYOMING.search(text):
        return Reports(None, list(soundings.in_wyoming(path, text)))
    table = table_in(path, text)
    if as_profile:
        if not ({"pressure", "t"} <= (columns := columns_of(table, with_air=True)).keys()):
            raise InputError(f"{path} needs the columns pressure_hPa and temperature_K.")
        return Reports(None, soundings.in_table(table, columns))
    if soundings.are_ascents(table, columns := columns_of(table)):
        return Reports(None, soundings.in_table(table, columns))
    if "z" in columns and "pressure" not in columns:
        columns["pressure"] = soundings.with_pressures(np.nan * columns["z"], columns["z"])
    return Reports(columns, [])


def points_in(path: PathLike) -> Points | None:
    """The file's winds, with each level of a sounding as a point."""
    if (found := reports_in(path)) is None:
        return None
    return joined([own.levels for own in found.soundings]) if found.points is None else found.points


def joined(parts: list[Points]) -> Points:
    """One after the other, in the columns that all have."""
    names = [name for name in (parts or [{}])[0] if all(name in part for part in parts)]
    return {name: np.concatenate([part[name] for part in parts]) for name in names}


def _text(path: PathLike, largest: int) -> str:
    """Bytes that are no UTF-8 do no harm in a title or a name, and elsewhere are refused."""
    text = read_bytes(path, largest).decode("utf-8-sig", "replace")
    if "\0" in text:
        raise InputError(f"{path} is not in UTF-8, but perhaps in UTF-16. Save it as CSV UTF-8.")
    return re.sub("\r\n?", "\n", text).rstrip("\x1a")


def _from_bufr(path: PathLike) -> Reports:
    winds, ascents = in_bufr(path)
    if winds and ascents:
        raise InputError(f"{path} mixes soundings with other reports; split it, as with bufr_copy.")
    return Reports(joined(winds) if winds else None, ascents)


def _has_measures(path: PathLike, head: bytes) -> bool:
    if head.startswith(b"CDF"):
        return b"nMeasures" in head
    with h5py.File(path) as file:
        return "wind_direction" in file and file["wind_direction"].ndim == 1


def _from_noaa(data: xr.Dataset, path: PathLike) -> Points:
    def column(name: str, size: float | None = 1.0) -> Array:
        if name not in data.variables or not size:
            raise InputError(f"{path} lacks {name}, or its unit is unknown; give NOAA's own file.")
        values = data[name].to_numpy().astype(float)
        return np.where(values == -999, np.nan, size * values)

    unit = {name: data[name].attrs.get("units") for name in data.variables}
    speed = column("wind_speed", metres_per_second(unit.get("wind_speed") or "m/s"))
    points = {"latitude": column("lat"), "longitude": column("lon")}
    points["u"], points["v"] = components(speed, column("wind_direction"))
    if "pressure" in unit:
        points["pressure"] = column("pressure", hectopascals(unit["pressure"] or "hPa"))
    if "time" in unit and data.time.dtype.kind == "M":
        points["time"] = np.broadcast_to(data.time.to_numpy(), speed.shape)
    if "QI" in unit:
        points["quality"] = column("QI")
    is_good = column("DQF") == 0 if "DQF" in unit else np.ones(speed.shape, bool)
    return {name: values[is_good] for name, values in points.items()}
