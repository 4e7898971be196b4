"""Whatever `estimate` is given, as two stacks and their geometry."""

import math
from collections.abc import Iterable, Sequence, Sized
from itertools import islice

import numpy as np
import xarray as xr

from fastchill.errors import InputError
from fastchill.geo import axes, timing
from fastchill.geo.geometry import Geometry, bands_of
from fastchill.geo.grids import check_comparable
from fastchill.model.observations import as_stack, as_stacks, varies
from fastchill.readers.discovery import is_path
from fastchill.readers.pairs import Reader, labelled_image
from fastchill.readers.sequence import taken_apart
from fastchill.readers.series import Series
from fastchill.support.limits import MOST_FRAMES, check_fits, check_frames
from fastchill.support.types import Array, Frames, Interval, PixelSize, Source


def located_stacks(
    first: Source,
    second: Source,
    interval: Interval,
    pixel_size: PixelSize,
    before: Sequence[Source] = (),
    after: Sequence[Source] = (),
) -> tuple[Frames, Geometry]:
    """Stacks as from `as_stacks`, with nothing seen off the Earth, and where they lie."""
    (first, before), (second, after) = taken_apart(first, 0, before), taken_apart(second, 1, after)
    if second is None and not (is_path(first) or _is_labelled(first)):
        raise InputError("second is missing; give two images, or labelled data with a time axis.")
    if second is None or (is_path(first) and is_path(second)):
        reader = Reader(Series([one for one in (first, second) if one is not None]))
        indices, interval = reader.chosen(None, interval)
        first, second = reader.pair(indices)
    elif _is_labelled(first) or _is_labelled(second):
        first, second = (
            labelled_image(one) if _is_labelled(one) else one for one in (first, second)
        )
    elif len(shape := getattr(first, "shape", ())) in (2, 3):
        check_fits(*(1, *shape)[-3:])
    stacks = as_stacks(first, second)
    labels = [_labels(one, stacks[0]) for one in (first, second)]
    geometry = Geometry.of(labels[0], labels[1], interval, pixel_size)
    if geometry.off_earth.all():
        raise InputError("No pixel of this grid lies on the Earth; check its grid mapping or crop.")
    frames = {0.0: stacks[0], 1.0: stacks[1]}
    images = add_further(frames, labels, _listed("before", before), _listed("after", after))
    for stack in frames.values():
        stack[:, geometry.off_earth] = np.nan
    return frames, geometry._with(bands=bands_of(images))


def _labels(images: Source, like: Array) -> xr.DataArray:
    if isinstance(images, xr.DataArray):
        return images
    return xr.DataArray(np.broadcast_to(np.nan, like.shape[-2:]), dims=("y", "x"))


def _listed(name: str, frames: Sequence[Source] | None) -> list[Source]:
    if is_path(frames) or isinstance(frames, xr.Dataset) or not isinstance(frames, Iterable | None):
        raise InputError(f"{name} must be a list of frames, in order of time; got {frames!r:.60}.")
    if isinstance(frames, Sized):
        check_frames(len(frames))
    return [] if frames is None else [*islice(frames, MOST_FRAMES)]


def add_further(
    frames: Frames,
    labels: Sequence[xr.DataArray],
    before: list[Source],
    after: list[Source],
    may_repeat: bool = False,
) -> dict[float, xr.DataArray]:
    """Check the frames around a pair, and add them. Without times they are an interval apart.

    A small window of two frames ``may_repeat`` by chance. Returns all frames' labels, by time.
    """
    first, images = frames[0], {0.0: labels[0], 1.0: labels[1]}
    check_frames(len(before) + len(after) + 2)
    check_fits(len(first) * (len(before) + len(after) + 1), *first.shape[1:])
    names, interval = {0.0: "first", 1.0: "second"}, timing.elapsed(labels[0], labels[1])
    places = [(f"before[{i}]", i - len(before), before[i]) for i in reversed(range(len(before)))]
    places += [(f"after[{i}]", i + 2, source) for i, source in enumerate(after)]
    for name, place, source in places:
        if is_path(source):
            source = _only_frame(source, name)
        elif _is_labelled(source):
            source = labelled_image(source)
        stack = as_stack(source, name, may_be_empty=True)
        if stack.shape != first.shape:
            raise InputError(
                f"{name} has shape {stack.shape} and first has {first.shape}. Put all frames on "
                "one grid, with the same channels."
            )
        check_comparable(labels[0], label := _labels(source, stack), name)
        neighbour = min(frames) if place < 0 else max(frames)
        time = neighbour + math.copysign(1, place)
        own, lag = timing.time_of(label), timing.elapsed(labels[0], label)
        if lag is not None and interval is not None:
            time = lag / (interval or np.nan)
        if not (time - neighbour) * place > 0:
            cause = "has the same time as" if time == neighbour else "is on the wrong side of"
            raise InputError(
                f"{name}, at {own}, {cause} {names[neighbour]}. Give each frame once, in "
                "order of time."
            )
        must_differ = not may_repeat and varies(stack).any()
        for other, values in frames.items():
            if must_differ and np.array_equal(stack, values, equal_nan=True):
                raise InputError(f"{name} repeats {names[other]}; give each frame once.")
        frames[time], names[time], images[time] = stack, name, label
    return images


def _only_frame(path: Source, name: str) -> xr.DataArray:
    reader = Reader(Series([path]), least_times=1)
    if len(reader.frames) > 1:
        raise InputError(f"{name}, {path}, holds several times; give one frame in each entry.")
    return reader.image(0)


def _is_labelled(images: Source) -> bool:
    if isinstance(images, xr.DataArray):  # the others get the errors of plain arrays
        return images.dtype.kind in "biuf" and axes.grid_axes(images) is not None
    return isinstance(images, xr.Dataset)
