"""A grid mapping as pyproj's reference system, and the positions that follow from it."""

import math
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from fastchill.geo import units
from fastchill.geo.axes import coordinate, evened, on_grid
from fastchill.support.bands import banded
from fastchill.support.checks import require
from fastchill.support.types import Array, Record

KEYS = {"grid_mapping_name", "crs_wkt", "spatial_ref", "proj4", "proj_params", "epsg_code"}
EARTH_SIZES = ("earth_radius", "semi_major_axis", "semi_minor_axis", "perspective_point_height")
IN_KILOMETRES = 1e5  # no radius of the Earth, and no orbit, is below this many metres
ORBIT, RADIUS = (3.5e7, 3.65e7), (6.3e6, 6.45e6)  # metres: geostationary heights; the Earth's radii
WIDEST_SCAN = 0.35  # radians from the nadir; the disc ends at 0.152
# A disc whose kilometres or radians are taken for metres ends within that many, in pixels so small.
SHRUNK_DISC, SHRUNK_PIXEL = 7e3, 200.0
# Words of projections whose metres are far from those on the ground.
DISTORTING = r"(?i)geos|imager|orbital|perspective|(?<!transverse.)mercator|\+proj=merc"
ABSENT = "absent"  # the name of a grid mapping that a variable points to, and has lost
NAMED = r"\+proj=|^\s*(EPSG:\d+\s*$|(PROJ|GEOG)C(RS|S)\[)"  # text that names a reference system


class Unplaced(ValueError):
    """A grid that cannot be put on the Earth, and why."""


class Misscaled(Unplaced):
    """One whose axes are no lengths on the ground, or cannot be in the unit that they state."""


def texts_in(attrs: Record) -> list[str]:
    """The PROJ strings, EPSG codes and WKT among ``attrs``."""
    found = [v for v in attrs.values() if isinstance(v, str) and re.search(NAMED, v, re.IGNORECASE)]
    return sorted(found, key=lambda text: "+r_eq=" in text)  # CGMS's dialect is the last resort


def is_mapping(variable: xr.DataArray) -> bool:
    """Whether ``variable`` describes a map projection."""
    return variable.ndim == 0 and bool(KEYS & set(variable.attrs) or texts_in(variable.attrs))


def mapping_of(image: xr.DataArray) -> xr.DataArray | None:
    """The grid mapping among the coordinates of ``image``."""
    return next((c for c in image.coords.values() if is_mapping(c)), None)


def _in_metres(text: str) -> str:
    """A PROJ string that measures the Earth in kilometres measures everything so."""
    cgms = {key: float(n) for key, n in re.findall(r"\+(spp|r_eq|r_pol|h)=([-+]?\d+\.?\d*)", text)}
    if len(cgms) == 4:  # PROJ passes over these names. Its h is not from the Earth's centre
        text = "+proj=geos +lon_0={spp} +a={r_eq} +b={r_pol}".format(**cgms)
        text += f" +h={cgms['h'] - cgms['r_eq']}"
    radius = re.search(r"\+[aR]=([\d.]+)", text)
    if not radius or float(radius[1]) > IN_KILOMETRES:
        return text
    lengths = r"\+(a|b|R|h|x_0|y_0)=([-+\d.e]+)"
    scaled = re.sub(lengths, lambda found: f"+{found[1]}={float(found[2]) * 1e3}", text)
    return re.sub(r"\+units=\S+", "", scaled) + " +units=km"


def _for_pyproj(attrs: Record, axis_units: object) -> Record:
    """CF's attributes under the names, and in the metres, that pyproj takes."""
    out = {
        k: np.asarray(v).tolist() if np.size(v) != 1 else np.asarray(v).item()
        for k, v in attrs.items()
    }
    for key in set(EARTH_SIZES) & set(out):
        out[key] = float(out[key]) * (1e3 if float(out[key]) < IN_KILOMETRES else 1)
    if out.get("grid_mapping_name") == "polar_stereographic":
        meridian = out.get(
            "longitude_of_projection_origin", out.get("longitude_of_central_meridian")
        )
        if meridian is not None:
            out.setdefault("straight_vertical_longitude_from_pole", meridian)
    for key in {"false_easting", "false_northing"} & set(out):  # in the axes' units, unless stated
        number, _, own = str(out[key]).strip().partition(" ")
        own = own or out.get(f"{key}_units", axis_units)
        if not (unit := _unit(own, out.get("perspective_point_height"))) and float(number):
            raise Unplaced(f"its {key} is in the unknown unit {own!r}")
        out[key] = float(number) * (unit or 0.0)
    return out


def _unit(name: object, height: float | None) -> float | None:
    """The metres in a length, or in a scan angle from that ``height``."""
    angle = units.radians(name)
    return units.metres(name) or (angle * height if angle and height else None)


@lru_cache(16)
def _built(source: str | tuple[tuple[str, Any], ...]) -> Any:
    pyproj = require("pyproj", "Finding east and north on a projected grid", "geo")
    try:
        crs = pyproj.CRS(source) if isinstance(source, str) else pyproj.CRS.from_cf(dict(source))
    except (pyproj.exceptions.CRSError, KeyError, ValueError, TypeError):
        return None
    return crs.source_crs if crs.is_bound else crs


