"""A result's vectors in the formats of other tools: CSV, BUFR and Middlebury ``.flo``."""

import warnings
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path

import numpy as np
import xarray as xr

from fastchill.budget import PATTERN_LENGTH
from fastchill.errors import FastchillWarning, InputError
from fastchill.geo import axes
from fastchill.geo.compass import direction_of
from fastchill.geo.geometry import EARTH_WINDS, applied
from fastchill.outputs.bufr import messages, objections
from fastchill.outputs.rows import Rows, as_text
from fastchill.outputs.thinning import thinned
from fastchill.outputs.vectors import Vectors, by_layer
from fastchill.settings import USUAL_SPACING
from fastchill.storage.files import replacing
from fastchill.support.checks import real_number, whole_number
from fastchill.support.types import Array, PathLike

FLO_UNKNOWN = 1e10  # the format's mark for no vector
AS_THEY_ARE = (
    "expected_error",
    "calibrated_error",
    "tracked",
    "quality_flag",
    "quality_index",
    "air_pressure_standard_error",
    "height_flag",
    "tracer_temperature",
    "tracer_height",
    "shear_error",
    "best_fit_pressure",
    "satellite_zenith_angle",
)


def export_vectors(
    pairs: Iterable[xr.Dataset],
    path: PathLike,
    spacing: int,
    max_error: float | None,
    usable: bool,
    centre: int | None,
) -> int:
    """Write the vectors of each result, as `Result.export` says; returns how many there are."""
    suffix, count = Path(path).suffix.lower().replace(".bfr", ".bufr"), 0
    if suffix not in (".csv", ".bufr", ".flo"):
        raise InputError(f"Cannot tell the format of {path}; end its name in .csv, .bufr or .flo.")
    notes: dict[str, None] = {}
    with replacing(path) as file, closing(Rows()) as rows:
        for index, pair in enumerate(pairs):
            side = whole_number("spacing", spacing, 1)
            if suffix == ".flo":
                if index:
                    raise InputError(
                        "A .flo file holds one pair; choose it with --time and --level."
                    )
                kept = _chosen(result := Vectors(pair), side, max_error, usable)
                motion = np.moveaxis(np.where(kept, result.displacement, FLO_UNKNOWN), 0, -1)
                file.write(b"PIEH" + np.array(kept.shape[::-1], "<i4").tobytes())
                file.write(motion.astype("<f4").tobytes())
                count += int(kept.sum())
                continue
            tables = []
            for dataset, layer, shown in by_layer(pair):
                result = Vectors(dataset)
                if suffix == ".bufr" and spacing is USUAL_SPACING:
                    slip = result.budget.slip_pixels() if result.budget else 0.0
                    side = int(np.ceil(max(slip, PATTERN_LENGTH)))
                if suffix == ".bufr" and "air_pressure" in dataset.data_vars:
                    result.usable &= np.isfinite(dataset.air_pressure.to_numpy())
                kept = _chosen(result, side, max_error, usable or suffix == ".bufr", shown)
                numbers = np.broadcast_to(layer, kept.shape)[kept]
                more = _for_bufr(dataset, result, kept) if suffix == ".bufr" else {}
                tables.append(_columns(dataset, result, kept) | more | {"layer": numbers})
            columns = {n: np.concatenate([own.pop(n) for own in tables]) for n in [*tables[0]]}
            count += len(columns["layer"])
            if suffix == ".bufr":
                file.writelines(messages(columns, result.geometry, centre))
                notes |= dict.fromkeys(objections(columns, result.geometry))
            else:
                rows.add(columns)
        if suffix == ".csv":
            rows.write(file)
        if suffix == ".bufr" and not count:
            raise InputError(
                "No vector is usable at this spacing, so there is no BUFR to write. Try a smaller "
                "--spacing; CSV keeps flagged vectors too."
            )
    for note in notes:
        warnings.warn(note, FastchillWarning, stacklevel=3)
    return count


