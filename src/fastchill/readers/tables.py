"""CSV files as people type them and spreadsheets save them."""

import csv
import datetime
import io
import re
import warnings
from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
from dateutil import parser as dates

from fastchill.errors import InputError
from fastchill.geo import units
from fastchill.support.types import Array, PathLike

EMPTY = ("", "nan", "na", "n/a")
MARKS = {".": ",", ",": "."}  # each with the other
GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:[{0}]\d{{3}})+"  # thousands, set apart by one of those marks
SPACES = " '\u2019\u2009\u202f"
ISO = "UTC as in 2024-03-01T12:00"


class Table:
    """Any of three separators, decimal commas, and units in the headings or in a row below them.

    The headings are the first line that matches ``header``; titles above it are passed over.
    ``synonyms`` give their usual names, each perhaps followed by a space and a unit.
    The ``text`` of the file at ``path`` starts after that ``line``.
    """

    def __init__(
        self, path: PathLike, text: str, header: str, synonyms: Mapping[str, str], line: int = 0
    ) -> None:
        self.path = path
        if top := re.search(rf"^(?!\s*#){header}.*$", text, re.MULTILINE | re.IGNORECASE):
            text = "\n" * text.count("\n", 0, top.start()) + text[top.start() :]
        separator = max(",;\t", key=(top[0] if top else "").count)
        if top and separator not in top[0]:  # columns set apart by spaces
            text, separator = re.sub(r"(?m)(?<=\S) +(?=[^\s(\[])", ";", text), ";"
        reader = csv.reader(
            io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True
        )
        try:
            lines = [(line + reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise InputError(
                f"{path}, line {line + reader.line_num}: {error}. Mend that line."
            ) from None
        lines = [(n, row) for n, row in lines if any(row) and not row[0].startswith("#")]
        headings = _headings(lines[0][1], synonyms) if lines else []
        while headings and not headings[-1][0]:
            headings.pop()
        self.header, self.units = [name for name, _ in headings], dict(headings)
        self.rows, self._separator = lines[1:], separator
        for number, row in self.rows:
            if len(row) < len(self.header) or any(row[len(self.header) :]):
                raise InputError(
                    f"{path}, line {number}: {len(row)} cells under {len(self.header)} headings. "
                    "Mend that line."
                )
        if self.rows and not any(re.match(r"[-+\u2212.]*\d", cell) for cell in self.rows[0][1]):
            cells = zip(self.header, self.rows.pop(0)[1], strict=False)
            self.units |= {
                name: cell.strip("()[]")
                for name, cell in cells
                if cell.lower() not in (*EMPTY, "-")
            }

    def has(self, names: tuple[str, ...]) -> bool:
        """Whether all those columns are there."""
        return set(names) <= set(self.header)

    def texts(self, name: str) -> Array:
        """A column as it is written."""
        return np.array([cell for _, cell in self._cells(name)], str)

    def _cells(self, name: str) -> list[tuple[int, str]]:
        if self.header.count(name) > 1:
            raise InputError(f"{self.path} has two columns named {name}; keep one.")
        return [(number, row[self.header.index(name)]) for number, row in self.rows]

    def unit(self, name: str, size: Callable[[str], float | None], usual: str | None) -> float:
        """The ``size`` of a column's unit, which is the ``usual`` one unless it is stated."""
        unit = self.units[name] or usual
        if unit is None or (found := size(unit)) is None:
            cause = f"is in the unknown unit {unit!r}" if unit else "has no unit"
            raise InputError(f"{self.path}: {name} {cause}; state it in the heading, in brackets.")
        return found

    def numbers(self, name: str) -> Array:
        """A column's numbers; NaN where it is empty."""
        cells, values = self._cells(name), []
        texts = [_ungrouped(cell) for _, cell in cells]
        own = {mark for text in set(texts) if (mark := _decimal_mark(text))}
        has_whole = any(re.fullmatch(r"[-+]?[1-9]\d{0,2}", text) for text in set(texts))
        for (number, cell), text in zip(cells, texts, strict=True):
            mark = _decimal_mark(text)
            if not mark and (group := next((m for m in MARKS if m in text), None)):
                mark = self._doubtful_mark(group, own, has_whole)
                if not mark and re.fullmatch(GROUPED.format(group), text):
                    whole = text.replace(group, "")
                    wanted = (
                        f"{whole} or {text}0, as its {group!r} could mark thousands or decimals"
                    )
                    raise self.bad(number, name, cell, wanted)
            if mark and re.fullmatch(GROUPED.format(MARKS[mark]), text.partition(mark)[0]):
                text = text.replace(MARKS[mark], "")
            try:
                values.append(np.nan if cell.lower() in EMPTY else float(text.replace(",", ".")))
            except ValueError:
                raise self.bad(number, name, cell, "a number, or nothing") from None
        return np.array(values)

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks that the table's numbers leave no doubt of."""
        cells = {cell for _, row in self.rows for cell in row}
        return {mark for cell in cells if (mark := _decimal_mark(_ungrouped(cell)))}

    def _doubtful_mark(self, mark: str, own: set[str], has_whole: bool) -> str | None:
        """The decimal mark of a cell like 1.000, which has that ``mark``; ``None`` if unsure.

        Its column has its ``own`` sure marks, and perhaps whole numbers below a thousand.
        """
        known = own or self._marks or ({"."} if self._separator == "," else set())
        if not known:
            return None if has_whole else mark
        if len(known) > 1:
            return None
        return mark if mark in known else MARKS[mark] if own or has_whole else None

    def times(self, name: str) -> Array:
        """A column's dates, in UTC."""
        if not re.match("(?i)$|utc|gmt|z$|iso|[ydm]{2}|-$", unit := self.units[name]):
            raise InputError(f"{self.path}: {name} is in {unit!r}; write {ISO}.")
        known: dict[str, object] = dict.fromkeys(EMPTY)
        for number, cell in self._cells(name):
            try:
                if cell.lower() not in known:
                    known[cell.lower()] = _date(cell)
            except (ValueError, OverflowError, dates.UnknownTimezoneWarning) as error:
                why = f", as {error}" if isinstance(error, _Ambiguous) else ""
                raise self.bad(number, name, cell, ISO + why) from None
        return np.array([known[cell.lower()] for _, cell in self._cells(name)], "M8[s]")

    def bad(self, number: int, name: str, cell: str, wanted: str) -> InputError:
        """The error for a cell on line ``number``."""
        return InputError(f"{self.path}, line {number}: {name} is {cell!r}; write {wanted}.")


class _Ambiguous(ValueError):
    pass


def _ungrouped(cell: str) -> str:
    """With a plain minus, and without spaces or apostrophes between thousands."""
    text = cell.replace("\u2212", "-")
    found = re.match(GROUPED.format(SPACES) + r"(?!\d)", text)
    return re.sub(f"[{SPACES}]", "", text) if found else text


def _decimal_mark(text: str) -> str | None:
    """That of a number, if it can be told from the number alone."""
    for mark, other in MARKS.items():
        whole, found, rest = text.partition(mark)
        is_grouped = re.fullmatch(GROUPED.format(other), whole)
        if not found:
            if is_grouped and whole.count(other) > 1:
                return mark
        elif (
            re.fullmatch(r"\d*([eE][-+]?\d+)?", rest)
            and (is_grouped or re.fullmatch(r"[-+]?\d*", whole))
            and (rest or whole)
            and not re.fullmatch(GROUPED.format(mark), text)
        ):
            return mark
    return None


def _headings(cells: list[str], synonyms: Mapping[str, str]) -> list[tuple[str, str]]:
    """Names and units. A column keeps its own name if another one has the usual name."""
    joined, found = {key.replace("_", ""): usual for key, usual in synonyms.items()}, []
    for cell in cells:
        parts = re.fullmatch(r"(.*?)\s*(?:[(\[](.*)[)\]])?", cell, re.DOTALL)
        assert parts is not None
        own, unit = re.sub(r"\s+", "_", parts[1].lower()), parts[2] or ""
        for split in () if own.replace("_", "") in joined else re.finditer("_", own):
            stem, end = own[: split.start()], own[split.end() :]
            if stem.replace("_", "") in joined and units.is_known(end):  # as in speed_m/s
                own, unit = stem, unit or end
                break
        name, _, implied = joined.get(own.replace("_", ""), own).partition(" ")
        found.append((own, name, (unit or implied).strip()))
    taken = {name for own, name, _ in found if own == name}
    return [(own if name in taken else name, unit) for own, name, unit in found]


def _date(text: str) -> datetime.datetime:
    if re.fullmatch(r"[\d.,]{1,7}|\d+[.,]\d+", text) or not re.search(r"\d{4}", text):
        raise _Ambiguous("a spreadsheet's day number or a short year has several readings")
    is_year_first = bool(re.match(r"\d{4}", text))
    # Two unlike defaults show up a part that is missing, and two orders a day that may be a month.
    with warnings.catch_warnings(action="error", category=dates.UnknownTimezoneWarning):
        one, other = (
            dates.parse(
                text,
                default=datetime.datetime(2000 + n, 1 + 2 * n, 1 + n),
                dayfirst=bool(n) and not is_year_first,
            )
            for n in (0, 1)
        )
    if one != other:
        raise _Ambiguous(
            "its day and month are ambiguous: they could be swapped, or one is missing"
        )
    return one.astimezone(datetime.UTC).replace(tzinfo=None) if one.tzinfo else one
