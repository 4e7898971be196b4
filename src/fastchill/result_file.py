"""A result as a CF dataset, and back. See docs/files.md."""

import json
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from fastchill import __version__
from fastchill.arrays import Array
from fastchill.diagnostics import Diagnostics
from fastchill.errors import InputError
from fastchill.io import cf
from fastchill.io.files import PathLike
from fastchill.io.formats import reading
from fastchill.io.geometry import Geometry, bare_grid, carried
from fastchill.model.parameters import Model
from fastchill.result import Result

FORMAT, BATCH_FORMAT, VERSION = "fastchill result", "fastchill batch", 1
PLANES = {
    "dx": "displacement along columns, in pixels",
    "dy": "displacement along rows, in pixels",
    "expected_error": "mean length of the error of the displacement, in pixels",
    "dx_variance": "variance of dx",
    "dy_variance": "variance of dy",
    "dx_dy_covariance": "covariance of dx and dy",
    "calibrated_error": "expected error with what no image can show, in pixels",
    "calibrated_dx_variance": "calibrated variance of dx",
    "calibrated_dy_variance": "calibrated variance of dy",
    "calibrated_dx_dy_covariance": "calibrated covariance of dx and dy",
    "tracked": "both ends of the vector are seen",
    "image": "second image, denoised and with its gaps filled",
    "image_error": "mean absolute error of image",
    "residual": "first image less the warped image",
    "seen_first": "the first image has a value",
    "seen_second": "the second image has a value",
}
SPREADS = {"dx_variance": (0, 0), "dy_variance": (1, 1), "dx_dy_covariance": (0, 1)}
AS_THEY_ARE = ("expected_error", "calibrated_error", "image", "image_error", "residual")
FLAGS = ("tracked", "seen_first", "seen_second")
PREFIXES = ("", "calibrated_")


def to_dataset(result: Result) -> xr.Dataset:
    """The dataset that `Result.save` writes."""
    geometry = result.geometry
    arrays = {"dx": result.displacement[0], "dy": result.displacement[1]}
    arrays |= {name: getattr(result, name) for name in AS_THEY_ARE + FLAGS}
    for prefix in PREFIXES:
        if (covariance := getattr(result, f"{prefix}covariance")) is not None:
            arrays |= {prefix + name: covariance[entry] for name, entry in SPREADS.items()}
    axes = ("channel", *geometry.grid.dims)
    variables = _winds(result)
    for name, values in arrays.items():
        if values is not None:
            attrs: dict[str, Any] = {"long_name": PLANES[name]}
            if name in FLAGS:
                values = values.astype(np.int8)
                attrs |= {"flag_values": np.arange(2, dtype=np.int8), "flag_meanings": "no yes"}
            elif values.ndim == 2:
                attrs["units"] = "1"
            variables[name] = xr.Variable(axes[-values.ndim :], values, attrs)
    record = {
        "model": asdict(result.model),
        "settings": result.settings,
        "diagnostics": asdict(result.diagnostics),
        "geometry": {key: getattr(geometry, key) for key in ("interval", "pixel_size", "channels")},
    }
    about = {
        "Conventions": "CF-1.8",
        "title": "Motion between two images, with error bars",
        "source": f"fastchill {__version__}",
        "history": f"estimated by fastchill {__version__}",
        "format": FORMAT,
        "format_version": np.int32(VERSION),
        "fastchill_version": __version__,
        **{key: json.dumps(value) for key, value in record.items()},
    }
    return cf.dataset(variables, geometry.grid, geometry.times, about)


def _winds(result: Result) -> dict[str, xr.Variable]:
    """Both components, their standard errors and their correlation, if they can be told."""
    if (names := result.geometry.wind_names) is None:
        return {}
    matrix, axes = result.geometry.to_wind(result.displacement), result.geometry.grid.dims

    def variable(values: Array, units: str, **attrs: str) -> xr.Variable:
        return xr.Variable(axes, values, {**attrs, "units": units})

    out = {
        name: variable(part, "m s-1", standard_name=name, long_name=name.replace("_", " "))
        for name, part in zip(names, result.wind, strict=True)
    }
    for prefix in PREFIXES:
        if (covariance := getattr(result, f"{prefix}covariance")) is None:
            continue
        spread = carried(matrix, covariance)
        errors = np.sqrt([spread[0, 0], spread[1, 1]])
        kind = prefix.replace("_", " ")
        for name, error in zip(names, errors, strict=True):
            key = f"{name}_{prefix}standard_error"
            about = {"standard_name": f"{name} standard_error"}
            out[key] = variable(
                error, "m s-1", long_name=f"{kind}standard error of {name}", **about
            )
            known = out[name].attrs.get("ancillary_variables", "")
            out[name].attrs["ancillary_variables"] = f"{known} {key}".strip()
        correlation = spread[0, 1] / np.maximum(errors[0] * errors[1], np.finfo(float).tiny)
        out[f"wind_{prefix}error_correlation"] = variable(
            correlation, "1", long_name=f"{kind}correlation of the errors of the two components"
        )
    return out