def _for_bufr(dataset: xr.Dataset, result: Vectors, kept: Array) -> dict[str, Array]:
    """The columns that only BUFR has, such as the vector's errors without the height's share."""
    found, geometry = {}, result.geometry
    if result.budget and geometry.wind_names:
        errors = result.budget.standard_errors(with_height=False)[:2, kept]
        found["vector_u_error"], found["vector_v_error"] = errors
    if "height_channel" in dataset:
        found["height_channel"] = dataset.height_channel.to_numpy()[kept]
    if "adjacent_dx" in dataset and geometry.wind_names:
        adjacent = np.stack([dataset.adjacent_dx, dataset.adjacent_dy])
        wind = applied(geometry.to_wind(result.displacement), adjacent)
        found["adjacent_u"], found["adjacent_v"] = wind[:, kept]
    return found


def _chosen(
    result: Vectors,
    side: int,
    max_error: float | None,
    only_usable: bool,
    shown: Array | bool = True,
) -> Array:
    kept = thinned(np.isfinite(result.displacement).all(axis=0) & shown, side)
    if max_error is not None:
        if result.error is None:
            raise InputError("This result has no errors to cut at; run a method other than map.")
        kept &= result.error <= real_number("max_error", max_error, 0.0)
    return kept & result.usable if only_usable else kept


def _columns(dataset: xr.Dataset, result: Vectors, kept: Array) -> dict[str, Array]:
    geometry, error = result.geometry, result.error
    rows, columns = np.ogrid[: kept.shape[0], : kept.shape[1]]
    table: dict[str, Array] = {}
    places = np.nonzero(kept)
    if geometry.times:
        times = [geometry.times[0]]
        if axes.ROW_DELAY in geometry.grid.coords:
            times = times[0] + (1e3 * geometry.grid[axes.ROW_DELAY].fillna(0).to_numpy()).astype(
                "m8[ms]"
            )
        table["time"] = np.array([[str(time)[:19].replace(" ", "T") + "Z"] for time in times])
    if "corrected_latitude" in dataset:
        table |= {
            name: dataset[f"corrected_{name}"].to_numpy() for name in ("latitude", "longitude")
        }
    elif geometry.positions is not None:
        table |= {"latitude": geometry.positions[1], "longitude": geometry.positions[0]}
    else:
        for name, axis, index in zip("yx", geometry.grid.dims, (rows, columns), strict=True):
            if axis in geometry.grid.coords:
                table[name] = geometry.grid[axis].to_numpy()[index]
    if geometry.level_pressure is not None:
        table["pressure_hPa"] = np.array(geometry.level_pressure)
    elif "air_pressure" in dataset.data_vars:
        table["pressure_hPa"] = dataset.air_pressure.to_numpy()
    if geometry.level_pressure is None and (level := geometry.level) is not None:
        table["level"] = level.to_numpy() if level.dtype.kind in "iuf" else as_text(level.item())
    table |= {
        "row": rows,
        "column": columns,
        "dx": result.displacement[0],
        "dy": result.displacement[1],
    }
    if names := geometry.wind_names:
        u, v = (dataset[name].to_numpy() for name in names)
        table |= {"u": u, "v": v, "speed": result.speed}
        if names == EARTH_WINDS:  # where the wind comes from, clockwise from north
            table["direction"] = np.zeros(kept.shape)
            table["direction"][places] = direction_of(u[places], v[places])
        for kind, budget in result.budget.by_prefix().items() if result.budget else ():
            heads = (kind + name for name in ("u_error", "v_error", "correlation"))
            table |= zip(heads, budget.standard_errors(), strict=True)
        if error is not None:
            table["vector_error"] = error
    for name in AS_THEY_ARE:
        if name in dataset:
            table[name] = dataset[name].to_numpy()
    return {name: np.broadcast_to(values, kept.shape)[places] for name, values in table.items()}
