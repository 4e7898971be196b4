"""Reference vectors at scattered points, from CSV. The columns are those that `export` writes."""

import csv
import io
import re

import numpy as np
from scipy.spatial import KDTree

from fastchill.errors import InputError
from fastchill.geo import axes, geolocation
from fastchill.geo.geometry import EARTH_WINDS, Geometry
from fastchill.storage.files import read_text
from fastchill.support.types import Array, PathLike

LARGEST_FILE = 200_000_000  # bytes
NEAR_HECTOPASCALS, NEAR_SECONDS = 25.0, 3600.0
ON_EARTH, IN_PIXELS = ("latitude", "longitude", "u", "v"), ("row", "column", "dx", "dy")
SYNONYMS = {"lat": "latitude", "lon": "longitude", "eastward_wind": "u", "northward_wind": "v"}
HEADER = r"^(?!\s*#)(?=.*\b(lat|latitude|row)\b)(?=.*\b(u|eastward_wind|dx)\b).*$"
FASTEST_WIND = 200.0  # m/s; more is a code for a missing value, or another unit
EMPTY = ("", "nan", "na", "n/a")


def read_points(path: PathLike, geometry: Geometry) -> Array:
    """The displacement ``(2, h, w)``, NaN but at the pixels nearest to the file's points.

    Points outside the scene, or far from its time or pressure, are left out.
    """
    table = _Table(path)
    shape = geometry.grid.shape
    on_earth = geometry.wind_names == EARTH_WINDS and table.has(ON_EARTH)
    if not on_earth and not table.has(IN_PIXELS):
        raise InputError(
            f"{path} needs the columns {', '.join(IN_PIXELS)}; or, for images with positions and "
            f"times, {', '.join(ON_EARTH)}. It has {', '.join(table.header) or 'none'}."
        )
    first, second, *vector = map(table.numbers, ON_EARTH if on_earth else IN_PIXELS)
    kept = np.isfinite([first, second, *vector]).all(axis=0) & _is_near(table, geometry)
    if on_earth and (wild := np.flatnonzero(kept & (np.hypot(*vector) > FASTEST_WIND))).size:
        raise InputError(
            f"{path}, line {table.rows[wild[0]][0]}: no wind is that fast. Write m/s, and leave "
            "missing values empty."
        )
    places = np.array([first[kept], second[kept]])
    places = _nearest_pixels(places, geometry) if on_earth else np.rint(places)
    inside = ((places >= 0) & (places < np.array(shape)[:, None])).all(axis=0)
    flat = np.ravel_multi_index(tuple(places[:, inside].astype(int)), shape)
    if not flat.size:
        raise InputError(f"No point of {path} lies in the scene, near its time and level.")
    count = np.bincount(flat, minlength=np.prod(shape))
    totals = np.array([np.bincount(flat, part[kept][inside], count.size) for part in vector])
    field = (totals / np.where(count, count, np.nan)).reshape(2, *shape)
    return geometry.per_interval(field, geometry.per_interval(field)) if on_earth else field


def _is_near(table: "_Table", geometry: Geometry) -> Array:
    near = np.ones(len(table.rows), bool)
    level = geometry.level
    if table.has(("pressure_hpa",)) and level is not None and (pascals := axes.pascals(level)):
        near &= (
            abs(table.numbers("pressure_hpa") - float(level) * pascals / 100) <= NEAR_HECTOPASCALS
        )
    if table.has(("time",)) and geometry.times and isinstance(geometry.times[0], np.datetime64):
        times, slack = table.times("time"), np.timedelta64(int(NEAR_SECONDS), "s")
        near &= (times >= min(geometry.times) - slack) & (times <= max(geometry.times) + slack)
    return near


def _nearest_pixels(places: Array, geometry: Geometry) -> Array:
    """Rows and columns for latitudes and longitudes; -1 further than a pixel from any."""
    assert geometry.positions is not None
    metric, seen = geometry.metric(), np.flatnonzero(~geometry.off_earth)
    assert metric is not None
    pixels = np.reshape(geolocation.unit_vectors(*geometry.positions), (3, -1))[:, seen]
    distance, index = KDTree(pixels.T).query(np.transpose(geolocation.unit_vectors(*places[::-1])))
    found = np.array(np.unravel_index(seen[index], geometry.grid.shape))
    diagonal = np.linalg.norm(metric[:, :, *found], axis=(0, 1))
    return np.where(distance * geolocation.EARTH_RADIUS <= diagonal / 2, found, -1)


class _Table:
    """A CSV file as spreadsheets save it: any of three separators, and decimal commas."""

    def __init__(self, path: PathLike) -> None:
        self._path, text = path, read_text(path, LARGEST_FILE)
        if top := re.search(HEADER, text, re.MULTILINE | re.IGNORECASE):  # titles above it go
            text = "\n" * text.count("\n", 0, top.start()) + text[top.start() :]
        separator = max(",;\t", key=(top[0] if top else "").count)
        reader = csv.reader(
            io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True
        )
        try:
            lines = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: {error}. Mend that line.") from None
        lines = [(n, row) for n, row in lines if any(row) and not row[0].startswith("#")]
        self.header = (
            [SYNONYMS.get(name.lower(), name.lower()) for name in lines[0][1]] if lines else []
        )
        self.rows, self._has_decimal_commas = lines[1:], separator != ","
        while self.header and not self.header[-1]:
            self.header.pop()
        for number, row in self.rows:
            if len(row) < len(self.header) or any(row[len(self.header) :]):
                raise InputError(
                    f"{path}, line {number}: {len(row)} cells under {len(self.header)} headings. "
                    "Mend that line."
                )

    def has(self, names: tuple[str, ...]) -> bool:
        return set(names) <= set(self.header)

    def _cells(self, name: str) -> list[tuple[int, str]]:
        if self.header.count(name) > 1:
            raise InputError(f"{self._path} has two columns named {name}; keep one.")
        return [(number, row[self.header.index(name)]) for number, row in self.rows]

    def numbers(self, name: str) -> Array:
        values = []
        for number, cell in self._cells(name):
            text = cell.replace(",", ".") if self._has_decimal_commas else cell
            try:
                values.append(
                    np.nan if cell.lower() in EMPTY else float(text.replace("\u2212", "-"))
                )
            except ValueError:
                raise self._bad(number, name, cell, "a number, or nothing") from None
        return np.array(values)

    def times(self, name: str) -> Array:
        values = []
        for number, cell in self._cells(name):
            try:
                values.append(np.datetime64(cell.removesuffix("Z").removesuffix("+00:00"), "s"))
            except ValueError:
                raise self._bad(number, name, cell, "UTC as in 2024-03-01T12:00") from None
        return np.array(values, "M8[s]")

    def _bad(self, number: int, name: str, cell: str, wanted: str) -> InputError:
        return InputError(f"{self._path}, line {number}: {name} is {cell!r}; write {wanted}.")
