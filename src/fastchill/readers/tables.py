"""CSV files as people type them and spreadsheets save them."""

import io
import re
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from fastchill.errors import InputError
from fastchill.geo import dates, units
from fastchill.support.types import Array, PathLike

EMPTY = ["", "nan", "na", "n/a"]
SPARE = 16  # empty cells that a row may end with
SPACES = " '\u2019\u2009\u202f"
THOUSANDS = r"[-+]?[1-9]\d{{0,2}}(?:[{}" + SPACES + r"]\d{{3}})+"  # set apart by those, or a mark


class Table:
    """Any of three separators, decimal commas, and units in the headings or in a row below them.

    The headings are the first line that matches ``header``; titles above it are passed over.
    ``synonyms`` give their usual names, each perhaps followed by a space and a unit.
    The ``text`` of the file at ``path`` starts after that ``line``.

    Attributes:
        cells: Texts under the usual names, by the number of their line.
        units: Those of each column; empty where none is stated.
    """

    def __init__(
        self, path: PathLike, text: str, header: str, synonyms: Mapping[str, str], line: int = 0
    ) -> None:
        self.path, text = path, re.sub(r"(?m)^[ \t]*#.*", "", text)
        if not (top := re.search(rf"^{header}.*$", text, re.MULTILINE | re.IGNORECASE)):
            raise InputError(
                f"{path} has no headings of winds or of a sounding. Name its columns latitude, "
                "longitude, u and v; or row, column, dx and dy; or pressure_hPa and temperature_K."
            )
        line, text = line + text.count("\n", 0, top.start()), text[top.start() :]
        self._separator = max(",;\t", key=top[0].count)
        if self._separator not in top[0]:  # columns set apart by spaces
            text, self._separator = re.sub(r"(?m)(?<=\S) +(?=[^\s(\[])", ";", text), ";"
        cells = self._split(text, line)
        width = 1 + int(np.flatnonzero(cells.iloc[0].fillna("") != "")[-1])
        self.units = dict(headings := _headings(cells.iloc[0, :width].tolist(), synonyms))
        cells = cells.iloc[1:]
        is_odd = cells[width - 1].isna() | (cells.iloc[:, width:].fillna("") != "").any(axis=1)
        if is_odd.any():
            raise InputError(
                f"{path}, line {is_odd.idxmax()}: {cells.loc[is_odd.idxmax()].count()} cells under "
                f"{width} headings. Mend that line."
            )
        self.cells = cells = cells.iloc[:, :width].set_axis([name for name, _ in headings], axis=1)
        if len(cells) and not cells.iloc[0].str.match(r"[-+\u2212.]*\d").any():
            row, self.cells = cells.iloc[0], cells.iloc[1:]
            self.units |= row[~row.str.lower().isin([*EMPTY, "-"])].str.strip("()[]").to_dict()
        self._marks = self._decimal_marks()

    def _split(self, text: str, line: int) -> pd.DataFrame:
        """The rows that are not empty, with room for cells beyond the headings."""
        width = text.partition("\n")[0].count(self._separator) + 1 + SPARE
        try:
            cells = pd.read_csv(
                io.StringIO("\n" * line + text),  # so that an error names the file's own line
                skiprows=line,
                sep=self._separator,
                names=range(width),
                dtype=object,
                engine="python",  # the other one does not tell a short row from empty cells
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            )
        except pd.errors.ParserError as error:
            raise InputError(
                f"{self.path} is no table: {error}. Check its quotes and separators."
            ) from None
        cells = cells.dropna(axis=1, how="all").apply(lambda own: own.str.strip())
        cells.index += line + 1
        return cells[(cells.fillna("") != "").any(axis=1)]

    def _decimal_marks(self) -> set[str]:
        """Those of the numbers that can be read in only one way."""
        found, texts = set(), pd.Series(pd.unique(self.cells.to_numpy().ravel()), dtype=object)
        for mark, other in (".,", ",."):
            whole = rf"({THOUSANDS.format(other)}|[-+\u2212]?\d*)"
            has_it = texts.str.fullmatch(rf"{whole}[{mark}]\d+")
            if (has_it & ~texts.str.fullmatch(THOUSANDS.format(mark))).any():
                found.add(mark)
        return found or ({"."} if self._separator == "," else set())

    def has(self, *names: str) -> bool:
        """Whether all those columns are there."""
        return set(names) <= self.units.keys()

    def texts(self, name: str) -> pd.Series:
        """A column as it is written."""
        if isinstance(column := self.cells[name], pd.DataFrame):
            raise InputError(f"{self.path} has two columns named {name}; keep one.")
        return column.mask(column.str.lower().isin(EMPTY), "")

    def unit(self, name: str, size: Callable[[str], float | None], usual: str | None) -> float:
        """The ``size`` of a column's unit, which is the ``usual`` one unless it is stated."""
        unit = self.units[name] or usual
        if unit is None or (found := size(unit)) is None:
            raise self.unknown_unit(name)
        return found

    def unknown_unit(self, name: str) -> InputError:
        """The error for a column whose unit cannot be used."""
        cause = f"is in the unknown unit {unit!r}" if (unit := self.units[name]) else "has no unit"
        return InputError(f"{self.path}: {name} {cause}; state it in the heading, in brackets.")

    def numbers(self, name: str, may_be_large: bool = True) -> Array:
        """A column's numbers; NaN where it is empty. Only large ones can have thousands."""
        texts = self.texts(name).str.replace("\u2212", "-")
        if may_be_large:
            other = {".": ",", ",": "."}.get("".join(self._marks), "")
            # Such as 1.000, unless the table's decimal mark and the column's other numbers tell.
            is_doubtful = texts.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}[{other or '.,'}]\d{{3}}")
            if not other or is_doubtful[texts != ""].all():
                self.check(
                    name, is_doubtful, "it without a mark that could be thousands or decimals"
                )
            is_grouped = texts.str.fullmatch(THOUSANDS.format(other) + r"([.,]\d+)?")
            texts[is_grouped] = texts[is_grouped].str.replace(f"[{other}{SPACES}]", "", regex=True)
        values = pd.to_numeric(texts.str.replace(",", "."), errors="coerce")
        self.check(name, values.isna() & (texts != ""), "a number, or nothing")
        return np.array(values, float)

    def offset(self, *names: str) -> np.timedelta64:
        """How far the zone that those columns' headings state is ahead of UTC."""
        name = max(reversed(names), key=lambda own: dates.offset_of(self.units[own]) != dates.UTC)
        if (offset := dates.offset_of(self.units[name])) is None:
            raise InputError(
                f"{self.path}: {name} is in {self.units[name]!r}; write {dates.USUAL}."
            )
        return offset

    def times(self, *names: str) -> Array:
        """The dates, in UTC, whose parts stand in those columns."""
        texts = self.texts(names[0]).str.cat([*map(self.texts, names[1:])], " ").str.strip()
        found = dates.parsed(texts, self.offset(*names))
        self.check(names[-1], np.isnat(found) & (texts != ""), dates.UNMISTAKABLE, texts)
        return found

    def check(
        self, name: str, is_bad: pd.Series | Array, wanted: str, texts: pd.Series | None = None
    ) -> None:
        """Raise for the first cell of a column that ``is_bad``, and say what is ``wanted``."""
        for line, cell in (self.texts(name) if texts is None else texts)[is_bad].items():
            raise InputError(f"{self.path}, line {line}: {name} is {cell!r}; write {wanted}.")


def _headings(cells: list[str], synonyms: Mapping[str, str]) -> list[tuple[str, str]]:
    """Names and units. A column keeps its own name if another one has the usual name."""
    joined, found = {key.replace("_", ""): usual for key, usual in synonyms.items()}, []
    for cell in cells:
        parts = re.fullmatch(r"(.*?)\s*(?:[(\[](.*)[)\]])?", cell, re.DOTALL)
        assert parts is not None
        own, unit = re.sub(r"\s+", "_", parts[1].lower()), parts[2] or ""
        for split in () if own.replace("_", "") in joined else re.finditer("_", own):
            stem, end = own[: split.start()], own[split.end() :]
            is_unit = units.is_known(end) or re.match("utc|gmt|z$|local", end)
            if stem.replace("_", "") in joined and is_unit:  # as in speed_m/s and time_utc
                own, unit = stem, unit or end
                break
        name, _, implied = joined.get(own.replace("_", ""), own).partition(" ")
        found.append((own, name, (unit or implied).strip()))
    taken = {name for own, name, _ in found if own == name}
    return [(own if name in taken else name, unit) for own, name, unit in found]
