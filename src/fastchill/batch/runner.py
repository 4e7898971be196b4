"""Running every pair of a series, or one pair in tiles, and doing only what is missing."""

import hashlib
import json
import os
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing, contextmanager
from dataclasses import asdict, dataclass, replace
from functools import partial
from secrets import token_hex
from typing import Any

import numpy as np
import xarray as xr

from fastchill.batch import output, tiles
from fastchill.batch.cluster import RECOUNT, InProcess, executor
from fastchill.batch.frames import (
    AtHand,
    Images,
    Watch,
    around_pair,
    close_inputs,
    for_workers,
    paths_of,
)
from fastchill.batch.parts import Parts
from fastchill.batch.scene import SceneRun
from fastchill.batch.tasks import Pair, Reading
from fastchill.driver.job import Job
from fastchill.errors import ClusterError, FastchillWarning, InputError
from fastchill.geo import cf
from fastchill.geo.geometry import Geometry
from fastchill.geo.grids import bare_grid
from fastchill.inference.choice import Request
from fastchill.model.parameters import Model, Parameters
from fastchill.readers import selection
from fastchill.readers.discovery import is_path
from fastchill.readers.pairs import Reader
from fastchill.readers.satellites import scans
from fastchill.readers.series import Series
from fastchill.references.calibration import Calibration, as_calibration
from fastchill.references.motion import warn_of_own_guess
from fastchill.results.diagnostics import Diagnostics
from fastchill.settings import Settings
from fastchill.storage.files import check_writable
from fastchill.storage.layer_format import COUNT
from fastchill.storage.result_format import FORMAT
from fastchill.support.checks import whole_number
from fastchill.support.limits import check_fits
from fastchill.support.progress import Progress
from fastchill.support.types import PathLike, Record, Selection, Source

MOST_PAIRS = 1024  # under way at once
FILES = ("mask", "first_guess", "calibration", "profile")
READING = ("var", "crop", "mask", "interval", "pixel_size", "first_guess")


@dataclass(frozen=True)
class Outcome:
    """What became of one pair.

    Attributes:
        name: Its times and level, for people.
        status: ``"done"``; ``"blank"`` if an image shows nothing; or ``"failed"``.
        message: Why it is missing, or what needs attention; empty if all is well.
        computed: Whether this call worked on it.
    """

    name: str
    status: str
    message: str = ""
    computed: bool = False


@dataclass(frozen=True)
class _Found:
    outcome: Outcome
    key: str = ""
    attrs: Record | None = None


def run_batch(
    inputs: Source, output: PathLike, *, reuse_model: bool = False, **options: Any
) -> list[Outcome]:
    """Estimate every consecutive pair on every chosen level, into one netCDF file.

    Calling it again does only what is missing. A pair that cannot be done is marked missing.

    Args:
        inputs: A file, Dataset or DataArray, or a list of them.
        output: The file to write. Until it is whole, work is kept in ``OUTPUT.parts``.
        reuse_model: Learn from each level's first pair, and use that model for the others.
        options: ``var``, ``select``, ``crop``, ``mask`` and ``reader`` as for `read`; a list in
            ``select``, or ``"all"``, does each level in turn. ``before`` and ``after``: also use up
            to that many frames on that side of each pair. ``tile``: work in overlapping tiles of
            about this side. ``workers``: on a local Dask cluster. ``scheduler``: on the Dask
            cluster at this address. And those of `estimate`, but for checkpoints.

    Returns:
        Each pair's `Outcome`, by time and then by level.
    """
    sources = inputs if isinstance(inputs, list | tuple) else [inputs]
    check_writable(output, paths_of([*sources, *map(options.get, FILES)]))
    outcomes = Batch(sources, **options).every(output, reuse_model)
    close_inputs()
    if notes := [f"{outcome.name}: {outcome.message}" for outcome in outcomes if outcome.message]:
        warnings.warn("\n".join(notes), FastchillWarning, stacklevel=2)
    return outcomes


