"""Dates in text, by pandas. One that could be read in two ways is not read."""

import re
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd

from fastchill.support.types import Array, Time

UTC = np.timedelta64(0, "m")
USUAL = "UTC as in 2024-03-01T12:00"
UNMISTAKABLE = (
    f"{USUAL}. A spreadsheet's day number, a short year, a zone's name, and a day that could be "
    "the month have several readings"
)
YEAR_FIRST = r"[12]\d{3}([-/.]\d\d?[-/.]\d|\d{4}(\d\d){0,3}(?![\d.,]))"
WHOLE_DATE = rf"{YEAR_FIRST}|.*(\d\d?\W+\w+|[A-Za-z]{{3}}\W+\d\d?)\W+[12]\d{{3}}(?!\d)"
_OFFSET = r"(?i)(?:utc|gmt) ?([-+])(\d\d?)(?::?(\d\d))?"
_HAS_ZONE = r"(?i).*(z|utc|gmt|:\d\d(\.\d*)? ?[-+]\d\d(:?\d\d)?)$"


def offset_of(zone: str) -> np.timedelta64 | None:
    """How far a heading's ``zone`` is ahead of UTC. It may instead show the dates' layout."""
    if found := re.search(_OFFSET, re.sub(r"^(?=[-+]\d)", "UTC", zone.replace("\u2212", "-"))):
        return int(f"{found[1]}1") * np.timedelta64(60 * int(found[2]) + int(found[3] or 0), "m")
    is_plain = re.fullmatch(r"(?i)-?|z|utc|gmt|iso.*|h|min|s|[-ymdhst:/. ]{2,}(z|utc|gmt)?", zone)
    return UTC if is_plain else None


def parsed(texts: pd.Series, offset: np.timedelta64) -> Array:
    """In UTC, or NaT. Those without a zone of their own are that ``offset`` ahead."""
    places, own = pd.factorize(texts)
    own = pd.Series([*map(_plain, own)], dtype=object)
    found, swapped = (_in_utc(own.where(own.str.match(WHOLE_DATE)), first) for first in (0, 1))
    found[(found != swapped) & ~own.str.match(YEAR_FIRST).to_numpy(bool)] = np.datetime64("NaT")
    return np.where(own.str.match(_HAS_ZONE), found, found - offset)[places]


def date_in(value: object) -> Time:
    """An attribute's date, which begins with its year, in UTC; or ``None``."""
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    if re.match(r"\d{4}(-\d\d-|\d{4})", text := _plain(text.replace("_", " "))):
        with suppress(ValueError, OverflowError):
            return pd.Timestamp(text).as_unit("ns").to_datetime64()
    return None


def _plain(text: str) -> str:
    # Like POSIX, pandas would take UTC+3 for three hours behind.
    text = re.sub(_OFFSET, lambda own: f"{own[1]}{own[2]:0>2}:{own[3] or '00'}", text.strip())
    return re.sub(r"^(\d{8})(\d\d)$", r"\1 \2:00", text)


def _in_utc(texts: pd.Series, day_first: int) -> Array:
    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("error", FutureWarning)  # pandas 2 would drop a zone's name
        found = pd.to_datetime(texts, "coerce", bool(day_first), utc=True, format="mixed")
    return np.array(found.dt.tz_localize(None), "M8[s]")
