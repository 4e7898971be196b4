"""Soundings in text: tables, the University of Wyoming's lists, and IGRA 2."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from fastchill.errors import InputError
from fastchill.geo import moisture
from fastchill.geo.compass import components
from fastchill.geo.geolocation import EARTH_RADIUS, unit_vectors
from fastchill.readers.columns import Points, columns_of, table_in, unread_winds
from fastchill.readers.tables import Table
from fastchill.support.types import Array, PathLike, Record

Span = tuple[np.datetime64, np.datetime64] | None
"""The times between which soundings are wanted. Others may be left out."""
LINK_METRES, LINK_SECONDS = 50e3, 45 * 60.0  # within which a row belongs to another's ascent
UNDATED = np.datetime64("NaT", "s")
WYOMING = re.compile(  # the next title also starts with a number
    r"(?m)^ *PRES +HGHT +TEMP .*\n *hPa .*\n(?:-+ *\n)?(?:\s*\d(?!.*Observations).*(?:\n|$))*"
)
WYOMING_TITLE = re.compile(r"(?m)^(.*)Observations .*at (\d\d) ?(?:Z|UTC) (\d\d? \w{3} \d{4})")
IGRA = re.compile(
    r"(?m)^#([A-Z0-9]{11}) (\d{4}) (\d\d) (\d\d) (\d\d) (\d{4}) (.{4}).{19}(.{7}) (.{8})"
)
IGRA_COLUMNS = {"clock": (3, 8), "pressure": (9, 15), "z": (16, 21), "t": (22, 27)}
IGRA_COLUMNS |= {"direction": (40, 45), "speed": (46, 51), "depression": (34, 39)}


class Sounding(NamedTuple):
    """One ascent. Its ``levels`` have every column of a sounding, with NaN where unknown.

    It ``is_typed`` if it comes from a table, and ``is_titled`` if only a title gives its time.
    """

    station: str
    levels: Points
    notes: tuple[str, ...] = ()
    is_typed: bool = False
    is_titled: bool = False

    @classmethod
    def of(cls, station: str, levels: Points, **about: object) -> "Sounding":
        """From columns, of which some may be single values or absent."""
        blank = dict.fromkeys(("latitude", "longitude", "pressure", "t", "z", "u", "v"), np.nan)
        blank["humidity"] = np.nan
        own: Record = blank | {"time": UNDATED} | levels
        own = dict(zip(own, np.broadcast_arrays(*own.values()), strict=True))
        own["pressure"] = with_pressures(own["pressure"], own["z"])
        is_placed = (abs(own["latitude"]) <= 90) & (abs(own["longitude"]) <= 360)  # not -99.99
        own |= {name: np.where(is_placed, own[name], np.nan) for name in ("latitude", "longitude")}
        return cls(station, own)._replace(**about)  # type: ignore[arg-type]

    @property
    def time(self) -> np.datetime64:
        """That of its earliest level."""
        return np.datetime64(np.fmin.reduce(self.levels["time"], initial=UNDATED))

    @property
    def place(self) -> tuple[float, float]:
        """The longitude and latitude of its first level that has them."""
        east, north = self.levels["longitude"], self.levels["latitude"]
        first = np.isfinite(east + north).argmax()
        return float(east[first]), float(north[first])


def with_pressures(pressure: Array, height: Array) -> Array:
    """A level given by height follows the standard atmosphere, shifted to meet the other levels."""
    if not (is_wanted := np.isnan(pressure) & np.isfinite(height)).any():
        return pressure
    standard = 1013.25 * (1 - np.minimum(height, 11e3) / 44330.8) ** 5.25588
    standard *= np.exp(-np.maximum(height - 11e3, 0) / 6341.6)
    known = np.flatnonzero(np.isfinite(pressure + height))
    if (known := known[np.argsort(height[known])]).size:
        standard *= np.interp(height, height[known], (pressure / standard)[known])
    return np.where(is_wanted, standard, pressure)


def in_table(table: Table, columns: Points) -> list[Sounding]:
    """One for each station and launch in its ``columns``."""
    about = {"notes": unread_winds(table, columns), "is_typed": True}
    names = _stations(table)
    return [
        Sounding.of(str(names[rows[0]]), {k: v[rows] for k, v in columns.items()}, **about)
        for rows in _ascents(columns, names)
    ]


def are_ascents(table: Table, columns: Points) -> bool:
    """Whether a table's ``columns`` are soundings, and not scattered winds."""
    if "pressure" not in columns or "row" in columns or table.cells.empty:
        return False
    ordered = 0
    for rows in _ascents(columns, _stations(table)):
        steps = np.diff(columns["pressure"][rows])
        rises, falls = np.sum(steps < 0), np.sum(steps > 0)
        is_at_one_place = "latitude" not in columns or all(
            np.ptp(columns[name][rows]) == 0 for name in ("latitude", "longitude")
        )
        is_ordered = min(rises, falls) <= 0.1 * (rises + falls) and rises + falls >= 4
        ordered += len(rows) * bool(is_ordered or (is_at_one_place and rises + falls))
    return ordered > 0.8 * len(table.cells)


def _stations(table: Table) -> Array:
    return np.array(
        table.texts("station") if table.has("station") else [""] * len(table.cells), str
    )