class Batch:
    """Inputs and options, checked. `run_batch` documents them."""

    def __init__(
        self,
        inputs: Sequence[Source],
        *,
        select: Selection | None = None,
        reader: str | None = None,
        before: int = 0,
        after: int = 0,
        tile: int | None = None,
        workers: int | None = None,
        scheduler: str | None = None,
        model: Model | None = None,
        threads: int | None = None,
        calibration: Calibration | PathLike | None = None,
        progress: bool | None = None,
        profile: Source = None,
        **settings: Any,
    ) -> None:
        self._tile = None if tile is None else whole_number("tile", tile, tiles.SMALLEST_TILE)
        self._around = whole_number("before", before, 0), whole_number("after", after, 0)
        self._cluster, self._progress = (workers, scheduler), progress
        var, crop, mask, interval, size, guess = (settings.pop(name, None) for name in READING)
        self._reading, checked = (
            Reading(interval, size, _absolute(guess)),
            Settings.checked(**settings),
        )
        warn_of_own_guess(guess, checked.method)
        sources = [_absolute(source) for source in scans(inputs, reader, var)]
        self._watch, self._token = Watch(sources), token_hex()
        series = Series(sources, tolerant=True)
        lead = series.fields[series.names([var] if isinstance(var, str) else var, select)[0]][
            0
        ].data
        self._selections = selection.in_turn(lead, select or {})
        self.readers = [Reader(series, var, one, crop, mask) for one in self._selections]
        self._shape = self.readers[0].shape
        sides = (
            min(n, (self._tile or n) + 2 * (tiles.BLEND + tiles.CONTEXT)) for n in self._shape[1:]
        )
        check_fits(self._shape[0] * min(before + after + 1, len(self.readers[0].frames)), *sides)
        self._cores = tiles.cores(self._shape[1:], self._tile)
        self._grid = bare_grid(self.readers[0].template())
        self._job = Job(checked, None, threads, profile=_absolute(profile))
        self._calibration = as_calibration(calibration)
        self.use_model(model)

    def use_model(self, model: Model | None) -> None:
        """Set the model. Tiles have edges, so in tiles it is open, and they wrap in its place."""
        job = replace(self._job, model=model, calibration=self._calibration)
        model = job.model or Model.recommended(boundary=Geometry(self._grid).boundary)
        Parameters.of(model, self._shape[0])
        Request(model, job.settings, any(self._around)).layers()
        wraps = model.boundary == "periodic-x" and len(self._cores) > 1
        self._extent = tiles.Extent(*self._shape[1:], wraps)
        self._job = replace(
            job, model=replace(model, boundary="open") if len(self._cores) > 1 else model
        )

    @contextmanager
    def _working(self, path: PathLike, pairs: int) -> Iterator[None]:
        with ExitStack() as stack:
            self._parts = stack.enter_context(Parts(path))
            stack.callback(self._parts.clear, everything=False)
            self._executor: InProcess = stack.enter_context(executor(*self._cluster))
            stack.callback(self._executor.everywhere, close_inputs)
            self._bar = stack.enter_context(closing(Progress(self._progress)))
            self._bar.count(
                pairs * len(self._cores), "estimating", "tile" if self._tile else "pair"
            )
            yield
            self._parts.clear()

    def one(self, indices: tuple[int, int], path: PathLike) -> Diagnostics:
        """Write one pair as an ordinary result."""
        with self._working(path, 1):
            found = self._pair(0, indices, None)
            if found.attrs is None:
                raise InputError(found.outcome.message)
            times = tuple(self.readers[0].frames[index].time for index in indices)
            is_dated = not isinstance(times[0], np.timedelta64 | None)
            self._write(
                path,
                cf.dataset(
                    {},
                    self._grid,
                    times if is_dated else None,
                    found.attrs | {COUNT: np.int32(found.attrs[COUNT])},
                ),
                [found],
                (),
            )
        return Diagnostics.from_record(json.loads(found.attrs["diagnostics"]))

    def every(self, path: PathLike, reuse_model: bool) -> list[Outcome]:
        """Write every consecutive pair."""
        frames = self.readers[0].frames
        places = list(np.ndindex(len(frames) - 1, len(self.readers)))
        found: dict[tuple[int, ...], _Found] = {}
        models: dict[int, Model] = {}
        with self._working(path, len(places)):
            for time, level in places if reuse_model else ():
                if level not in models:
                    found[time, level] = first = self._pair(level, (time, time + 1), None)
                    if first.attrs:
                        models[level] = Model(**json.loads(first.attrs["model"]))
            rest = [place for place in places if place not in found]

            def run(place: tuple[int, ...]) -> _Found:
                return self._pair(place[1], (place[0], place[0] + 1), models.get(place[1]))

            found |= zip(rest, self._side_by_side(run, rest), strict=True)
            pairs = [found[place] for place in places]
            if not (example := next((pair.attrs for pair in pairs if pair.attrs), None)):
                raise InputError(f"No pair could be done. The first: {pairs[0].outcome.message}")
            records = [
                {
                    "key": p.key,
                    "message": p.outcome.message,
                    "attrs": {k: p.attrs[k] for k in output.OWN_ATTRIBUTES} if p.attrs else {},
                }
                for p in pairs
            ]
            statuses, times = [p.outcome.status for p in pairs], [frame.time for frame in frames]
            frame = output.batch_frame(
                self._grid, times, self._levels(), statuses, records, example
            )
            self._write(path, frame, pairs, frame.status.dims)
        return [pair.outcome for pair in pairs]

    def _side_by_side(
        self, run: Callable[[tuple[int, ...]], _Found], places: list[tuple[int, ...]]
    ) -> list[_Found]:
        """Keep enough pairs under way to fill the cluster. Their threads only wait for it."""
        if self._executor.is_here:
            return list(map(run, places))
        pool, futures, running = ThreadPoolExecutor(MOST_PAIRS), [], set[Future[_Found]]()
        try:
            for place in places:
                # The cluster may grow or shrink at any time.
                while len(running) > -(-self._executor.slots // len(self._cores)):
                    done, running = wait(running, RECOUNT, FIRST_COMPLETED)
                    for future in done:
                        future.result()  # stop at the first error
                futures.append(pool.submit(run, place))
                running.add(futures[-1])
            return [future.result() for future in futures]
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _levels(self) -> xr.DataArray | None:
        levels = [Geometry(bare_grid(reader.template())).level for reader in self.readers]
        if (lead := levels[0]) is None:
            return None
        values = np.array([np.asarray(level) for level in levels])
        return xr.DataArray(values, dims=[lead.name], name=lead.name, attrs=lead.attrs)

    def _pair(self, level: int, indices: tuple[int, int], model: Model | None) -> _Found:
        reader, select = self.readers[level], self._selections[level]
        frames = reader.frames
        moments = [
            f"frame {i}" if frames[i].time is None else str(frames[i].time)[:19] for i in indices
        ]
        name = " to ".join(moments) + "".join(f", {key} {value}" for key, value in select.items())
        job = replace(self._job, model=model or self._job.model)
        around = reader.around(indices, *self._around)
        check = partial(self._watch.check, [frames[i] for side in (indices, *around) for i in side])
        try:
            reader.check_grids([*indices, *around[0], *around[1]])
            check()
            pair = self._task(level, indices, around, job)
            scene = SceneRun(pair, self._shape[0], self._cores, self._executor)
            content = scene.survey()
            check()
            if content is None:
                self._bar.advance(len(self._cores))
                return _Found(Outcome(name, "blank", "an image is blank or wholly missing."))
            identity = [
                content,
                self._cores,
                job.settings,
                job.model,
                job.calibration,
                any(self._around),
            ]
            key = hashlib.sha256(repr(identity).encode()).hexdigest()[:32]
            if key in self._parts.earlier:
                self._bar.advance(len(self._cores))
                old, record = self._parts.earlier[key]
                return _Found(
                    Outcome(name, "done", record["message"]),
                    key,
                    old.attrs | record["attrs"] | {"format": FORMAT},
                )
            attrs, computed = scene.complete(self._parts, key, self._bar.advance, check)
        except ClusterError:
            raise
        except InputError as error:
            return _Found(Outcome(name, "failed", str(error)))
        each = [Diagnostics.from_record(json.loads(tile["diagnostics"])) for tile in attrs]
        overall = each[0] if len(each) == 1 else Diagnostics.of_tiles(each)
        outcome = Outcome(name, "done", "; ".join(overall.notes + overall.problems), computed)
        is_split = any(COUNT in tile for tile in attrs)
        # An empty tile knows of no adjacent pair.
        lead = next((own for own in attrs if json.loads(own["geometry"]).get("adjacent")), attrs[0])
        attrs[0]["geometry"] = lead["geometry"]
        count = self._parts.number_layers(key, self._cores, self._extent) if is_split else 0
        return _Found(
            outcome, key, attrs[0] | {"diagnostics": json.dumps(asdict(overall)), COUNT: count}
        )

    def _task(self, level: int, indices: Sequence[int], around: list[list[int]], job: Job) -> Pair:
        """All that a worker needs for one pair, and nothing of the others."""
        reader = self.readers[level]

        def images(index: int) -> Images:
            key = f"{self._token}-{level}-{index}"
            if self._executor.is_here:
                return AtHand(key, reader, index)
            return for_workers(key, reader, index, self._selections[level])

        times = [reader.frames[index].time for index in indices]
        reading = self._reading._replace(first_guess=around_pair(self._reading.first_guess, times))
        job = replace(job, profile=around_pair(job.profile, times))
        others = [[*map(images, side)] for side in around]
        return Pair([*map(images, indices)], others, self._extent, reading, job, any(self._around))

    def _write(
        self, path: PathLike, frame: xr.Dataset, pairs: Sequence[_Found], axes: Sequence[Hashable]
    ) -> None:
        self._bar.stage("writing")
        parts, shape = self._parts, self._extent
        key = next(pair.key for pair in pairs if pair.attrs)
        layers = max(pair.attrs[COUNT] for pair in pairs if pair.attrs)
        with ExitStack() as stack:
            example = (
                parts.earlier[key][0]
                if key in parts.earlier
                else stack.enter_context(parts.tile(key, 0))
            )
            target = stack.enter_context(
                output.open_for_filling(path, frame, self._grid, example, axes, parts.aside, layers)
            )
            stack.push(parts.old_output)  # closed first: Windows cannot replace an open file
            for place, pair in zip(np.ndindex(*(frame.sizes[a] for a in axes)), pairs, strict=True):
                for core in self._cores if pair.attrs else ():
                    for name, values in parts.on(
                        pair.key, core, self._cores, shape, layers
                    ).items():
                        target[name][(*place, ..., *core)] = values


def _absolute(source: Source) -> Source:
    """Workers may run in another folder."""
    return os.path.abspath(source) if is_path(source) and os.path.exists(source) else source
