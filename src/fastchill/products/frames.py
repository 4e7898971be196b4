"""Nowcasts, and frames between a result's two, with their errors."""

import datetime
from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import ndimage

from fastchill.errors import InputError
from fastchill.geo import cf
from fastchill.geo.geometry import Geometry, applied, seconds_in
from fastchill.model.statistics import around
from fastchill.products.advection import Advection
from fastchill.products.draws import Blocks, ErrorFields, Noise
from fastchill.products.vectors import Vectors
from fastchill.storage.layer_format import layers_in
from fastchill.storage.result_format import geometry_of
from fastchill.support.checks import real_number
from fastchill.support.limits import memory_limit
from fastchill.support.types import Array, Interval

# Growth and decay, as measured on real GOES sequences: the error as a power of the lead, in units
# of the pair's own change; and the pixels over which it is correlated.
GROWTH, CHANGE_LENGTH = 0.75, 4.0
SMOOTH = 1.5  # pixels: the Gaussian that keeps a member from looking grainy
LENDERS = 2  # the other channels whose motions each may borrow
LONGEST_LEAD = 100.0  # intervals


def times_after(
    geometry: Geometry, lead: Interval | Sequence[Interval], steps: ArrayLike | None
) -> list[float]:
    """In intervals since the first image, from leads after the second; or else from ``steps``."""
    if lead is None:
        ahead = [*np.array(steps, object).flat]
    elif geometry.interval is None:
        raise InputError("The images' interval is unknown; give the lead in steps (--steps).")
    else:
        each = (
            lead
            if isinstance(lead, Sequence | np.ndarray) and not isinstance(lead, str)
            else [lead]
        )
        ahead = [seconds_in(own) / geometry.interval for own in each]
    name = "The lead, in intervals of the pair,"
    return [1 + real_number(name, own, 0.0, LONGEST_LEAD, above=True) for own in ahead or [None]]


def times_between(at: ArrayLike) -> list[float]:
    """The same, from shares of the way between the images."""
    return [real_number("at", own, 0.0, 1.0) for own in [*np.array(at, object).flat] or [None]]


def _everywhere(motion: Array) -> Array:
    """A layer's motion, carried on to where it has none."""
    if (is_lacking := np.isnan(motion).any(axis=0)).any():
        motion = motion[:, *ndimage.distance_transform_edt(is_lacking, None, False, True)]
    return np.nan_to_num(motion).astype(np.float32)


class _MotionErrors:
    """Draws of a layer's, in pixels. Its height does not move a cloud, and so has no share."""

    def __init__(self, vectors: Vectors) -> None:
        self._fields = ErrorFields(
            vectors, Blocks(vectors.usable.shape), np.isfinite(vectors.speed)
        )
        self._to_pixels = None
        if vectors.geometry.wind_names:
            units = np.multiply.outer(np.eye(2), np.ones(vectors.usable.shape))
            self._to_pixels = np.stack([*map(vectors.geometry.per_interval, units)], axis=1)

    def drawn(self, generator: np.random.Generator) -> Array:
        error = np.sum([*self._fields.drawn(generator, less="height").values()], axis=0)
        error = error if self._to_pixels is None else applied(self._to_pixels, error)
        return around(np.nan_to_num(error), SMOOTH)


def _pairs_in(dataset: xr.Dataset, planes: int) -> Array:
    """``(k, 2, h, w)``: each channel's two images, if so many ``planes`` of each fit in memory."""
    if not {"first_image", "image"} <= dataset.keys() or dataset.first_image.isnull().all():
        raise InputError(
            "This result lacks first_image or image, as one from an earlier release does. Run its "
            "pair again."
        )
    if (needed := 16 * planes * dataset.image.size) > memory_limit():
        raise InputError(
            f"These frames would need {needed / 1e9:,.0f} GB of memory. Ask for fewer times or "
            "members."
        )
    both = (dataset.first_image, dataset.seen_first), (dataset.image, dataset.seen_second)
    return np.stack([np.where(seen, image, np.nan) for image, seen in both], axis=1)


