"""The parts of a large scene on which its layers are tried first."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage

from fastchill.inference.correlation import TILE
from fastchill.inference.knot_fit import KnotFit, State
from fastchill.inference.layers.fitting import Stage
from fastchill.model.knots import Knots
from fastchill.model.scene import Scene
from fastchill.model.terms import Slip, Terms
from fastchill.model.terms.brightness import polynomials
from fastchill.support.types import Array

SIDE = 264  # pixels
Window = tuple[slice, slice]


def best_windows(votes: list[Array], whole: tuple[int, int]) -> Iterator[tuple[Window, float]]:
    """For each layer but the commonest, where it has most ``votes``, and their share there."""
    sides = np.minimum(whole, SIDE)
    for own in sorted(votes, key=np.sum)[-2::-1]:
        near = ndimage.uniform_filter(own, -(-sides // TILE), mode="constant")
        centre = (np.array(np.unravel_index(near.argmax(), near.shape)) + 0.5) * TILE
        top, left = np.clip(centre - sides / 2, 0, whole - sides).astype(int)
        share = near.max() * np.prod(-(-sides // TILE)) / max(own.sum(), 1e-12)
        yield np.s_[top : top + sides[0], left : left + sides[1]], float(np.clip(share, 1e-3, 1))


def stage_on(window: Window, lone: KnotFit, scene: Scene) -> Stage:
    """The `Stage` of a ``window`` of the ``scene``, with the ``lone`` layer's fit there."""
    part, (knots, departure, light) = scene.part(window), lone.state
    own = Knots.spaced(part.window, part.grid, knots.spacing.max())
    pixels = [np.arange(each.start, each.stop) for each in window]
    knot_places = (
        np.arange(count) * step for count, step in zip(own.counts, own.spacing, strict=True)
    )
    # The margin's knots take the values beyond the nearer edge.
    places = [
        at[0] + np.where(2 * place < len(at) + whole, place, place - whole)
        for at, place, whole in zip(pixels, knot_places, own.grid, strict=True)
    ]
    moved = own.through(knots.at(departure.reshape(-1, *knots.counts), places))
    rows, columns = (
        np.linalg.lstsq(polynomials(at - at[0], len(at)).T, polynomials(at, size).T)[0]
        for at, size in zip(pixels, scene.window, strict=True)
    )
    state = State(own, moved.reshape(*departure.shape[:3], *own.counts), rows @ light @ columns.T)
    problem = lone.problem._replace(scene=part)
    slip = replace(lone.terms[Slip], variance=lone.terms[Slip].variance[:, *window])
    terms = (slip if isinstance(t, Slip) else t for t in lone.terms.restarted(problem).each)
    return Stage(replace(lone, problem=problem, state=state, terms=Terms(tuple(terms))), part)
