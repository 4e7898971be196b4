"""An image pair laid out on the periodic grid that the engine works on."""

import numpy as np

from fastchill.model.fourier import Plans, fast_size
from fastchill.model.observations import mean_where_seen, pixel_contrast
from fastchill.model.spline import Splines
from fastchill.model.timeline import Timeline
from fastchill.support.types import Array


def grid_for(window: tuple[int, int], boundary: str, speed: float = np.inf) -> tuple[int, int]:
    """The grid whose top-left corner holds the images.

    An open scene gets a margin of missing pixels, wider than the largest supported motion, so
    that opposite edges never meet. The prior still ties them a little. That shows where a fast
    motion leaves a strip unseen, so the margin grows with the rms ``speed`` in pixels.
    """
    if boundary == "periodic":
        return window
    slack = int(np.clip(6 * speed, 32, 64))
    height, width = (fast_size(n + max(n // 6 + 8, min(n // 2, slack))) for n in window)
    return height, window[1] if boundary == "periodic-x" else width


class Scene:
    """All that a posterior needs which does not change with the parameters.

    ``first`` and ``second`` ``(k, h, w)`` are 0 where ``seen_first`` and ``seen_second`` are
    false. States have ``shape``, ``(2 + k, H, W)``. ``guess`` ``(2, h, w)`` is the prior's mean
    motion, if it is not zero.
    """

    def __init__(
        self,
        first: Array,
        second: Array,
        boundary: str,
        guess: Array | None = None,
        timeline: Timeline | None = None,
    ) -> None:
        self.timeline = timeline or Timeline()
        self.own = self.timeline.channels(len(first))[0]  # the channels of the estimated pair
        self.channels, height, width = first.shape
        self.window = (height, width)
        self.seen_first, self.seen_second = ~np.isnan(first), ~np.isnan(second)
        self.first, self.second = np.nan_to_num(first), np.nan_to_num(second)
        both = np.concatenate([first, second], axis=1)
        self.mean = mean_where_seen(both)
        self.spread = np.sqrt(mean_where_seen((both - self.mean[:, None, None]) ** 2))
        self.contrast = pixel_contrast(first, second)
        self.guess = guess
        self.unlit = self.first.copy()  # ``first`` before any change of brightness is taken out
        self.lay_out(grid_for(self.window, boundary))

    def lay_out(self, grid: tuple[int, int]) -> None:
        """Move to another ``grid``, before any energy is built on this scene."""
        self.grid, self.shape = grid, (2 + self.channels, *grid)
        self.plans = Plans(self.shape)
        self.splines = Splines(self.channels, self.window, grid)
        if self.guess is not None:
            self.guess = self.embed(self.crop(self.guess))

    def with_gaps(self) -> tuple[Array, Array]:
        """Both stacks, NaN where unseen."""
        first = np.where(self.seen_first, self.first, np.nan)
        return first, np.where(self.seen_second, self.second, np.nan)

    def departure(self, motion: Array) -> Array:
        """``motion`` ``(2, H, W)`` less the guess: what the prior is about."""
        return motion if self.guess is None else motion - self.guess

    def crop(self, fields: Array) -> Array:
        """The part of ``fields`` that lies under the images, as a view."""
        return fields[..., : self.window[0], : self.window[1]]

    def embed(self, fields: Array, fill: float = 0.0) -> Array:
        """``fields`` ``(..., h, w)`` on the whole grid."""
        out = np.full((*fields.shape[:-2], *self.grid), fill, dtype=fields.dtype)
        self.crop(out)[...] = fields
        return out

    def lands_on(self, mask: Array, displacement: Array) -> Array:
        """``mask`` ``(..., h, w)`` at the pixel nearest to ``p + d(p)``; false in the margin."""
        shift = np.nan_to_num(self.crop(displacement), posinf=0.0, neginf=0.0)
        rows, columns = (
            landing - size * np.floor(landing / size)  # several times faster than ``%``
            for landing, size in (
                (np.rint(np.arange(self.window[0])[:, None] + shift[1]), self.grid[0]),
                (np.rint(np.arange(self.window[1]) + shift[0]), self.grid[1]),
            )
        )
        flat = self.embed(mask).reshape(*mask.shape[:-2], -1)
        return flat.take((rows * self.grid[1] + columns).astype(np.intp), axis=-1, mode="clip")

    def seen_in_both(self, displacement: Array) -> Array:
        """The values of ``first``, ``(k, h, w)``, that are seen and land on a seen value."""
        return self.seen_first & self.lands_on(self.seen_second, displacement)
