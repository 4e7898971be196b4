"""Image pairs: checking them, and putting them in units of their own."""

from dataclasses import dataclass

import numpy as np

from fastchill.errors import InputError
from fastchill.kernels import moments, spikes
from fastchill.model.parameters import Parameters
from fastchill.model.statistics import MOST_VALUES, some_values
from fastchill.support.types import Array, Source

SMALLEST_SIDE = 8


def as_stacks(first: Source, second: Source) -> tuple[Array, Array]:
    """Two fresh float64 stacks ``(k, h, w)`` of one shape, NaN where missing."""
    a, b = as_stack(first, "first"), as_stack(second, "second")
    if a.shape != b.shape:
        raise InputError(
            f"The shapes differ: first is {np.shape(first)} and second is {np.shape(second)}. "
            "Put both on one grid, with the same channels."
        )
    return a, b


def as_stack(images: Source, name: str, may_be_empty: bool = False) -> Array:
    """One of `as_stacks`."""
    try:
        may_be_masked = isinstance(images, list | tuple) or np.ma.isMaskedArray(images)
        masked = np.ma.asanyarray(images if may_be_masked else np.asarray(images))
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} is not a rectangular numeric array: {error}") from None
    if masked.dtype.kind not in "biuf":
        raise InputError(f"{name} must be numeric (integer or float); its type is {masked.dtype}.")
    if masked.ndim not in (2, 3):
        raise InputError(f"{name} has shape {masked.shape}; give (h, w) or (channels, h, w).")
    if min(masked.shape[-2:]) < SMALLEST_SIDE:
        hint = " Channels go first: (channels, h, w)." if masked.ndim == 3 else ""
        raise InputError(
            f"{name}'s grid of {masked.shape[-2]} x {masked.shape[-1]} pixels is too small; "
            f"it must be at least {SMALLEST_SIDE} x {SMALLEST_SIDE}.{hint}"
        )
    stack = np.array(masked.data, dtype=np.float64, order="C")
    stack[np.ma.getmaskarray(masked) | ~np.isfinite(stack)] = np.nan
    if not may_be_empty and np.isnan(stack).all():
        raise InputError(
            f"Nothing is seen in {name}: every value is missing (NaN, infinite or masked). "
            "Check its mask or fill value."
        )
    return stack.reshape(-1, *stack.shape[-2:])


@dataclass(frozen=True)
class Units:
    """How a pair maps to the engine's images, which have mean 0 and variance 1.

    ``offset`` and ``spread`` are per channel. ``usable`` marks the channels that show a pattern
    in both images; the engine sees only those.
    """

    offset: Array
    spread: Array
    usable: Array

    @classmethod
    def of(cls, first: Array, second: Array) -> "Units":
        """Measure a pair from `as_stacks`."""
        offset, spread = np.transpose([*map(moments.mean_and_spread, first, second)])
        return cls(offset.copy(), spread.copy(), varies(first) & varies(second))

    def standardise(self, stack: Array) -> Array:
        """The usable channels of ``stack``, in the engine's units."""
        offset, spread = self.offset[self.usable, None, None], self.spread[self.usable, None, None]
        # Rounding drops the last bits, where a change of units leaves its mark.
        return ((stack[self.usable] - offset) / spread).astype(np.float32)

    def restore(self, images: Array) -> Array:
        """The reverse of `standardise`. Dropped channels are NaN."""
        out = np.full((self.usable.size, *images.shape[1:]), np.nan)
        out[self.usable] = images[: self.usable.sum()]  # further pairs of a sequence follow
        return out * self.spread[:, None, None] + self.offset[:, None, None]

    @property
    def dropped(self) -> tuple[int, ...]:
        """The channels that are not usable."""
        return tuple(np.flatnonzero(~self.usable).tolist())

    def to_engine(self, parameters: Parameters) -> Parameters:
        """The usable channels' ``parameters``, in the engine's units."""
        return parameters.of_channels(self.usable).scaled(1 / self.spread[self.usable])

    def from_engine(self, parameters: Parameters) -> Parameters:
        """The reverse of `to_engine`. Dropped channels are left unset."""
        nearest = parameters.of_channels(np.cumsum(self.usable) - 1)
        return nearest.scaled(np.where(self.usable, self.spread, np.nan))


def varies(stack: Array) -> Array:
    """Which channels show a pattern."""
    highest, lowest = np.fmax.reduce(stack, axis=(1, 2)), np.fmin.reduce(stack, axis=(1, 2))
    return highest - lowest > 64 * np.finfo(float).eps * np.abs(highest)


def without_spikes(stack: Array) -> Array:
    """``stack`` with NaN at single pixels that no pattern explains, which spoil every scale."""
    out = np.pad(stack, ((0, 0), (1, 1), (1, 1)), constant_values=np.nan)
    found, step = np.empty(stack.shape[1:], bool), stack[0].size // MOST_VALUES | 1
    for image, padded in zip(stack, out, strict=True):
        some = some_values(image)
        if not (some := some[~np.isnan(some)]).size and not (some := image[~np.isnan(image)]).size:
            continue
        low, centre, high = np.percentile(some, [5, 50, 95])
        for _ in range(3):  # spikes side by side hide each other
            if (usual := _usual_spread(padded, step) or _usual_spread(padded, 1)) == 0:
                break
            spikes.find(padded, 1, (usual, centre, high - low), found, np.empty((0, 0)))
            if not found.any():
                break
            padded[1:-1, 1:-1][found] = np.nan
    return out[:, 1:-1, 1:-1]


def _usual_spread(padded: Array, step: int) -> float:
    """The median range of neighbours that differ, in rows ``step`` apart."""
    spread = np.empty(padded[1:-1:step, 1:-1].shape)
    spikes.find(padded, step, (0.0, 0.0, 0.0), np.empty(spread.shape, bool), spread)
    return float(np.median(varied)) if (varied := spread[spread > 0]).size else 0.0
