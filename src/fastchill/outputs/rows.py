"""Columns as the rows of a CSV file."""

import csv
import io
import re
import tempfile
from typing import IO

import numpy as np

from fastchill.support.types import Array


class Rows:
    """They are kept on disk until all columns are known: a batch's pairs may differ."""

    def __init__(self) -> None:
        self._spool, self._each = tempfile.TemporaryFile(), list[list[str]]()  # noqa: SIM115

    def add(self, columns: dict[str, Array]) -> int:
        """Returns how many rows they are."""
        if not columns:
            return 0
        self._each.append([*columns])
        for values in columns.values():
            np.save(self._spool, values, allow_pickle=False)
        return len(values)

    def write(self, file: IO[bytes]) -> None:
        names = sorted(dict.fromkeys(n for own in self._each for n in own), key="layer".__eq__)
        writer = csv.writer(text := io.TextIOWrapper(file, "utf-8", newline=""))
        writer.writerow(names)
        self._spool.seek(0)
        for own in self._each:
            columns = {name: np.load(self._spool, allow_pickle=False) for name in own}
            lacking = np.full(len(columns["layer"]), np.nan)
            writer.writerows(zip(*(_cells(columns.get(n, lacking)) for n in names), strict=True))
        text.detach()

    def close(self) -> None:
        self._spool.close()


def as_text(name: object) -> Array:
    """A spreadsheet would run a cell that starts like a formula."""
    return np.array(re.sub(r"^(?=\s*[-+=@])", "'", str(name)))


def _cells(values: Array) -> Array:
    return np.char.mod("%.7g", values) if values.dtype.kind == "f" else values
