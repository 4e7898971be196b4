"""Which frames of a series show a new image, and how many steps lie between two.

A feed that stalls repeats its last image under a new time; the first copy has the true one.
"""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property
from itertools import islice, pairwise, takewhile
from typing import NamedTuple

import numpy as np

from fastchill.errors import InputError
from fastchill.geo.timing import seconds_between
from fastchill.readers.field import Field, Frame
from fastchill.readers.numbering import counts
from fastchill.support.checks import whole_number
from fastchill.support.limits import check_frames
from fastchill.support.types import Array, Window

LOOK_BACK = 3  # frames among which a copy is looked for
AT_ONCE = 1 << 22  # values
WHOLE_STEP = 0.25  # by which the steps between two dates may miss a whole number
# What a second delivery may lose of the values that are seen, and of those that vary.
LEAST_SEEN, LEAST_VARIED = 0.9, 0.5


class Glance(NamedTuple):
    """A hash of each of a frame's fields that varies, by name; and counts of their values."""

    prints: dict[str, str]
    seen: int = 0
    varied: int = 0

    @classmethod
    def at(cls, fields: Sequence[Field], window: Window) -> "Glance":
        """On that ``window``. A frame that cannot be read shows nothing."""
        prints, seen, varied = dict[str, str](), 0, 0
        try:
            for number, item in enumerate(fields):
                digest, before = hashlib.sha256(), varied
                for values in _in_bands(item, window):
                    digest.update(values.data)
                    seen += int(np.isfinite(values).sum())
                    varied += int((abs(np.diff(values)) > 0).sum())
                if varied > before:
                    prints[f"{number} {item.data.name}"] = digest.hexdigest()[:32]
        except InputError:
            return cls({})
        return cls(prints, seen, varied)

    def is_poorer_than(self, seen: int, varied: int) -> bool:
        """Whether much of another delivery is fill here, declared or not."""
        return self.seen < LEAST_SEEN * seen or self.varied < LEAST_VARIED * varied


