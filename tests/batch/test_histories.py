"""Random histories of a feed under cron. No finished pair is lost, or altered without cause."""

import gc
import os
import pathlib
from contextlib import suppress
from itertools import pairwise

import numpy as np
import pytest
from files import START
from series import finished, forecast, thermal

import fastchill as fc

pytestmark = pytest.mark.filterwarnings("ignore::fastchill.FastchillWarning")
FRAMES, RUNS = 12, 9
HISTORIES = int(os.environ.get("FASTCHILL_HISTORIES", 6))


class Killed(BaseException):
    pass


def run_until_killed(run, changes, monkeypatch):
    """After that many ``changes`` to the disk it makes no more, not even to clean up."""
    left = [changes]

    def mortal(function):
        def call(*arguments, **named):
            left[0] -= 1
            if left[0] < 0:
                raise Killed
            return function(*arguments, **named)

        return call

    with monkeypatch.context() as patch, suppress(Killed):
        for owner, name in ((os, "replace"), (pathlib.Path, "unlink"), (pathlib.Path, "rmdir")):
            patch.setattr(owner, name, mortal(getattr(owner, name)))
        run()


class Feed:
    """Files of frames and of forecasts, and the pairs to which their changes give ``cause``."""

    def __init__(self, folder, random, reach):
        self.folder, self.random, self.reach = folder, random, reach
        self.frames, self.airs = {}, {}  # whether each is whole; the hours of each
        self.newest, self.cause = -1, set()

    def path(self, hour):
        return self.folder / f"frame{hour:02d}.nc"

    def pick(self, options):
        return self.random.choice(sorted(options)).item()

    def write(self, hour, is_whole=True):
        frame = thermal(FRAMES)[hour]
        frame.copy(data=frame + self.random.normal(0, 0.05, frame.shape)).to_netcdf(self.path(hour))
        self.frames[hour], self.newest = True, max(self.newest, hour)
        if not is_whole:
            os.truncate(self.path(hour), self.random.integers(self.path(hour).stat().st_size))
            self.frames[hour] = False
        else:  # it may also end the pair before it, or stand beside those further on
            earlier = [own for own in self.frames if own < hour]
            later = sorted(own for own in self.frames if own > hour)
            self.cause |= {hour, *sorted(earlier)[-1:], *later[: self.reach]}

    def issue(self, name):
        hours = [own := max(self.newest, 0) + int(self.random.integers(-2, 3)), own + 3]
        forecast(hours).to_netcdf(self.folder / name)
        self.airs[name] = hours
        self.cause |= {hour for hour in range(FRAMES) if self.is_covered(hour)}

    def is_covered(self, hour):
        return any(abs(hour - own) <= 3 for hours in self.airs.values() for own in hours)

    def step(self):
        kind = self.random.choice(8, p=[0.36, 0.12, 0.1, 0.06, 0.14, 0.06, 0.1, 0.06])
        if kind < 2 and self.newest < FRAMES - 2:  # on time or after a gap; whole or not
            self.write(self.newest + 1 + (self.random.random() < 0.15), kind == 0)
        elif kind == 2:  # late, mended or changed
            self.write(int(self.random.integers(max(self.newest - 3, 0), self.newest + 1)))
        elif kind == 3:
            self.write(self.pick(self.frames), is_whole=False)
        elif kind in (4, 5) and len(self.frames) > 2:
            hour = min(self.frames) if kind == 4 else self.pick(self.frames)
            self.path(hour).unlink()
            del self.frames[hour]
        elif kind == 6:
            self.issue(self.pick(["air0.nc", "air1.nc", "air2.nc"]))
        elif kind == 7 and len(self.airs) > 1:
            (self.folder / (name := self.pick(self.airs))).unlink()
            # Another forecast may take its place.
            self.cause |= {hour for hour in range(FRAMES) if self.is_covered(hour)}
            del self.airs[name]

    def possible(self):
        """The first hours of the pairs that can be done."""
        hours = sorted(self.frames)
        pairs = pairwise(hours)
        return {a for a, b in pairs if self.frames[a] and self.frames[b] and self.is_covered(a)}


def hour_of(time):
    return round((time - START) / np.timedelta64(1, "h"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["out.nc", "out/"])
@pytest.mark.parametrize("seed", range(HISTORIES))
def test_no_history_loses_a_finished_pair(seed, name, tmp_path, monkeypatch):
    random, out = np.random.default_rng(seed), f"{tmp_path}/{name}"
    options = {"before": seed % 2, "reuse_model": seed % 4 == 3, "method": "map", "threads": 1}
    feed, held = Feed(tmp_path, random, options["before"]), {}
    for hour in range(3):
        feed.write(hour)
    feed.issue("air0.nc")
    for _ in range(RUNS):
        prune, outcomes = random.random() < 0.1, []

        def run(prune=prune, outcomes=outcomes):
            profile = [tmp_path / own for own in sorted(feed.airs)]
            with suppress(fc.InputError):  # nothing can be done
                paths = [*map(feed.path, sorted(feed.frames))]
                outcomes += fc.run_batch(paths, out, profile=profile, prune=prune, **options)

        is_killed = random.random() < 0.3
        run_until_killed(run, random.integers(12) if is_killed else np.inf, monkeypatch)
        if not outcomes:
            gc.collect()  # the traceback held the files
        now = {hour_of(a): (hour_of(b), own) for (a, _), (b, own) in finished(out).items()}
        for first, (second, values) in held.items():
            if prune and not {first, second} <= feed.frames.keys():
                continue
            assert first in now
            is_relearned = options["reuse_model"] and feed.cause
            assert now[first] == (second, values) or {first, second} & feed.cause or is_relearned
        if not is_killed:
            assert feed.possible() <= now.keys()
            assert not outcomes or sum(own.status == "done" for own in outcomes) == len(now)
            # What could not be redone in this run still may be in a later one.
            waiting = {own.name[11:13] for own in outcomes if own.kept or own.status != "done"}
            late = {hour for hour in range(FRAMES) if f"{(12 + hour) % 24:02d}" in waiting}
            feed.cause = {h for h in feed.cause if h in late or h - 1 in late or not outcomes}
        held = now
        for _ in range(random.integers(1, 5)):
            feed.step()
    assert len(held) > 0
