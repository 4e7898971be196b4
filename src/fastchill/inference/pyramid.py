"""Coarse copies of a pair, and a starting point on each."""

import numpy as np
from scipy import ndimage

from fastchill.model.scene import Scene
from fastchill.model.transfer import fill_gaps
from fastchill.support.types import Array

COARSEST_SIDE = 12
BLUR = 1.0  # pixels, before each halving


def pyramid(finest: Scene, boundary: str) -> list[Scene]:
    """The scene at each resolution, coarsest first."""
    scenes, (first, second) = [finest], finest.with_gaps()
    while min(first.shape[1:]) >= 2 * COARSEST_SIDE:
        first, second, guess = _halve(first, boundary), _halve(second, boundary), None
        if (finer := scenes[-1].guess) is not None:
            guess = resized_motion(scenes[-1].crop(finer), first.shape[1:])
        scenes.append(Scene(first, second, boundary, guess, finest.timeline))
    return scenes[::-1]


def resized_motion(motion: Array, shape: tuple[int, ...]) -> Array:
    """``motion`` ``(2, h, w)`` on the same ground with pixels of another size."""
    ratios = np.divide(shape, motion.shape[1:])
    return ratios[::-1, None, None] * ndimage.zoom(motion, (1, *ratios), order=1, mode="nearest")


def departure_of(hint: Array, scene: Scene) -> Array:
    """A finer motion's departure from the guess of ``scene``, on its whole grid."""
    departure = scene.departure(scene.embed(resized_motion(hint, scene.window)))
    return fill_gaps(departure, scene.embed(np.ones(scene.window, bool)))


def _halve(stack: Array, boundary: str) -> Array:
    """Average what is seen. A coarse pixel is seen if it has at least half the usual support."""
    mode = ["wrap" if w else "constant" for w in (boundary == "periodic", boundary != "open")]
    seen = ~np.isnan(stack)
    sizes = np.array(stack.shape[1:])
    coarse = (sizes + 1) // 2
    out = np.full((len(stack), *coarse), np.nan)
    for channel, plane in enumerate(out):
        total, support = (
            ndimage.affine_transform(
                ndimage.gaussian_filter(values, BLUR, mode=mode),
                np.diag(sizes / coarse),
                output_shape=tuple(coarse),
                order=1,
                mode="nearest",
            )
            for values in (np.nan_to_num(stack[channel]), seen[channel].astype(float))
        )
        usual = np.sum(support**2) / max(np.sum(support), 1e-12)
        np.divide(total, support, out=plane, where=support > max(0.6 * usual, 1e-6))
    return out


def best_shift(scene: Scene, is_relit: bool = False) -> Array:
    """The whole-pixel shift ``(dx, dy)`` from the guess that matches best, within a quarter.

    If the second image ``is_relit``, a gain and a sloping offset do not count against a match.
    """
    first, second = ((stack - scene.mean[:, None, None])[scene.own] for stack in scene.with_gaps())
    if scene.guess is not None:
        points = np.indices(scene.window) + scene.crop(scene.guess)[::-1]
        nearest = [ndimage.map_coordinates(c, points, order=0, cval=np.nan) for c in second]
        second = np.array(nearest)
    _, height, width = first.shape
    reach_y, reach_x = (min(n // 4, 2 * COARSEST_SIDE) for n in (height, width))
    padding = ((0, 0), (reach_y, reach_y), (reach_x, reach_x))
    padded = np.pad(second, padding, constant_values=np.nan)
    least_overlap = max(0.25 * min(np.isfinite(first).sum(), np.isfinite(second).sum()), 1)
    total = np.nansum(first**2) + np.nansum(second**2) + 1e-12
    if is_relit:
        total = np.sum(_without_light(first, second, np.isfinite(first + second)) ** 2) + 1e-12
    best, lowest = np.zeros(2), np.inf
    for dy in range(-reach_y, reach_y + 1):
        for dx in range(-reach_x, reach_x + 1):
            moved = padded[:, reach_y + dy :, reach_x + dx :][:, :height, :width]
            both = np.isfinite(moved + first)
            if both.sum() < least_overlap:
                continue
            a, b = first[both], moved[both]
            if is_relit:
                a, b = _without_light(first, moved, both)
            # Relative to the contrast that overlaps, or two featureless parts would match best.
            floor = 1e-3 * total
            misfit = (np.sum((a - b) ** 2) + floor) / (a.size * (a.var() + b.var()) + floor)
            # Repeating patterns match at many shifts; prefer the shortest.
            cost = misfit * (1.0 + 4.0 * ((dy / height) ** 2 + (dx / width) ** 2))
            if cost < lowest:
                best, lowest = np.array([dx, dy], float), cost
    return best


def _without_light(first: Array, second: Array, both: Array) -> Array:
    """The values that ``both`` stacks show, less a plane in each channel, and of equal contrast."""
    parts = []
    for a, b, seen in zip(first, second, both, strict=True):
        design = np.array([np.ones(np.count_nonzero(seen)), *np.nonzero(seen)])
        pair = np.array([a[seen], b[seen]])
        pair -= np.linalg.solve(design @ design.T + 1e-9 * np.eye(3), design @ pair.T).T @ design
        sizes = np.linalg.norm(pair, axis=1, keepdims=True) + 1e-12
        parts.append(pair * (np.sqrt(sizes.prod()) / sizes))
    return np.concatenate(parts, axis=1)


def starting_state(scene: Scene, departure: Array) -> Array:
    """The motion that is ``departure`` from the guess, stacked on the gap-filled second images."""
    motion = departure if scene.guess is None else scene.guess + departure
    return np.concatenate([np.broadcast_to(motion, (2, *scene.grid)), scene.filled()])


def likeness(scene: Scene, motion: Array) -> float:
    """The best channel's correlation between the images where they overlap under ``motion``.

    Three standard errors are taken off, so that a chance match of a few pixels gives 0.
    """
    moved, best = scene.lands_on(scene.second, motion), 0.0
    for first, second, both in zip(scene.first, moved, scene.seen_in_both(motion), strict=True):
        a, b = first[both], second[both]
        if a.size > 1 and (spread := a.std() * b.std()) > 0:
            correlation = np.mean((a - a.mean()) * (b - b.mean())) / spread
            best = max(best, correlation - 3 * max(1 - correlation**2, 0.1) / np.sqrt(a.size))
    return float(best)