def _in_bands(item: Field, window: Window) -> Iterator[Array]:
    rows, columns = (range(item.data.sizes[a])[w] for a, w in zip(item.grid, window, strict=True))
    step = -(-AT_ONCE // max(len(columns), 1))
    for start in rows[::step]:
        yield np.ascontiguousarray(
            item.values((slice(start, min(start + step, rows.stop)), window[1]))
        )


class Feed:
    """The ``frames`` of a series. ``glance`` looks at one, by its index.

    Their times are rounded to that many seconds, if ``rounding`` is given.
    """

    def __init__(
        self, frames: Sequence[Frame], glance: Callable[[int], Glance], rounding: float = 0.0
    ) -> None:
        self._frames, self._glance, self._rounding = frames, cache(glance), rounding

    def copied(self, index: int) -> int | None:
        """An earlier frame that this one repeats, in any of its fields."""
        for other in reversed(range(max(index - LOOK_BACK, 0), index)):
            if self._glance(index).prints.items() & self._glance(other).prints.items():
                return other
        return None

    def original(self, index: int) -> int:
        """The first copy of a frame's image."""
        while (earlier := self.copied(index)) is not None:
            index = earlier
        return index

    def following(self, index: int) -> int | None:
        """The next frame that is new."""
        return next(
            (n for n in range(index + 1, len(self._frames)) if self.copied(n) is None), None
        )

    def doubt(self, index: int) -> str:
        """Why the time of a frame may not be its image's; empty if there is no sign of that."""
        if (earlier := self.copied(index)) is not None:
            shared = self._glance(index).prints.items() & self._glance(earlier).prints.items()
            return (
                f"The {min(shared)[0].partition(' ')[2]} of {self._name(index)} repeats that of "
                f"{self._name(earlier)}, as when a feed has not updated."
            )
        starts = [0]
        while index == 0 and len(starts) < 4 and starts[-1] < len(self._frames):
            starts.append(self.following(starts[-1]) or len(self._frames))
        runs = np.diff(starts)
        if (runs > 1).sum() > 1 and runs[0] < runs.max():
            return (
                f"The feed repeats its images up to {runs.max()} times, so that of {self._name(0)} "
                "may be older than it seems."
            )
        return ""

    def _name(self, index: int) -> str:
        time = self._frames[index].time
        return f"frame {index}" if time is None else f"frame {index} ({str(time)[:19]})"

    def first_pair(self) -> tuple[int, int]:
        """The earliest two images whose times are sure; or else the first two frames."""
        first = self.following(0) if len(self._frames) > 2 and self.doubt(0) else 0
        second = None if first is None or len(self._frames) < 3 else self.following(first)
        return (0, 1) if first is None or second is None else (first, second)

    def is_dated(self, indices: Sequence[int]) -> bool:
        """Whether the times of two frames tell how far apart they are."""
        first, second = (self._frames[index].time for index in indices)
        return first is not None and second is not None and first != second

    @cached_property
    def _counts(self) -> list[int]:
        return counts([next(iter(frame.sources), None) for frame in self._frames])

    @cached_property
    def _gaps(self) -> Array:
        times = [frame.time for frame in self._frames if frame.time is not None]
        return np.array([seconds_between(*pair) for pair in pairwise(times)])

    def steps(self, indices: Sequence[int], seconds: float | None = None) -> int:
        """From one frame to another, in a series that the user says has one in so many ``seconds``.

        Dates on another scale than that still tell where a frame is absent.
        """
        gaps, step = self._gaps, abs(seconds or 0)
        if not np.any(abs(gaps - step) < WHOLE_STEP * step):
            step = gaps.min(initial=np.inf)
        first, second = (self._frames[index].time for index in indices)
        if first is None or second is None or not self._rounding < WHOLE_STEP * step:
            return self._counts[indices[1]] - self._counts[indices[0]]
        ratio = (gap := seconds_between(first, second)) / step
        if not round(ratio) or abs(ratio - round(ratio)) > WHOLE_STEP:
            raise InputError(
                f"By their dates these frames are {gap:g} s apart, and others {step:g} s, so one "
                "--interval cannot serve both. Leave it out, to go by the dates."
            )
        return round(ratio)

    def around(self, indices: tuple[int, int], before: int, after: int) -> list[list[int]]:
        """Up to that many further images on each side of a pair, in the pair's own direction.

        Without dates they must be as far apart as the pair's.
        """
        way, sides = 1 if indices[1] > indices[0] else -1, []
        there = range(len(self._frames))
        beyond = there[indices[0] :: -way][1:], there[indices[1] :: way][1:]
        asked = whole_number("before", before, 0), whole_number("after", after, 0)
        check_frames(2 + sum(len(side[:count]) for side, count in zip(beyond, asked, strict=True)))
        for start, side, count in zip(indices, beyond, asked, strict=True):
            if self.is_dated(indices):
                found: Iterator[int] = (
                    n for n in side if self._frames[n].problem or not self.doubt(n)
                )
            else:
                found = self._evenly(start, side, abs(self.steps(indices)))
            sides.append([*islice(found, min(count, len(side)))])
        return self.kept(indices, [sides[0][::-1], sides[1]], lambda n: not self._frames[n].problem)

    def _evenly(self, start: int, side: range, step: int) -> Iterator[int]:
        for index in side:
            if (steps := abs(self._counts[index] - self._counts[start])) > step:
                return
            if steps == step and not self.doubt(index):
                yield (start := index)

    def kept(
        self, indices: Sequence[int], around: list[list[int]], is_sound: Callable[[int], bool]
    ) -> list[list[int]]:
        """The frames ``around`` a pair that are sound. Without dates, a gap ends them."""
        chosen = filter if self.is_dated(indices) else takewhile
        return [[*chosen(is_sound, around[0][::-1])][::-1], [*chosen(is_sound, around[1])]]
