"""A result beside other people's winds, in the statistics that the field uses."""

import numpy as np

from fastchill.errors import InputError
from fastchill.evaluation.criteria import inside_ellipse
from fastchill.evaluation.tables import markdown_table
from fastchill.geo.geometry import EARTH_WINDS, applied
from fastchill.readers.winds import points_in
from fastchill.references.motion import motion_on
from fastchill.references.points import matched
from fastchill.results.result import Result
from fastchill.support.types import PathLike

LAYERS = {"high": (0, 400), "middle": (400, 700), "low": (700, 1100)}  # hPa
HEADER = ["Layer", "Count", "Speed bias", "Mean vector difference", "Rms vector difference"]
HEADER += ["Reference speed", "In 90 % ellipse"]


def comparison(result: Result, reference: PathLike, only_usable: bool) -> str:
    """A table in m/s, by the layer of the reference's pressure, or else of the result's."""
    geometry, pressure = result.geometry, None
    if geometry.wind_names != EARTH_WINDS:
        raise InputError("This result has no eastward and northward winds; use fastchill score.")
    if (points := points_in(reference)) is not None and "u" in points:
        places, points = matched(points, geometry, str(reference), result.air_pressure)
        theirs, pressure = np.array([points["u"], points["v"]]), points.get("pressure")
    else:
        field = applied(result._to_wind, motion_on(reference, geometry))
        places = np.argwhere(np.isfinite(field[0])).T
        theirs = field[:, *places]
    if pressure is None:
        own = (
            geometry.level_pressure or np.nan
            if result.air_pressure is None
            else result.air_pressure
        )
        pressure = np.broadcast_to(own, geometry.grid.shape)[*places]
    ours, spread = result.wind[:, *places], result.wind_covariance
    kept = np.isfinite(ours[0])
    if only_usable and result.quality_flag is not None:
        kept &= result.quality_flag[*places] == 0
    if not kept.any():
        raise InputError(f"No wind of {reference} lies at a usable vector of this result.")
    difference, speed = np.hypot(*(ours - theirs)), np.hypot(*theirs)
    groups = {
        name: kept & (pressure >= top) & (pressure < base) for name, (top, base) in LAYERS.items()
    }
    rows: list[list[object]] = []
    for name, some in ((n, some) for n, some in (groups | {"all": kept}).items() if some.any()):
        bias, inside = np.mean(np.hypot(*ours)[some] - speed[some]), "-"
        if spread is not None:
            inside = f"{inside_ellipse(ours - theirs, spread[..., *places])[some].mean():.0%}"
        sizes = difference[some].mean(), np.sqrt(np.mean(difference[some] ** 2)), speed[some].mean()
        rows.append([name, str(some.sum()), bias, *sizes, inside])
    return markdown_table(HEADER, rows)
