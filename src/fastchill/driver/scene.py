"""A scene in memory: whole, or region by region if it is large and may have layers."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np

from fastchill.driver.job import Job
from fastchill.driver.region import Coarse, Region, Survey, block_side
from fastchill.geo.geometry import Geometry
from fastchill.inference.choice import Request
from fastchill.inference.solver import SeveralLayers
from fastchill.kernels.policy import granted
from fastchill.regions.cutting import SIDE, Layout, within
from fastchill.results.checkpoint import index_of_regions, region_path
from fastchill.results.regional import Piece, joined_result
from fastchill.results.result import Result
from fastchill.storage.checkpoint_format import CheckpointFile
from fastchill.support.progress import Progress
from fastchill.support.types import Array, Frames


def estimated(
    job: Job, frames: Frames, geometry: Geometry, guess: Array | None, hint: Array | None = None
) -> Result:
    """As `Job.run`. Layers are chosen region by region, as they differ from place to place."""
    model, settings = job.model_for(geometry), job.settings_for(geometry)
    layout = Layout.of(geometry.grid.shape, SIDE, model.boundary != "open")
    wanted = Request(model, settings, len(frames) > 2).layers()
    is_stored = job.checkpoint is not None and os.path.exists(job.checkpoint)
    was_whole = (
        job.checkpoint and is_stored and "regions" not in CheckpointFile.open(job.checkpoint).run
    )
    if len(layout.cores) == 1 or wanted == 1 or was_whole:
        return job.run(frames[0], frames[1], geometry, guess, hint, frames)
    if wanted == "auto" and len(frames) == 2 and not is_stored:
        # A pair often shows one layer, which is fitted fastest whole. A run marks no-data in place.
        with suppress(SeveralLayers):
            return job.run(
                frames[0].copy(), frames[1].copy(), geometry, guess, hint, None, layout.cores
            )
    return _in_regions(job, layout, frames, geometry, guess)


def _in_regions(
    job: Job, layout: Layout, frames: Frames, geometry: Geometry, guess: Array | None
) -> Result:
    halt = threading.Event()

    def fitted(region: Region) -> Piece:
        at = layout.indices(window := region.window)
        path = job.checkpoint and region_path(job.checkpoint, region.number)
        own = replace(region.job(job), threads=1, progress=False, checkpoint=path, halt=halt)
        part, place = {t: stack[:, *at].copy() for t, stack in frames.items()}, geometry._part(at)
        if region.shows:
            prior = None if guess is None else guess[:, *at]
            found = own.run(part[0], part[1], place, prior, region.hint, part)
        else:
            found = region.filled(own, part, place)
        bar.advance(1)
        return Piece.of(found, within(region.kept, window))

    with job.store(frames, geometry, guess) as store, closing(Progress(job.progress)) as bar:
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
            store.begin(*index_of_regions(layout, SIDE, windows))
        bar.count(len(regions), "estimating", "region")
        pool = ThreadPoolExecutor(granted(job.threads), "fastchill-region")
        try:
            pieces = list(pool.map(fitted, regions))
        finally:
            halt.set()
            pool.shutdown(cancel_futures=True)
    return joined_result(layout, pieces, geometry, job.model_for(geometry).boundary, job.threads)