def _between(pairs: Array, motions: list[Array], time: float) -> Array:
    """``(2, k, h, w)``: the fields of each channel's `Carried`."""
    each = [Advection(pair, motions, time) for pair in pairs]
    lenders = ((each[n + 1 :] + each[:n])[:LENDERS] for n in range(len(each)))
    borrowed = ([motion for other in own for motion in other.searched] for own in lenders)
    return np.stack([*map(Advection.between, each, borrowed)], axis=1)


def frames(dataset: xr.Dataset, times: Sequence[float], members: int, seed: int) -> xr.Dataset:
    """At ``times`` in intervals since the first image: all within the pair, or all after it."""
    pairs = _pairs_in(dataset, len(times) * (members + 2))
    layers = [Vectors(own) for own in layers_in(dataset)]
    motions, shape = [_everywhere(own.displacement) for own in layers], pairs.shape[2:]
    errors = [_MotionErrors(own) for own in layers] if members else []
    last = [Advection(pair, motions, 1.0) for pair in pairs] if max(times) > 1 else []

    def after(time: float, errors: Sequence[Array] = ()) -> Array:
        return np.stack([own.after(time - 1, errors) for own in last], axis=1)

    out = np.empty((members + 2, len(times), len(pairs), *shape))
    for index, time in enumerate(times):
        image, change = after(time) if last else _between(pairs, motions, time)
        # Change is a random walk, which between two images is tied down at both ends.
        size = (time - 1) ** GROWTH if last else np.sqrt(time * (1 - time))
        out[:2, index] = image, size * change
    limits = [end.reduce(pairs, axis=(1, 2, 3))[:, None, None] for end in (np.fmin, np.fmax)]
    noise = Noise(shape, (CHANGE_LENGTH,) * 2) if members else None
    for member in range(members):
        assert noise
        generator = np.random.default_rng([seed, member])
        drawn = [layer.drawn(generator) for layer in errors] if last else []
        growth = around(noise.drawn(generator)[0], SMOOTH)
        growth /= np.sqrt(np.mean(growth**2))
        for index, time in enumerate(times):
            image, change = after(time, drawn) if last else out[:2, index]
            # The rest of a nowcast's error is the motion's.
            walk = np.sqrt(time - 1) if last else 1.0
            out[2 + member, index] = np.clip(image + walk * change * growth, *limits)
    return _dataset(dataset, geometry_of(dataset), times, out)


def _dataset(
    source: xr.Dataset, geometry: Geometry, times: Sequence[float], planes: Array
) -> xr.Dataset:
    dims, units = ("time", *source.image.dims), {"units": source.image.attrs.get("units", "1")}
    planes[..., geometry.off_earth] = np.nan
    variables = {
        "image": xr.Variable(
            dims, planes[0], {"long_name": "image, moved layer by layer", **units}
        ),
        "image_error": xr.Variable(dims, planes[1], {"long_name": "rms error of image", **units}),
    }
    if len(planes) > 2:
        about = {"long_name": "images that are as likely, by the errors", **units}
        variables["ensemble"] = xr.Variable(("member", *dims), planes[2:], about)
    attrs = {"Conventions": "CF-1.8", "title": "Images moved along the layers' motions"}
    attrs |= {key: source.attrs[key] for key in ("source", "history") if key in source.attrs}
    found = cf.dataset(variables, geometry.grid, None, attrs)
    found.coords["intervals"] = (
        "time",
        [*times],
        {"long_name": "intervals since the first image", "units": "1"},
    )
    if geometry.times and geometry.interval:
        start = geometry.times[0]
        lags = [datetime.timedelta(seconds=(time - 1) * geometry.interval) for time in times]
        end = geometry.times[1]
        dates = [
            end + (np.timedelta64(lag) if isinstance(start, np.datetime64) else lag) for lag in lags
        ]
        found.coords["time"] = cf.time_variable(("time",), dates, standard_name="time")
    return found
