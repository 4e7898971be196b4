"""A scene in memory: whole, or region by region if it is large and may have layers."""

import os
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from fastchill.driver.job import Job
from fastchill.driver.region import Coarse, Region, Survey, block_side, pool_for
from fastchill.geo.geometry import Geometry
from fastchill.inference.choice import Request
from fastchill.inference.solver import SeveralLayers
from fastchill.kernels.policy import telling_of_compiling
from fastchill.regions.cutting import CORE, SIDE, Layout, within
from fastchill.results.checkpoint import index_of_regions, region_path
from fastchill.results.regional import Piece, joined_result
from fastchill.results.result import Result
from fastchill.storage.checkpoint_format import CheckpointFile
from fastchill.support.limits import check_fits
from fastchill.support.progress import Progress
from fastchill.support.types import Array, Frames


def may_have_layers(job: Job, geometry: Geometry) -> bool:
    """Whether they are looked for, in a pair or in a sequence alike."""
    return Request(job.model_for(geometry), job.settings_for(geometry), False).layers() != 1


def estimated(
    job: Job, frames: Frames, geometry: Geometry, guess: Array | None, hint: Array | None = None
) -> Result:
    """As `Job.run`. Layers are chosen region by region, as they differ from place to place."""
    shape = geometry.grid.shape
    layout = Layout.of(
        shape, CORE if max(shape) > SIDE else None, job.model_for(geometry).boundary != "open"
    )
    is_stored = job.checkpoint is not None and os.path.exists(job.checkpoint)
    was_whole = (
        job.checkpoint and is_stored and "regions" not in CheckpointFile.open(job.checkpoint).run
    )
    if len(layout.cores) == 1 or not may_have_layers(job, geometry) or was_whole:
        return job.run(frames[0], frames[1], geometry, guess, hint, frames)
    if job.settings.layers == "auto" and len(frames) == 2 and not is_stored:
        # A pair often shows one layer, which is fitted fastest whole. A run marks no-data in place.
        parts = Layout.of(shape, SIDE).cores
        with suppress(SeveralLayers):
            return job.run(frames[0].copy(), frames[1].copy(), geometry, guess, hint, None, parts)
    return _in_regions(job, layout, frames, geometry, guess)


def _in_regions(
    job: Job, layout: Layout, frames: Frames, geometry: Geometry, guess: Array | None
) -> Result:
    check_fits(channels := len(frames[0]) * (len(frames) - 1), *layout.shape, solver="regions")

    def arguments(region: Region) -> tuple[Any, ...]:
        at = layout.indices(region.window)
        path = job.checkpoint and region_path(job.checkpoint, region.number)
        own = replace(job, threads=1, progress=False, checkpoint=path)
        part = {time: stack[:, *at].copy() for time, stack in frames.items()}
        return own, region, part, geometry._part(at), None if guess is None else guess[:, *at]

    with (
        job.store(frames, geometry, guess) as store,
        closing(Progress(job.progress)) as bar,
        telling_of_compiling(bar.compiling),
        pool_for(job, layout, channels, __name__) as pool,
    ):
        bar.stage("the coarse motion")
        pairs = (np.array([frames[t][:, *core] for t in (0, 1)]) for core in layout.cores)
        surveys = [
            Survey.of(*own, block_side(layout)) for own in zip(pairs, layout.cores, strict=True)
        ]
        if not any(own.shows for own in surveys):
            return replace(job, checkpoint=None).run(frames[0], frames[1], geometry, guess)
        coarse = Coarse.of(job, layout, surveys)
        regions = [Region(coarse, number, own.shows) for number, own in enumerate(surveys)]
        if store:
            os.makedirs(region_path(store.path, 0).parent, exist_ok=True)
        if store and not store.saved:
            windows = [within(own.kept, own.window) if own.shows else None for own in regions]
            store.begin(*index_of_regions(layout, CORE, windows, geometry.pixel_axes()))
        bar.count(len(regions), "estimating", "region")
        found: dict[int, Piece] = {}
        for number, piece in pool.each(_piece, map(arguments, regions)):
            found[number] = piece
            bar.advance(1)
    pieces = [found[number] for number in range(len(regions))]
    return joined_result(layout, pieces, geometry, job.model_for(geometry).boundary, job.threads)


def _piece(
    job: Job, region: Region, frames: Frames, geometry: Geometry, guess: Array | None
) -> Piece:
    return Piece.of(region.fitted(job, frames, geometry, guess), within(region.kept, region.window))
