"""A result's vectors in the formats of other tools: CSV and Middlebury ``.flo``."""

import csv
import io
from pathlib import Path

import numpy as np
import xarray as xr

from fastchill.errors import InputError
from fastchill.geo import axes
from fastchill.geo.geometry import EARTH_WINDS
from fastchill.outputs.vectors import Vectors
from fastchill.storage.files import replacing
from fastchill.support.checks import real_number, whole_number
from fastchill.support.types import Array, PathLike

FLO_UNKNOWN = 1e10  # the format's mark for no vector


def export(
    dataset: xr.Dataset,
    path: PathLike,
    spacing: int = 1,
    max_error: float | None = None,
    usable: bool = False,
) -> int:
    """Write the most reliable vector of each ``spacing`` square; returns how many there are."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".flo"):
        raise InputError(f"Cannot tell the format of {path}; end its name in .csv or .flo.")
    result = Vectors(dataset)
    error = result.error
    kept = np.isfinite(result.displacement).all(axis=0) & (result.usable | (not usable))
    if max_error is not None:
        if error is None:
            raise InputError("This result has no errors to cut at; run a method other than map.")
        kept &= error <= real_number("max_error", max_error, 0.0)
    doubt = np.where(kept, ~result.usable + (0.0 if error is None else error / (1 + error)), np.inf)
    kept = _best_in_squares(doubt, whole_number("spacing", spacing, 1))
    with replacing(path) as file:
        if suffix == ".flo":
            motion = np.moveaxis(np.where(kept, result.displacement, FLO_UNKNOWN), 0, -1)
            file.write(b"PIEH" + np.array(kept.shape[::-1], "<i4").tobytes())
            file.write(motion.astype("<f4").tobytes())
        else:
            columns = _columns(dataset, result, kept)
            text = io.TextIOWrapper(file, "utf-8", newline="")
            writer = csv.writer(text)
            writer.writerow(columns)
            writer.writerows(zip(*map(_cells, columns.values()), strict=True))
            text.detach()
    return int(kept.sum())


def _best_in_squares(doubt: Array, side: int) -> Array:
    rows, columns = np.nonzero(np.isfinite(doubt))
    order = np.argsort(doubt[rows, columns], kind="stable")
    squares = rows // side * doubt.shape[1] + columns // side
    best = order[np.unique(squares[order], return_index=True)[1]]
    kept = np.zeros(doubt.shape, bool)
    kept[rows[best], columns[best]] = True
    return kept


def _cells(values: Array) -> Array:
    return np.char.mod("%.7g", values) if values.dtype.kind == "f" else values


def _columns(dataset: xr.Dataset, result: Vectors, kept: Array) -> dict[str, Array]:
    geometry, error = result.geometry, result.error
    rows, columns = np.ogrid[: kept.shape[0], : kept.shape[1]]
    table: dict[str, Array] = {}
    if geometry.times:
        table["time"] = np.array(str(geometry.times[0])[:19].replace(" ", "T") + "Z")
    if geometry.positions is not None:
        table |= {"latitude": geometry.positions[1], "longitude": geometry.positions[0]}
    else:
        for name, axis, index in zip("yx", geometry.grid.dims, (rows, columns), strict=True):
            if axis in geometry.grid.coords:
                table[name] = geometry.grid[axis].to_numpy()[index]
    if (level := geometry.level) is not None and (pascals := axes.pascals(level)):
        table["pressure_hPa"] = np.array(float(level) * pascals / 100)
    table |= {
        "row": rows,
        "column": columns,
        "dx": result.displacement[0],
        "dy": result.displacement[1],
    }
    if names := geometry.wind_names:
        u, v = (dataset[name].to_numpy() for name in names)
        table |= {"u": u, "v": v, "speed": np.hypot(u, v)}
        if names == EARTH_WINDS:  # where the wind comes from, clockwise from north
            table["direction"] = np.degrees(np.arctan2(-u, -v)) % 360
        for kind in ("", "calibrated_"):
            stored = [f"{name}_{kind}standard_error" for name in names]
            stored.append(f"wind_{kind}error_correlation")
            for column, name in zip(("u_error", "v_error", "correlation"), stored, strict=True):
                if name in dataset:
                    table[kind + column] = dataset[name].to_numpy()
        if error is not None:
            table["vector_error"] = error
    for name in ("expected_error", "calibrated_error", "tracked", "quality_flag"):
        if name in dataset:
            table[name] = dataset[name].to_numpy()
    return {name: np.broadcast_to(values, kept.shape)[kept] for name, values in table.items()}