def _ascents(columns: Points, stations: Array) -> list[Array]:
    """The rows of each. A balloon drifts, so rows are linked by nearness in place and time."""
    if not stations.size:
        return []
    parts = [2.0 * np.unique(stations, return_inverse=True)[1]]
    if "time" in columns:
        parts.append(
            (columns["time"] - np.datetime64(0, "s")) / np.timedelta64(1, "s") / LINK_SECONDS
        )
    if "latitude" in columns and (stations == "").all():
        places = unit_vectors(columns["longitude"], columns["latitude"])
        parts += [part * EARTH_RADIUS / LINK_METRES for part in places]
    points = pd.DataFrame(np.transpose(parts)).ffill().bfill().fillna(0).to_numpy()
    points, owners = np.unique(np.rint(2 * points) / 2, axis=0, return_inverse=True)
    pairs = KDTree(points).query_pairs(1.0, p=np.inf, output_type="ndarray").T
    links = coo_array((np.ones(pairs.shape[1], bool), tuple(pairs)), (len(points),) * 2)
    labels = connected_components(links, directed=False)[1][owners.ravel()]
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def in_wyoming(path: PathLike, text: str) -> Iterator[Sounding]:
    """The University of Wyoming's lists, as text or as its page. Blank cells hold their place."""
    text = re.sub(r"<[^<>\n]*>", "", text)
    titles = list(WYOMING_TITLE.finditer(text))
    for block in WYOMING.finditer(text):
        earlier = [title for title in titles if title.start() < block.start()]
        start = earlier[-1].start() if earlier else 0
        end = titles[len(earlier)].start() if len(titles) > len(earlier) else None
        lines, line = block[0].splitlines(), text.count("\n", 0, block.start())
        edges = np.array([word.end() for word in re.finditer(r"\S+", lines[0])])
        rows = [
            _by_edges(row, edges, f"{path}, line {line + n + 1}") for n, row in enumerate(lines)
        ]
        table = table_in(path, "\n".join(rows), line)
        columns = columns_of(table, with_air=True)
        for name in ("latitude", "longitude"):
            if stated := re.search(rf"(?i){name}: *(-?\d+\.?\d*)", text[start:end]):
                columns[name] = np.array(float(stated[1]))
        if earlier:
            date = pd.to_datetime(
                earlier[-1].expand(r"\3 \2"), format="%d %b %Y %H", errors="coerce"
            )
            columns["time"] = np.array(date.to_datetime64(), "M8[s]")
        if not table.cells.empty:
            station = re.search(r"\d{5}", earlier[-1][0]) if earlier else None
            notes = unread_winds(table, columns)
            yield Sounding.of(station[0] if station else "", columns, notes=notes, is_titled=True)


def _by_edges(row: str, edges: Array, where: str) -> str:
    """With semicolons between its cells, each of which ends under the end of its heading."""
    words = list(re.finditer(r"\S+", row.strip("-")))
    if len(words) == len(edges):
        return ";".join(word[0] for word in words)
    cells = {int(abs(edges - word.end()).argmin()): word[0] for word in words}
    if any(abs(edges - word.end()).min() > 1 for word in words):
        raise InputError(
            f"{where}: the cells do not stand under their headings. Restore its spaces."
        )
    return ";".join(cells.get(column, "") for column in range(len(edges)))


def in_igra(path: PathLike, text: str, span: Span) -> Iterator[Sounding]:
    """NOAA's Integrated Global Radiosonde Archive, version 2."""
    heads = list(IGRA.finditer(text))
    for head, end in zip(heads, [*(other.start() for other in heads[1:]), None], strict=True):
        station, year, month, day, hour, release, count, north, east = head.groups()
        try:
            launch = _launch(np.datetime64(f"{year}-{month}-{day}", "s"), hour, release)
            if np.isnat(launch) or (span and not span[0] <= launch <= span[1]):
                continue
            rows = [row for row in text[head.end() : end].split("\n")[1:] if row.strip()]
            if len(rows) != int(count) or any(len(row) < 51 for row in rows):
                raise ValueError(f"it has {len(rows)} levels of {int(count)}, or one is cut short")
            cells = {
                k: np.array([int(row[a:b]) for row in rows]) for k, (a, b) in IGRA_COLUMNS.items()
            }
            place = {"latitude": np.array(int(north) / 1e4), "longitude": np.array(int(east) / 1e4)}
        except ValueError as error:
            line = text.count("\n", 0, head.start()) + 1
            raise InputError(
                f"{path}, line {line}: that sounding is damaged ({error}). Download the file "
                "again; IGRA's derived files are not read."
            ) from None
        own = {name: np.where(np.isin(v, (-9999, -8888)), np.nan, v) for name, v in cells.items()}
        minutes, seconds = np.divmod(np.nan_to_num(own["clock"]).astype(int), 100)
        u, v = components(own["speed"] / 10, own["direction"])
        levels = {"pressure": own["pressure"] / 100, "t": own["t"] / 10 + 273.15, "z": own["z"]}
        levels |= {"u": u, "v": v, "time": launch + (60 * minutes + seconds).astype("m8[s]")}
        levels["humidity"] = moisture.at_dew_point(
            levels["t"] - own["depression"] / 10, levels["t"]
        )
        if rows:
            yield Sounding.of(station, levels | place)


def _launch(day: np.datetime64, hour: str, release: str) -> np.datetime64:
    """The date is the nominal ``hour``'s, and the balloon may have left the day before."""
    if release[:2] == "99":
        return UNDATED if hour == "99" else day + np.timedelta64(int(hour), "h")
    minutes = 60 * int(release[:2]) + (30 if release[2:] == "99" else int(release[2:]))
    if hour != "99":
        minutes = 60 * int(hour) + (minutes - 60 * int(hour) + 720) % 1440 - 720
    return day + np.timedelta64(minutes, "m")
