"""Files that hold some levels each, as ICON's do, joined along the vertical."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from fastchill.geo.grids import check_same_grid
from fastchill.readers.field import Field
from fastchill.readers.formats.base import Key, lazy
from fastchill.support.types import Array, Source

Fields = dict[str, list[Field]]
"""A source's variables by name."""
# The levels' own packing and codes have been applied when their values are joined.
KEPT = ("standard_name", "long_name", "units", "grid_mapping", "stagger", "GRIB_")


@dataclass(frozen=True, eq=False)
class Stack:
    """``sources`` of the same variables and times, on other levels."""

    sources: tuple[Source, ...]


def levels_of(item: Field) -> tuple[object, ...]:
    """Their values; none if it has no vertical coordinate."""
    axis = item.axis_for("level")
    return tuple(np.ravel(item.data[axis]).tolist()) if axis in item.data.coords else ()


def differ_in_level(items: Sequence[Field]) -> bool:
    """Whether some of a variable's ``items`` share no level."""
    each = {frozenset(own) for own in map(levels_of, items) if own}
    return len(each) > 1 and not frozenset.intersection(*each)


def groups_in(opened: dict[int, Fields]) -> list[list[int]]:
    """The places of the sources that belong to one `Stack`, and alone those of the others."""

    def contents(fields: Fields) -> Hashable:
        return frozenset(
            (name, item.axis_for("level"), tuple(_clocks(item)))
            for name, items in fields.items()
            for item in items
        )

    alike: dict[Hashable, list[int]] = {}
    for place, fields in opened.items():
        alike.setdefault(contents(fields), []).append(place)
    found = []
    for places in alike.values():
        leads = ([opened[place][name][0] for place in places] for name in opened[places[0]])
        found += [places] if any(map(differ_in_level, leads)) else [[place] for place in places]
    return found


def _clocks(item: Field) -> list[str]:
    dated = (own for own in item.data.coords.values() if own.dtype.kind in "MmO" and own.ndim < 2)
    return [str(own.to_numpy().tolist()) for own in dated]


def stacked(each: Sequence[Fields]) -> Fields:
    """The variables of a `Stack`, from those of ``each`` source."""
    return {
        name: [_joined(items) for items in zip(*(own[name] for own in each), strict=True)]
        for name in each[0]
    }


def _joined(items: Sequence[Field]) -> Field:
    """Of a level that comes twice, the later counts."""
    if not differ_in_level(items):
        return items[-1]
    axis, planes = items[0].axis_for("level"), dict[object, Field]()
    for item in items:
        check_same_grid(items[0].data, item.data, item.origin)
        for index, value in enumerate(levels_of(item)):
            planes[value] = item.at({axis: index}) if axis in item.data.dims else item
    values = sorted(planes)  # type: ignore[type-var]
    lead = planes[values[0]]

    def read(key: Key) -> Array:
        def one(value: object) -> Array:
            return (
                planes[value].at(dict(zip(lead.data.dims, key[1:], strict=True))).read_valid().data
            )

        chosen = values[key[0]]
        return np.array([*map(one, chosen)]) if isinstance(chosen, list) else one(chosen)

    variable = lazy((axis, *lead.data.dims), (len(values), *lead.data.shape), float, read)
    coordinates = {**lead.data.coords, axis: (axis, values, lead.data[axis].attrs)}
    data = xr.Dataset({lead.data.name: variable}, coordinates)[lead.data.name]
    data.attrs = {key: own for key, own in lead.data.attrs.items() if key.startswith(KEPT)}
    data.encoding = {key: lead.data.encoding[key] for key in ("grid_axes", "is_ancillary")}
    return replace(lead, data=data, flags=())