def _system(attrs: Record, axis_units: object) -> tuple[Any, bool]:
    """The first plausible reference system, and whether it states the unit of its axes."""
    if attrs.get("grid_mapping_name") == ABSENT:
        raise Misscaled(
            "the grid mapping that it names is absent, as from a DataArray taken out of its Dataset"
        )
    causes = []
    for crs, states_unit in _candidates(attrs, axis_units):
        if (height := _orbit(crs)) is None:
            return crs, states_unit
        if not RADIUS[0] < (radius := crs.ellipsoid.semi_major_metre) < RADIUS[1]:
            causes.append(f"its projection gives the Earth a radius of {radius / 1e3:,.6g} km")
        elif not ORBIT[0] < height < ORBIT[1]:
            causes.append(
                f"its projection puts the satellite at a height of {height / 1e3:,.6g} km, where a "
                "geostationary one is 35,786 km above the ground"
            )
        else:
            return crs, states_unit
    causes.append("its grid mapping is incomplete, or of a kind that PROJ does not know")
    raise (Misscaled if re.search(DISTORTING, str(attrs)) else Unplaced)(causes[0])


def _orbit(crs: Any) -> float | None:
    """The height in metres from which a geostationary projection looks."""
    operation = crs.coordinate_operation
    if operation is None or not operation.method_name.startswith("Geostationary"):
        return None
    heights = [own for own in operation.params if "height" in own.name.lower()]
    return float(heights[0].value * heights[0].unit_conversion_factor) if heights else 0.0


def _check_scan(x: Array, y: Array, height: float) -> None:
    """Raise unless axes in projected metres could be those of a view from that ``height``."""
    reach = max(np.nanmax(abs(axis)) for axis in (x, y))
    steps = np.concatenate([abs(np.diff(own, axis=n)).ravel() for own in (x, y) for n in (0, 1)])
    if reach > WIDEST_SCAN * height:
        raise Misscaled(
            f"its axes reach {np.degrees(reach / height):.3g} degrees from the satellite's nadir, "
            "and the Earth ends at 8.7; their unit seems wrong"
        )
    if reach < SHRUNK_DISC and 0 < steps.max(initial=0) < SHRUNK_PIXEL:
        raise Misscaled(
            f"its axes stay within {reach:.3g} m of the point beneath the satellite; their unit "
            "seems wrong"
        )


def _candidates(attrs: Record, axis_units: object) -> Iterator[tuple[Any, bool]]:
    stated = [attrs[key] for key in ("crs_wkt", "spatial_ref") if isinstance(attrs.get(key), str)]
    if not stated or _built(stated[0]) is None:
        try:
            own = _for_pyproj(
                {
                    k: v
                    for k, v in attrs.items()
                    if v is not None and k not in KEYS - {"grid_mapping_name"}
                },
                axis_units,
            )
        except Unplaced:
            raise
        except (TypeError, ValueError):
            own = {}
        frozen = tuple((k, tuple(v) if isinstance(v, list) else v) for k, v in own.items())
        if "grid_mapping_name" in own and (crs := _built(frozen)) is not None:
            yield crs, False
    for text in [*stated, *texts_in(attrs)]:
        if (crs := _built(_in_metres(text))) is not None:
            yield crs, True


def reference_system(image: xr.DataArray) -> Any:
    """The pyproj CRS of ``image``, if it has a usable one."""
    mapping, x = mapping_of(image), coordinate(image, "x")
    try:
        unit = None if x is None else x.attrs.get("units")
        return None if mapping is None else _system(mapping.attrs, unit)[0]
    except Unplaced:
        return None


def projected_positions(image: xr.DataArray) -> tuple[Array, Array] | None:
    """Longitude and latitude in degrees, NaN off the Earth; ``None`` without a mapping and axes."""
    mapping, x, y = mapping_of(image), coordinate(image, "x"), coordinate(image, "y")
    if mapping is None or x is None or y is None:
        return None
    crs, states_unit = _system(mapping.attrs, x.attrs.get("units"))
    if not (crs.is_geographic or crs.is_projected):
        raise Unplaced("its reference system is a local one")
    native, orbit = crs.axis_info[0].unit_conversion_factor, _orbit(crs)
    height = orbit or crs.to_cf().get("perspective_point_height")
    grids = []
    for axis in (x, y):
        name = axis.attrs.get("units")
        unit = units.radians(name) if crs.is_geographic else _unit(name, height)
        if not name and (states_unit or crs.is_geographic):
            unit = native
        if not unit:
            cause = f"is in the unknown unit {name!r}" if name else "has no units"
            raise Unplaced(f"its axis {axis.name} {cause}")
        grids.append(unit / native * on_grid(evened(axis), image))
    if orbit:
        _check_scan(native * grids[0], native * grids[1], orbit)
    target = (crs.source_crs or crs) if crs.is_geographic else crs.geodetic_crs
    if target.prime_meridian.longitude or not math.isclose(
        target.axis_info[0].unit_conversion_factor, math.pi / 180
    ):
        target = "EPSG:4326"
    to_earth = require("pyproj", "Placing a grid", "geo").Transformer.from_crs(
        crs, target, always_xy=True
    )

    def placed(x: Array, y: Array) -> Array:
        found = np.array(to_earth.transform(x, y))
        found[:, ~np.isfinite(found).all(axis=0)] = np.nan
        return found

    longitude, latitude = banded(placed, *np.broadcast_arrays(*grids))
    return longitude, latitude


def in_cf_terms(image: xr.DataArray, attrs: Record) -> Record:
    """A grid mapping's attributes; if they only name a projection, that one in CF's terms too."""
    if not texts_in(attrs) or "crs_wkt" in attrs or (crs := reference_system(image)) is None:
        return attrs
    x = coordinate(image, "x")
    is_cf = not _system(attrs, None if x is None else x.attrs.get("units"))[1]
    return attrs if is_cf else dict(crs.to_cf())
