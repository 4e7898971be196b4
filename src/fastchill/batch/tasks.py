"""The pieces of work that a worker does. Each reads only its own window of the input."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage

from fastchill.batch import tiles
from fastchill.batch.cluster import fair_threads
from fastchill.batch.frames import Images, image_of
from fastchill.batch.tiles import Extent
from fastchill.driver.assembly import Assembly
from fastchill.driver.inputs import add_further
from fastchill.driver.job import Job
from fastchill.driver.preparation import mark_nodata
from fastchill.geo.geometry import EARTH_WINDS, Geometry, bands_of
from fastchill.geo.grids import bare_grid
from fastchill.model.observations import Units
from fastchill.model.parameters import Model, Parameters
from fastchill.model.priors.motion import MotionPrior
from fastchill.model.terms.slip import pooled_law
from fastchill.references.motion import first_guess_on
from fastchill.references.profile import profile_on
from fastchill.results.checkpoint import fingerprint
from fastchill.results.diagnostics import Diagnostics
from fastchill.results.findings import Found
from fastchill.results.quality_index import quality_index
from fastchill.results.result import Result
from fastchill.settings import Settings
from fastchill.storage.netcdf import netcdf_bytes
from fastchill.support.types import (
    Array,
    Frames,
    Interval,
    PixelSize,
    Source,
    Window,
)

LEAST_SEEN = 16  # pixels in each image, below which a tile counts as empty
COARSE_CHAINS = 16


class Reading(NamedTuple):
    """The options that place a pair."""

    interval: Interval
    pixel_size: PixelSize
    first_guess: Source


class Survey(NamedTuple):
    """What a tile's core holds: its share seen in both images, and sums over blocks.

    ``key`` stands for all that is read there, and ``images`` for the two images alone.
    """

    key: str
    images: str
    seen: float
    varies: bool
    times: list[float]
    totals: Array
    counts: Array


class Coarse(NamedTuple):
    """The motion of the whole scene in blocks of ``factor`` pixels, in fine pixels."""

    factor: int
    displacement: Array
    covariance: Array | None
    extent: Extent

    def on(self, window: Window, values: Array) -> Array:
        """``values`` ``(..., blocks, blocks)`` at the pixels of ``window``."""
        points = (
            np.mgrid[window] % np.reshape(self.extent[:2], (2, 1, 1)) + 0.5
        ) / self.factor - 0.5
        planes = values.reshape(-1, *values.shape[-2:])
        fine = [ndimage.map_coordinates(p, points, order=1, mode="nearest") for p in planes]
        return np.reshape(fine, (*values.shape[:-2], *points.shape[1:]))


@dataclass(frozen=True)
class Pair:
    """Two ``frames`` of a scene, those ``around`` them, and the ``job`` to do."""

    frames: Sequence[Images]
    around: Sequence[Sequence[Images]]
    extent: Extent
    source: Reading
    job: Job
    in_sequence: bool  # whether other pairs of the batch may have frames around them

    def _job(self, **changes: Any) -> Job:
        return replace(self.job, threads=self.job.threads or fair_threads(), **changes)

    def _image(self, frame: Images, window: Window) -> xr.DataArray:
        return image_of(frame, window, self.extent.width)

    def _read(self, window: Window) -> tuple[Array, Array, Geometry, Array | None]:
        source, images = self.source, [self._image(frame, window) for frame in self.frames]
        geometry = Geometry.of(images[0], images[1], source.interval, source.pixel_size)
        first, second = (
            np.where(np.isfinite(image) & ~geometry.off_earth, image, np.nan) for image in images
        )
        guess = None
        if source.first_guess is not None and not geometry.off_earth.all():
            if geometry.wind_names == EARTH_WINDS and not isinstance(
                source.first_guess, np.ndarray
            ):
                guess = first_guess_on(source.first_guess, geometry)
            else:  # nothing but its shape says where it lies
                whole = Geometry(bare_grid(self.frames[0].template()))
                guess = first_guess_on(source.first_guess, whole)[:, window[0]]
                guess = guess[..., np.r_[window[1]] % self.extent.width].copy()
        return first, second, geometry, guess

    def _read_all(self, window: Window) -> tuple[Frames, Geometry, Array | None]:
        """As `_read`, with the frames before and after the pair."""
        first, second, geometry, guess = self._read(window)
        frames, image = {0.0: first, 1.0: second}, partial(self._image, window=window)
        before, after = ([*map(image, side)] for side in self.around)
        images = add_further(frames, [*map(image, self.frames)], before, after, may_repeat=True)
        for stack in frames.values():
            stack[:, geometry.off_earth] = np.nan
        return frames, geometry._with(bands=bands_of(images)), guess

    def survey(self, core: Window, factor: int) -> Survey:
        """Look at ``core``, in blocks of ``factor`` pixels that are aligned with the scene's."""
        others, geometry, guess = self._read_all(core)
        first, second = others[0], others[1]
        pair, seen = np.stack([first, second]), np.isfinite([first, second])
        frames = np.array([*others.values()])
        sums = [np.nan_to_num(frames), np.isfinite(frames).astype(float)]
        for axis, part in enumerate(core, 2):
            starts = np.unique(np.arange(part.start, part.stop) // factor, return_index=True)[1]
            sums = [np.add.reduceat(values, starts, axis) for values in sums]
        about: list[object] = [
            geometry.times,
            geometry.interval,
            geometry.pixel_size,
            geometry.channels,
        ]
        hashed = [pair, *geometry.grid.coords.values(), *([] if guess is None else [guess])]
        about += [(time, fingerprint(others[time])) for time in sorted(others.keys() - {0, 1})]
        if self.job.profile is not None:
            profile = profile_on(self.job.profile, geometry)
            hashed += [*profile[:3], *(profile.winds or ())]
            hashed += [] if profile.humidity is None else [profile.humidity]
            about += [band.wavelength for band in geometry.bands]
        prints = [fingerprint(np.asarray(a, float)) for a in hashed if a.dtype.kind in "iuf"]
        varies = (
            seen.any(axis=1).sum(axis=(1, 2)).min() >= LEAST_SEEN
            and Units.of(first, second).usable.any()
        )
        share = float(seen.all(axis=0).mean())
        return Survey(repr(about + prints), prints[0], share, bool(varies), [*others], *sums)

    def coarse(self, means: Frames, factor: int, with_errors: bool) -> Coarse:
        """Track the scene's block ``means``."""
        settings = Settings.checked(
            "laplace" if with_errors else "map", chains=COARSE_CHAINS, draws=1, layers=1
        )
        empty = xr.DataArray(means[0][0], dims=("y", "x"))
        job = self._job(
            settings=settings,
            model=Model.recommended(boundary="periodic-x" if self.extent.wraps else "open"),
            calibration=None,
            profile=None,
        )
        found = job.run(means[0], means[1], Geometry(empty), None, None, means)
        covariance = None if found.covariance is None else factor**2 * found.covariance
        return Coarse(factor, factor * found.displacement, covariance, self.extent)

    def _window(self, core: Window, coarse: Coarse | None) -> Window:
        if coarse is None:
            return core
        reach = np.abs(
            coarse.on(tiles.widened(core, tiles.BLEND, self.extent), coarse.displacement)
        ).max()
        longest = max(part.stop - part.start for part in core)
        return tiles.widened(
            core, tiles.BLEND + tiles.CONTEXT + int(min(reach, longest)), self.extent
        )

    def learned(self, core: Window, coarse: Coarse) -> Model:
        """The model that the tile around ``core`` would choose for itself."""
        window = self._window(core, coarse)
        job = self._job(
            settings=Settings.checked("map", map_evaluations=0, layers=1),
            calibration=None,
            profile=None,
        )
        frames, geometry, guess = self._read_all(window)
        hint = coarse.on(window, coarse.displacement)
        return job.run(frames[0], frames[1], geometry, guess, hint, frames).model

    def tile(self, index: int, core: Window, is_empty: bool, coarse: Coarse | None) -> bytes:
        """The netCDF file of the result on ``core`` and its blending margin."""
        kept = tiles.widened(core, tiles.BLEND, self.extent)
        window = kept if is_empty else self._window(core, coarse)
        frames, geometry, guess = self._read_all(window)
        job = self._job(settings=replace(self.job.settings, seed=self.job.settings.seed + index))
        hint = None if coarse is None else coarse.on(window, coarse.displacement)
        if is_empty and coarse:
            result = _filled(job, frames[0], frames[1], geometry, coarse, window)
        else:
            result = job.run(frames[0], frames[1], geometry, guess, hint, frames)
        if self.in_sequence and result.background is None:  # all pairs need the same variables
            result = _as_of_a_sequence(result)
        part = dict(zip(geometry.grid.dims, tiles.within(kept, window), strict=True))
        return bytes(netcdf_bytes(result.to_xarray().isel(part)))


def _as_of_a_sequence(found: Found) -> Found:
    """With the variables that further frames would add, as NaN."""
    found = found._with(
        background=np.full(found.seen_first.shape, np.nan),
        adjacent_displacement=np.full(found.displacement.shape, np.nan, np.float32),
        _layers=tuple(map(_as_of_a_sequence, found._layers)),
    )
    return found._with(quality_index=quality_index(found))


def _filled(
    job: Job, first: Array, second: Array, geometry: Geometry, coarse: Coarse, window: Window
) -> Result:
    """A tile that shows nothing takes the coarse motion, and its errors."""
    motion = coarse.on(window, coarse.displacement)
    model = job.model or Model.recommended()
    mark_nodata([first, second], model, job.settings.nodata, geometry._no_echo)
    geometry, profile = job.placed(geometry, {0.0: first, 1.0: second})
    covariance = None if coarse.covariance is None else coarse.on(window, coarse.covariance)
    assembly = Assembly(first, second, geometry, job.model or Model(), job.settings)
    found = assembly.blank(motion, covariance)
    channels = tuple(range(len(first)))
    fine = Diagnostics(True, (), map_converged=True, dropped_channels=channels)
    return job.finished(found._with(diagnostics=fine), profile)


def pooled(models: Sequence[Model], channels: int) -> Model:
    """One model for a scene, from those of some of its tiles."""
    parts, shared = [Parameters.of(m, channels) for m in models], Parameters.of(Model(), channels)
    for c in range(channels):
        if known := [part for part in parts if not np.isnan(part.image_scale[c])]:
            laws = [(part.image_scale[c], part.image_hurst[c]) for part in known]
            shared.image_scale[c], shared.image_hurst[c] = _pooled_power_law(laws, 1.0)
            shared.noise[c] = np.sqrt(np.mean([part.noise[c] ** 2 for part in known]))
            slips = np.array([part.slip_law[c] for part in known])
            shared.slip_law[c] = pooled_law(slips) if np.isfinite(slips).all() else np.nan
    laws = [(p.motion.scale, p.motion.hurst) for p in parts if not np.isnan(p.motion.scale)]
    scale, hurst = _pooled_power_law(laws, 0.25) if laws else (np.nan, np.nan)
    ratios = [part.motion.ratio for part in parts if not np.isnan(part.motion.ratio)]
    motion = MotionPrior(scale, hurst, np.exp(np.mean(np.log(ratios))) if ratios else np.nan)
    return shared._replace(layers=(motion,)).written_into(models[0])


def _pooled_power_law(
    laws: Sequence[tuple[float, float]], wavenumber: float
) -> tuple[float, float]:
    """Amplitudes are averaged at the ``wavenumber`` that decides them, as exponents may differ."""
    scale, hurst = np.transpose(laws)
    return np.sqrt(np.mean((scale * wavenumber ** (hurst.mean() - hurst)) ** 2)), hurst.mean()