def load(path: PathLike, time: int | None = None, level: int | None = None) -> Result:
    """Read a file that `Result.save` or ``fastchill run`` wrote, or one pair of a batch.

    ``time`` and ``level`` are that pair's indices; either may be left out if there is no choice.

    Raises:
        InputError: It is no such file, or it is damaged.
    """
    with reading(path):
        with open(path, "rb") as file:
            is_hdf5 = file.read(4) == b"\x89HDF"
        options: dict[str, Any] = {"engine": "h5netcdf", "phony_dims": "sort"}
        with xr.open_dataset(path, **options) if is_hdf5 else xr.Dataset() as dataset:
            if dataset.attrs.get("format") == BATCH_FORMAT:
                return from_dataset(_one_pair(dataset, time, level, str(path)), str(path))
            return from_dataset(dataset, str(path))


def _one_pair(batch: xr.Dataset, time: int | None, level: int | None, origin: str) -> xr.Dataset:
    place = {}
    for axis, index in zip(batch.status.dims, (time, level), strict=False):
        size = batch.sizes[axis]
        if (index is None and size > 1) or not 0 <= (index or 0) < size:
            raise InputError(
                f"{origin} is a batch with {size} values of {axis}; choose an index from 0 to "
                f"{size - 1} with {'--time' if axis == 'time' else '--level'}."
            )
        place[axis] = index or 0
    pair = batch.isel(place)
    record = json.loads(pair.record.item())
    if pair.status != 0:
        raise InputError(f"That pair of {origin} is missing: {record['message']}")
    return pair.assign_attrs(record["attrs"], format=FORMAT)


def from_dataset(dataset: xr.Dataset, origin: str = "The dataset") -> Result:
    """The reverse of `to_dataset`."""
    if dataset.attrs.get("format") != FORMAT:
        raise InputError(f"{origin} is not a fastchill result; give a file from fastchill run.")
    if (version := dataset.attrs["format_version"]) > VERSION:
        raise InputError(
            f"{origin} has format version {version}, and this fastchill reads up to version "
            f"{VERSION}. Upgrade fastchill."
        )
    dataset = dataset.load()
    model, settings, diagnostics, about = (
        json.loads(dataset.attrs[key]) for key in ("model", "settings", "diagnostics", "geometry")
    )
    arrays = {name: dataset[name].to_numpy() if name in dataset else None for name in AS_THEY_ARE}
    arrays |= {name: dataset[name].to_numpy().astype(bool) for name in FLAGS}
    for prefix in PREFIXES:
        arrays[f"{prefix}covariance"] = None
        if f"{prefix}dx_variance" in dataset:
            xx, yy, xy = (dataset[prefix + name].to_numpy() for name in SPREADS)
            arrays[f"{prefix}covariance"] = np.array([[xx, xy], [xy, yy]])
    mapping = [dataset.dx.attrs["grid_mapping"]] if "grid_mapping" in dataset.dx.attrs else []
    times = [dataset[name].to_numpy()[()] for name in cf.TIMES if name in dataset]
    geometry = Geometry(
        bare_grid(dataset.set_coords(mapping).dx),
        (times[0], times[1]) if times else None,
        about["interval"],
        about["pixel_size"] and tuple(about["pixel_size"]),
        tuple(map(tuple, about["channels"])),
    )
    return Result(
        displacement=np.stack([dataset.dx, dataset.dy]),
        **arrays,  # type: ignore[arg-type]
        model=Model(**model),
        diagnostics=Diagnostics.from_record(diagnostics),
        settings=settings,
        geometry=geometry,
    )
