"""Putting the engine's findings back into the user's units and channels."""

from dataclasses import asdict

import numpy as np

from fastchill.geo.geometry import Geometry
from fastchill.inference.local_laplace import local_moments, paper_bound
from fastchill.inference.mode import Mode
from fastchill.model.energy import mean_motion_spread
from fastchill.model.observations import Units, mean_where_seen
from fastchill.model.parameters import Model
from fastchill.results.diagnostics import Diagnostics
from fastchill.results.result import Result
from fastchill.sampling.health import Digest
from fastchill.sampling.moments import mean_length, motion_covariance
from fastchill.settings import Settings
from fastchill.support.types import Array, Record

MEAN_OVER_SPREAD = np.sqrt(2 / np.pi)  # a Gaussian's mean absolute deviation


def moments_of(mode: Mode, digest: Digest, settings: Settings) -> tuple[Array, Array | None]:
    """The mean state, and its `Pool.covariance` if the method gives one."""
    mean, pool = mode.energy.scene.crop(mode.state), digest.pool
    if not digest.histories:
        return mean, local_moments(mode) if settings.method == "local-laplace" else None
    return mean + settings.spread_factor * pool.mean, pool.covariance() * pool.predictive_factor()


def fields(
    first: Array, second: Array, units: Units, mode: Mode, mean: Array, moments: Array | None
) -> Record:
    """A `Result`'s arrays, from the ``mean`` state and its `Pool.covariance`, if there is one."""
    scene = mode.energy.scene
    image, image_error = _untracked(second)
    image[units.usable] = units.restore(mean[2:])[units.usable]
    warped, _ = scene.splines.warp(mode.state[2:], mode.state)
    arrays = {
        "displacement": mean[:2].copy(),
        "image": image,
        "residual": first - units.restore(warped),
        "seen_first": ~np.isnan(first),
        "seen_second": ~np.isnan(second),
        "tracked": scene.seen_in_both(mean[:2]).any(axis=0),
    }
    if moments is None:
        return {**arrays, "covariance": None, "expected_error": None, "image_error": None}
    covariance = motion_covariance(moments)
    spread = units.spread[units.usable, None, None]
    image_error[units.usable] = MEAN_OVER_SPREAD * spread * np.sqrt(moments[2:-1])
    errors = {"covariance": covariance, "expected_error": mean_length(covariance)}
    return {**arrays, **errors, "image_error": image_error}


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
        tracked=np.zeros((height, width), bool),
        model=model,
        diagnostics=Diagnostics(False, (problem,), dropped_channels=tuple(range(len(first)))),
    )


def placed(found: Record, geometry: Geometry, settings: Settings) -> Result:
    """The result, with no motion where there is no Earth."""
    if settings.method == "local-laplace":
        found["expected_error"] = paper_bound(found["covariance"])
    for name in ("displacement", "covariance", "expected_error", "image", "image_error"):
        if found[name] is not None:
            found[name][..., geometry.off_earth] = np.nan
    return Result(**found, geometry=geometry, settings=asdict(settings))
