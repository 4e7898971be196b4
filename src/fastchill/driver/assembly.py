"""Putting the engine's findings back into the user's units and channels."""

from dataclasses import asdict, dataclass, replace

import numpy as np

from fastchill.driver.heights import heights_of
from fastchill.driver.preparation import Prepared
from fastchill.geo.geometry import Geometry
from fastchill.inference.image import ImageGivenMotion
from fastchill.inference.local_laplace import local_moments, paper_bound
from fastchill.inference.modes import FullMode, Mode
from fastchill.model.energy import mean_motion_spread
from fastchill.model.observations import Units, mean_where_seen
from fastchill.model.parameters import Model
from fastchill.references.profile import Profile
from fastchill.results.diagnostics import Diagnostics
from fastchill.results.quality import quality_flag, speed_notes
from fastchill.results.quality_index import quality_index
from fastchill.results.result import Result
from fastchill.results.slip import slip_of
from fastchill.sampling.health import Digest
from fastchill.sampling.moments import mean_length
from fastchill.settings import Settings
from fastchill.support.types import Array, Record

MEAN_OVER_SPREAD = np.sqrt(2 / np.pi)  # a Gaussian's mean absolute deviation


def moments_of(mode: Mode, digest: Digest, settings: Settings) -> tuple[Array, Array | None]:
    """The mean draw, and the draws' `Pool.covariance` if the method gives one."""
    pool = digest.pool
    if digest.histories:
        return settings.spread_factor * pool.mean, pool.covariance() * pool.predictive_factor()
    if settings.method == "local-laplace" and isinstance(mode, FullMode):
        return pool.mean, local_moments(mode)
    return pool.mean, None


@dataclass(frozen=True)
class _Images:
    """The fields in the images' units. ``source`` gives `ImageGivenMotion.solved`, or holds it."""

    first: Array
    second: Array
    units: Units
    source: ImageGivenMotion | tuple[Array, Array, Array]
    off_earth: Array
    taken: Array | float

    def _part(self, index: int) -> Array:
        parts = self.source if isinstance(self.source, tuple) else self.source.solved
        return parts[index][: self.units.usable.sum()]

    def image(self) -> Array:
        out, usable = _untracked(self.second)[0], self.units.usable
        out[usable] = self.units.restore(self._part(0) + self.taken)[usable]
        return np.where(self.off_earth, np.nan, out)

    def error(self) -> Array:
        out, usable = _untracked(self.second)[1], self.units.usable
        spread = self.units.spread[usable, None, None]
        out[usable] = MEAN_OVER_SPREAD * spread * np.sqrt(self._part(1))
        return np.where(self.off_earth, np.nan, out)

    def residual(self) -> Array:
        return self.first - self.units.restore(self._part(2) + self.taken)


def fields(
    pair: Prepared, mode: Mode, mean: Array, moments: Array | None, off_earth: Array
) -> Record:
    """A `Result`'s arrays, from the ``mean`` draw and the draws' `Pool.covariance`, if any."""
    scene, canvas = pair.scene, mode.canvas
    assert scene is not None
    source: ImageGivenMotion | tuple[Array, Array, Array]
    if isinstance(mode, FullMode):
        variance = np.zeros(0) if moments is None else moments[2:-1]
        source = (
            mode.canvas.centre[2:] + mean[2:],
            variance,
            scene.splines.warp(mode.state[2:], mode.state)[0],
        )
    else:
        source = mode.canvas.image
    images = _Images(
        pair.first, pair.second, pair.units, source, off_earth, canvas.maps.get("taken", 0.0)
    )
    still = canvas.maps.get("background")
    displacement = canvas.motion + canvas.motion_change(mean)
    covariance = None if moments is None else canvas.covariance(moments)
    return {
        "displacement": displacement,
        "covariance": covariance,
        "expected_error": None if covariance is None else mean_length(covariance),
        "image": images.image,
        "image_error": None if moments is None else images.error,
        "residual": images.residual,
        "seen_first": ~np.isnan(pair.first),
        "seen_second": ~np.isnan(pair.second),
        "tracked": scene.seen_in_both(displacement).any(axis=0),
        "moving_share": canvas.maps.get("moving_share", np.full(scene.window, np.nan, np.float32)),
        "background": None if still is None else pair.units.restore(still),
        "adjacent_displacement": canvas.maps.get("adjacent"),
        **{name: canvas.maps.get(name) for name in ("mismatch", "information")},
    }


def _untracked(second: Array) -> tuple[Array, Array]:
    """The image and its error for channels that the engine does not see: gaps take the mean."""
    mean = mean_where_seen(second, np.nan)[:, None, None]
    deviation = mean_where_seen(np.abs(second - mean), np.nan)[:, None, None]
    return np.where(np.isnan(second), mean, second), np.isnan(second) * deviation


def blank_fields(
    first: Array, second: Array, guess: Array | None, model: Model, settings: Settings
) -> Record:
    """The findings when no channel shows a pattern: the prior's mean and its doubt."""
    _, height, width = first.shape
    image, image_error = _untracked(second)
    variance = np.full((height, width), mean_motion_spread((height, width)) ** 2)
    covariance = np.multiply.outer(np.eye(2), variance)
    has_errors = settings.method != "map"
    problem = "the images are blank, so they show no motion; it is set to "
    problem += f"{'zero' if guess is None else 'the first guess'}, with a large error"
    return dict(
        displacement=np.zeros((2, height, width)) if guess is None else guess,
        expected_error=mean_length(covariance) if has_errors else None,
        covariance=covariance if has_errors else None,
        image=image,
        image_error=image_error if has_errors else None,
        residual=first - image,
        seen_first=~np.isnan(first),
        seen_second=~np.isnan(second),
        moving_share=np.zeros((height, width), np.float32),
        tracked=np.zeros((height, width), bool),
        model=model,
        diagnostics=Diagnostics(False, (problem,), dropped_channels=tuple(range(len(first)))),
    )


def placed(
    found: Record, geometry: Geometry, settings: Settings, profile: Profile | None
) -> Result:
    """The result, with no motion where there is no Earth, and with what makes its motion a wind."""
    if settings.method == "local-laplace":
        found["expected_error"] = paper_bound(found["covariance"])
    for name in ("displacement", "covariance", "expected_error", "image", "image_error"):
        if isinstance(found[name], np.ndarray):
            found[name][..., geometry.off_earth] = np.nan
    mismatch, information = found.pop("mismatch", None), found.pop("information", None)
    found["brightness_temperature"] = geometry.temperature
    found["satellite_zenith_angle"] = geometry.zenith_angle()
    result = Result(**found, geometry=geometry, settings=asdict(settings))
    if profile:
        result = result._with(**heights_of(result, profile, information))
    notes = (*result.diagnostics.notes, *geometry.notes(), *speed_notes(result))
    return result._with(
        **slip_of(result),
        quality_index=quality_index(result),
        quality_flag=quality_flag(result, mismatch),
        diagnostics=replace(result.diagnostics, notes=notes),
    )
