"""The names in a result's Dataset, and what any reader of it needs. See docs/files.md."""

import json

import numpy as np
import xarray as xr

from fastchill.geo import cf
from fastchill.geo.geometry import Geometry
from fastchill.geo.grids import bare_grid
from fastchill.support.types import Array

FORMAT, BATCH_FORMAT, VERSION = "fastchill result", "fastchill batch", 2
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
    "background": "pattern that stands still",
    "moving_share": "share of the texture that moves",
    "adjacent_dx": "dx of the pair before, or else after, per interval of this pair",
    "adjacent_dy": "dy of that pair",
    "slip_error": "standard error of each wind component from the slip between pattern and air",
    "slip_length": "distance over which the correlation of the slip falls to 1/e",
    "quality_flag": "reasons why a vector is no wind; 0 if it is usable",
    "seen_first": "the first image has a value",
    "seen_second": "the second image has a value",
}
UNITS = {"slip_error": "m s-1", "slip_length": "m"}
_MEANINGS = {
    "quality_flag": (
        "not_tracked",
        "no_moving_texture",
        "one_component_only",
        "poor_fit",
        "inconsistent_between_intervals",
        "oblique_view",
    ),
}
FLAG_BITS = {flag: {name: 1 << i for i, name in enumerate(own)} for flag, own in _MEANINGS.items()}
SPREADS = {"dx_variance": (0, 0), "dy_variance": (1, 1), "dx_dy_covariance": (0, 1)}


def covariance_in(dataset: xr.Dataset, prefix: str = "") -> Array | None:
    """The covariance ``(2, 2, h, w)`` whose planes' names start with ``prefix``."""
    if f"{prefix}dx_variance" not in dataset:
        return None
    xx, yy, xy = (dataset[prefix + name].to_numpy() for name in SPREADS)
    return np.array([[xx, xy], [xy, yy]])


def wind_covariance_in(dataset: xr.Dataset, names: tuple[str, str]) -> Array | None:
    """That of the winds with those ``names``, in m2/s2; the calibrated one if there is one."""
    kind = "calibrated_" * ("calibrated_error" in dataset)
    if (correlation := dataset.get(f"wind_{kind}error_correlation")) is None:
        return None
    u, v = (dataset[f"{name}_{kind}standard_error"].to_numpy() for name in names)
    shared = u * v * correlation.to_numpy()
    return np.array([[u * u, shared], [shared, v * v]])


def geometry_of(dataset: xr.Dataset) -> Geometry:
    """The place and time of a result's pair."""
    about = json.loads(dataset.attrs["geometry"])
    mapping = [dataset.dx.attrs["grid_mapping"]] if "grid_mapping" in dataset.dx.attrs else []
    times = [dataset[name].to_numpy()[()] for name in cf.TIMES if name in dataset]
    return Geometry(
        bare_grid(dataset.set_coords(mapping).dx),
        (times[0], times[1]) if times else None,
        about["interval"],
        about["pixel_size"] and tuple(about["pixel_size"]),
        tuple(map(tuple, about["channels"])),
        about.get("sensor", {}),
    )
