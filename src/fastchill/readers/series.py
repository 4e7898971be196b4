"""A time series of images, gathered from files or xarray objects and read window by window."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from fastchill.errors import InputError
from fastchill.geo import axes
from fastchill.geo.grids import sensor_of
from fastchill.readers import selection
from fastchill.readers.discovery import fields_in, origin_of
from fastchill.readers.field import Field, Frame
from fastchill.storage.netcdf import reading
from fastchill.support.types import Selection, Source, Time

SAME_SCAN = (0.05, 60.0)  # bands' times differ by at most this share of the interval, and seconds


class Series:
    """The frames of ``sources``, in order of time if they have one.

    If ``tolerant``, an unreadable file becomes a frame with a problem, in its place among the rest.
    """

    def __init__(self, sources: Sequence[Source], tolerant: bool = False) -> None:
        self._entries: list[dict[str, list[Field]] | str] = []
        for source in sources:
            try:
                self._entries.append(fields_in(source))
            except InputError as error:
                if not tolerant:
                    raise
                self._entries.append(str(error))
        self.fields: dict[str, list[Field]] = {}
        for entry in self._entries:
            for name, items in entry.items() if isinstance(entry, dict) else ():
                self.fields.setdefault(name, []).extend(items)
        if not self.fields and isinstance(self._entries[0], str):
            raise InputError(self._entries[0])
        self.origin = origin_of(sources[0])

    @property
    def has_one_time(self) -> bool:
        """Whether the only source has variables with a time, and all with just one."""
        clocks = [
            coordinate.size
            for items in self.fields.values()
            for coordinate in items[0].data.coords.values()
            if axes.role(coordinate) == "time" and axes.FROM_ATTRIBUTES not in coordinate.attrs
        ]
        is_alone = len(self._entries) == 1 and all(len(f) == 1 for f in self.fields.values())
        return is_alone and set(clocks) == {1}

    def names(self, asked: Sequence[str] | None, select: Selection | None = None) -> list[str]:
        """The variables to use. If that is a choice, so may be what ``select`` leaves open."""
        available = {name: items[0].data for name, items in self.fields.items()}
        leads = {id(items[0].data): items[0] for items in self.fields.values()}
        return selection.chosen_names(
            available,
            asked,
            self.origin,
            lambda data: selection.choices_left(leads[id(data)], select or {}),
        )

    def frames(self, names: Sequence[str], select: Selection) -> list[Frame]:
        """The frames of the variables ``names``."""
        leads = [self.fields[name][0].data for name in names]
        for key in select:
            if all(selection.axis_for(data, key) is None for data in leads):
                raise InputError(
                    f"{self.origin} has no axis {key!r} to select on; its axes are "
                    f"{selection.listed(leads[0].dims)}."
                )
        bands = {key: items for name in names for key, items in self._bands(name).items()}
        columns = [self._timeline(key, items, select) for key, items in bands.items()]
        times, lead = [time for time, _ in columns[0]], next(iter(bands))
        for key, column in zip(bands, columns, strict=True):
            if not _are_same_scans(times, [time for time, _ in column]):
                raise InputError(
                    f"{key} and {lead} have different times. Give every variable or band at every "
                    "time, or choose one of them."
                )
        frames = [Frame(t, tuple(c[i][1] for c in columns)) for i, t in enumerate(times)]
        return self._with_unreadable(frames)

    def _bands(self, name: str) -> dict[str, list[Field]]:
        """The fields called ``name``, by band: files of several bands may use one name."""
        bands: dict[str, list[Field]] = {}
        for item in self.fields[name]:
            bands.setdefault(f"{name}_{sensor_of(item.data).get('band')}", []).append(item)
        if len(bands) == 1:
            return {name: self.fields[name]}
        for label, items in bands.items():
            for item in items:
                item.data.encoding["label"] = label
        return dict(sorted(bands.items()))

    def _timeline(
        self, name: str, items: list[Field], select: Selection
    ) -> list[tuple[Time, Field]]:
        parts = [part for item in items for part in in_time(item, select, len(items) == 1)]
        with reading(items[0].origin):
            line = [(axes.time_of(part.data), part) for part in parts]
        if len({type(time) for time, _ in line}) > 1:
            raise InputError(f"Some images of {name} have a time and others none; give all one.")
        return line if line[0][0] is None else sorted(line, key=lambda entry: entry[0])

    def _with_unreadable(self, frames: list[Frame]) -> list[Frame]:
        """Put each unreadable file after the frames of the file that was named before it."""
        place = 0
        for entry in self._entries:
            if isinstance(entry, str):
                frames.insert(place, Frame(None, (), entry))
                place += 1
                continue
            origins = {item.origin for items in entry.values() for item in items}
            own = [i for i, f in enumerate(frames) if f.fields and f.fields[0].origin in origins]
            place = own[-1] + 1 if own else place
        return frames


def _are_same_scans(one: list[Time], other: list[Time]) -> bool:
    if (
        one == other
        or len(one) != len(other)
        or one[0] is None
        or type(one[0]) is not type(other[0])
    ):
        return one == other
    slack = min([SAME_SCAN[1], *(SAME_SCAN[0] * axes.seconds_between(*p) for p in pairwise(one))])
    return all(abs(axes.seconds_between(a, b)) <= slack for a, b in zip(one, other, strict=True))


def in_time(item: Field, select: Selection, is_alone: bool) -> list[Field]:
    """The selected values of ``item``, as one field for each time."""
    parts = selection.split_in_time(selection.selected(item, select), is_alone)
    assert item.address is not None
    return [
        replace(part, address=item.address._replace(is_alone=is_alone, part=index))
        for index, part in enumerate(parts)
    ]
