"""Finding a variable's place and time wherever its file keeps them."""

import re
import warnings
from collections.abc import Hashable, Sequence

import cf_xarray  # noqa: F401  (adds the accessor ``cf``)
import numpy as np
import xarray as xr

from fastchill.geo import axes, timing
from fastchill.geo.axes import ROW_DELAY
from fastchill.geo.dates import date_in
from fastchill.geo.projection import ABSENT, DISTORTING, is_mapping, texts_in
from fastchill.support.types import Record

# Where a file with no time coordinate states its time, the best first.
TIME_ATTRIBUTES: tuple[str, ...] = (
    "start_time",
    "valid_time",
    "nominal_product_time",
    "time_coverage_start",
)
TIME_ATTRIBUTES += ("observation_time",)
YEARS = range(1678, 2262)  # those that NumPy can count in nanoseconds
DELAY_ATTRIBUTES = {"long_name": "scan of the row, after the time of the image", "units": "s"}


def _as_dates(clock: xr.DataArray) -> xr.DataArray:
    """Texts or a model's dates as NumPy's, if it has all of them."""
    values = np.ravel(clock)
    attrs = {"standard_name": "forecast_reference_time" if timing.validity(clock) < 0 else "time"}
    dates = [date_in(text) for text in values]
    if None in dates or (axes.is_date(clock) and any(own.year not in YEARS for own in values)):
        return clock
    if axes.is_date(clock):
        attrs[timing.OWN_CALENDAR] = values[0].calendar
    return xr.DataArray(np.reshape(dates, clock.shape), dims=clock.dims, attrs=attrs)


def with_coordinates(dataset: xr.Dataset) -> xr.Dataset:
    """Promote the positions, times and grid mappings that a file stores as plain variables."""
    dataset, promoted = dataset.drop_vars(axes.IN_METRES, errors="ignore"), []
    is_dated = any(axes.is_date(c) and timing.validity(c) >= 0 for c in dataset.coords.values())
    for name, variable in dataset.variables.items():
        kind = axes.role(dataset[name])
        is_loose = kind == "time" and name not in dataset.coords and variable.ndim == 0
        if is_dated and is_loose and timing.validity(dataset[name]) == 0:
            continue  # some other date, such as the file's own
        if kind == "time" and variable.ndim < 2 and variable.dtype.kind in "SUO":
            if axes.is_date(clock := _as_dates(dataset[name])):
                dataset = dataset.assign_coords({name: clock.variable})
        elif (
            (0 < variable.ndim < 4 and kind in ("latitude", "longitude"))
            or (variable.ndim < 2 and kind in ("time", "x", "y", "level"))
            or is_mapping(dataset[name])
        ):
            promoted.append(name)
    return dataset.set_coords(promoted)


def auxiliaries(dataset: xr.Dataset) -> tuple[set[object], set[object]]:
    """The names of the cell bounds, and of the ancillary variables."""
    with warnings.catch_warnings(action="ignore"):  # of variables that are named but absent
        bounds = {name for names in dataset.cf.bounds.values() for name in names}
    return bounds, {flag.name for name in dataset for flag in ancillaries(dataset[name], dataset)}


def ancillaries(variable: xr.DataArray, dataset: xr.Dataset) -> list[xr.DataArray]:
    """The variables of ``dataset`` that tell about the values of ``variable``."""
    names = str(variable.attrs.get("ancillary_variables", "")).replace(",", " ").split()
    found = [dataset[name] for name in names if name in dataset.variables and name != variable.name]
    return [other for other in found if set(other.dims) <= set(variable.dims)]


def with_own_mapping(variable: xr.DataArray, about: Record) -> xr.DataArray:
    """Keep one grid mapping: that of the variable's axes, or else one that attributes name."""
    stated = str(variable.attrs.get("grid_mapping", variable.encoding.get("grid_mapping")) or "")
    extended = re.findall(r"(\S+):((?:\s+[^\s:]+(?=\s|$))*)", stated)
    by_axes = [name for name, own in extended if set(own.split()) & set(map(str, variable.dims))]
    own = next(iter(by_axes or [name for name, _ in extended]), stated)
    mappings = [name for name, c in variable.coords.items() if is_mapping(c)]
    if own in mappings:
        return variable.drop_vars([name for name in mappings if name != own])
    if not mappings and (texts := texts_in(variable.attrs) or texts_in(about)):
        return variable.assign_coords(crs=((), 0, {"proj4": texts[0]}))
    is_lost = stated and not mappings and axes.coordinate(variable, "latitude") is None
    if is_lost and re.search(DISTORTING, f"{stated} {' '.join(variable.attrs)}"):
        return variable.assign_coords(crs=((), 0, {"grid_mapping_name": ABSENT}))
    return variable


def with_time(
    variable: xr.DataArray, grid: Sequence[Hashable], dataset: xr.Dataset
) -> xr.DataArray:
    """With the clock that says when it was valid, and with the rows' own times.

    A time axis beats a scalar date, which beats the file's only time, which beats an attribute.
    """
    clocks = [c for c in variable.coords.values() if axes.role(c) == "time"]
    in_grid = [c for c in clocks if c.ndim and set(c.dims) <= set(grid)]
    by_row = next((c for c in in_grid if c.dims == grid[:1] and c.dtype.kind == "M"), None)
    clocks = [c for c in clocks if not set(c.dims) & set(grid)]
    beaten = [c.name for c in in_grid if c.name not in grid]
    if any(c.ndim and axes.is_date(c) and timing.validity(c) >= 0 for c in clocks):
        beaten += [
            c.name for c in clocks if not c.ndim and axes.is_date(c) and timing.validity(c) >= 0
        ]
    variable = variable.drop_vars(beaten)
    has_axis = any(
        size > 1
        and axis not in grid
        and (axes.is_unnamed(axis) or axes.role(variable[axis]) == "time")
        for axis, size in variable.sizes.items()
    )
    if not has_axis and not any(axes.is_date(c) or axes.units_of(c) for c in clocks):
        variable = variable.assign_coords(_stated_time(variable, by_row, dataset))
    if by_row is not None and isinstance(time := timing.time_of(variable), np.datetime64):
        delay = (by_row.to_numpy() - time) / np.timedelta64(1, "s")
        variable = variable.assign_coords({ROW_DELAY: (by_row.dims, delay, DELAY_ATTRIBUTES)})
    return variable


def _stated_time(
    variable: xr.DataArray, by_row: xr.DataArray | None, dataset: xr.Dataset
) -> Record:
    """The coordinates that date a variable with no clock of its own."""
    loose = [c for c in dataset.coords.values() if c.size == 1 and axes.role(c) == "time"]
    if any(map(axes.is_date, loose)):
        return {str(c.name): c.variable.to_base_variable().squeeze() for c in loose}
    abouts = variable.attrs, dataset.attrs
    stated = [date_in(own.get(key)) for own in abouts for key in TIME_ATTRIBUTES]
    stated += [] if by_row is None else [by_row.min().to_numpy()[()]]
    if (date := next((date for date in stated if date is not None), None)) is None:
        return {}
    return {"valid_time": ((), date, {"standard_name": "time", axes.FROM_ATTRIBUTES: 1})}
