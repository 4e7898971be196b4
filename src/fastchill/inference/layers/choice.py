"""How many layers a scene has."""

from functools import reduce
from itertools import compress

import numpy as np

from fastchill.inference.correlation import on_pixels
from fastchill.inference.knot_fit import KnotFit
from fastchill.inference.layers import parts
from fastchill.inference.layers.fitting import Layers, Stage
from fastchill.inference.layers.peaks import peaks_of
from fastchill.inference.layers.starts import Starts, starts_from
from fastchill.kernels.formulas import pointwise
from fastchill.model.layers.explanations import Explanations
from fastchill.model.layers.ownership import Ownership
from fastchill.model.layers.regions import SIDE
from fastchill.model.scene import Scene
from fastchill.model.statistics import NEAR, blurred, some_values
from fastchill.model.terms import Background, Terms
from fastchill.settings import MOST_LAYERS
from fastchill.support.types import Array

TRIALS = (3, 6)  # the rounds after which layers may be dropped
LEAST_ROUNDS, MOST_ROUNDS = 8, 24
CHANCE = 0.1  # of cost per value, that a choice among equal explanations gains
# Beyond that, a layer must gain so much over the other moving ones: in all, or else per value. Over
# them and the ground, a share of it will do, as a slow layer is much like the ground.
NEEDED, NEEDED_EACH, SLIGHT = 1000.0, 0.1, 0.05
# Or, as a small feature does, so much in all beyond a decisive gain per value.
DECISIVE, NEEDED_DECISIVE = 0.7, 50.0
APART, FAR = 1.0, 4.0  # pixels between the motions of two layers
COVERING = 0.8  # share of the scene
LEAST_PARTS = 3  # that would fit into a scene, for it to be tried in parts
CLEAR_LOSS = 3.0  # of what a layer needs; parts give only a rough figure for the whole


def candidates(lone: KnotFit, observed: Scene, wanted: int | str) -> tuple[Scene, list[Array]]:
    """The scene with its ground, and a start ``(2, h, w)`` for each layer that is worth a try.

    There are none if a free number is ``wanted``, and only the ``lone`` layer's motion shows.
    """
    others = Terms(tuple(term for term in lone.terms.each if not isinstance(term, Background)))
    scene = others.corrected(observed.on(lone.state.knots.grid).guessing(lone.problem.scene.guess))
    starts = starts_from(
        peaks_of(scene, lone.state), MOST_LAYERS if wanted == "auto" else int(wanted)
    )
    if wanted == "auto" and not (len(starts.votes) > 1 and _holds_in_parts(lone, scene, starts)):
        return scene, []
    motions = [on_pixels(field, scene.window) for field in starts.fields]
    if wanted == "auto":
        return scene, motions
    return scene, motions + [scene.crop(lone.match.motions[0])] * (int(wanted) - len(motions))


def _holds_in_parts(lone: KnotFit, scene: Scene, starts: Starts) -> bool:
    """Whether the layers of a large scene pass their first trial where each of them shows best.

    Those parts favour them. So what they lose there against the ``lone`` one, they lose everywhere.
    """
    if np.prod(scene.window) < LEAST_PARTS * parts.SIDE**2:
        return True
    nets, is_needed = [], False
    for window, share in parts.best_windows(starts.votes, scene.window):
        stage = parts.stage_on(window, lone, scene)
        motions = (on_pixels(field, scene.window)[:, *window] for field in starts.fields)
        layers = Layers(stage, tuple(map(stage.layer, motions)))
        for _ in range(TRIALS[0]):
            layers = layers.improved()
        kept, net = _needed(layers, share)
        nets.append(share * net * np.prod(scene.window) / np.prod(stage.scene.window))
        is_needed |= kept is not None
    return bool(is_needed and np.mean(nets) > -CLEAR_LOSS)


def fitted(stage: Stage, motions: list[Array], is_free: bool) -> Layers | None:
    """Layers from those ``motions``. If their number ``is_free``, only those that are needed.

    ``None`` if the lone layer serves.
    """
    layers: Layers | None = Layers(stage, tuple(map(stage.layer, motions)))
    rounds = 0
    while layers and (rounds < LEAST_ROUNDS or (rounds < MOST_ROUNDS and not layers.is_settled)):
        layers, rounds = layers.improved(), rounds + 1
        if is_free and rounds in TRIALS:
            layers = _needed(layers)[0]
    return layers


def _needed(layers: Layers, share: float = 1.0) -> tuple[Layers | None, float]:
    """Those that are, in a part with that ``share`` of the evidence; and all layers' net gain."""
    kept, net = _pruned(layers, share)
    while kept and kept is not layers:
        layers, (kept, _) = kept, _pruned(kept, share)
    return kept, net


def _pruned(layers: Layers, share: float) -> tuple[Layers | None, float]:
    """Without the most needless layer, if there is one; and their gain over the lone one."""
    found, owners = layers.explained(with_lone=True)
    ground = len(layers.fits)
    moving, lone = set(range(ground)), {ground + 1}
    every, mixed = moving | {ground}, found.cost[len(found.tracks) :]
    costs = [*owners.costs, *map(found.looks.around, mixed)]

    def gain(tracks: set[int], others: set[int]) -> float:
        return _gain(found, costs, tracks, others) / share

    net = gain(every, lone) - gain(lone, every)
    if ground == 1:
        # Under a layer that covers it, the ground is better found as a `Background` of all frames.
        if len(mixed) and owners.seen(0).mean() > COVERING:
            return None, net
        return layers if min(net, gain(every, moving), gain(every, {ground})) > 1 else None, net
    worth = [min(gain(moving, moving - {n}), gain(every, every - {n}) / SLIGHT) for n in moving]
    for n in moving:
        # The further a layer is from the others, the worse it is to miss it.
        apart = min(np.median(some_values(_distance(found, n, other))) for other in moving - {n})
        worth[n] *= np.clip(apart / FAR, 1, 2)
    for n in _merging(found, owners, ground):
        worth[n] = 0.0
    # In a sequence it has a chance to gain in a mix with each of the others.
    if min(worth) < (ground - 1 if len(mixed) else 1):
        return layers.without(int(np.argmin(worth))), net
    # One rough field can jump between two layers and fit as well. It is still two layers.
    return layers if net > -1 else None, net


def _gain(found: Explanations, costs: list[Array], tracks: set[int], others: set[int]) -> float:
    """How much better the ``tracks`` explain the scene than the ``others``, where they do.

    It is in units of what a layer needs.
    """
    scene, regions = found.looks.scene, found.looks.regions
    own, other = (
        reduce(np.minimum, compress(costs, map(each.issuperset, found.members)))
        for each in (tracks, others)
    )
    pairs = scene.timeline.by_pair(other - own)
    # A flow that turns between two pairs is not two layers, so the estimated pair must gain too.
    both = np.array([pairs[0], pairs.mean(axis=0)])
    close, wide = (regions.pooled(both, w).min(axis=0).max(axis=0) for w in (NEAR, 2 * NEAR))
    wide /= regions.pooled(np.ones(scene.window, np.float32), 2 * NEAR)
    spread = np.maximum(wide - CHANCE, 0).mean() / min(NEEDED / np.prod(scene.window), NEEDED_EACH)
    compact = np.maximum(close - DECISIVE, 0).sum() * SIDE**2 / NEEDED_DECISIVE
    return float(max(spread, compact))


def _distance(found: Explanations, a: int, b: int) -> Array:
    one, other = (found.looks.scene.crop(found.tracks[n].motions[0]) for n in (a, b))
    return pointwise(lambda a, b, c, d: np.hypot(a - c, b - d), *one, *other)


def _merging(found: Explanations, owners: Ownership, count: int) -> list[int]:
    """The layers that mostly move as an earlier one where they meet it, and so are part of it."""
    seen = [blurred(owners.seen(n)[found.looks.scene.own].max(axis=0), NEAR) for n in range(count)]

    def is_part(a: int, b: int) -> bool:
        contact: Array = seen[a] * seen[b]
        return bool(np.sum(contact * np.sign(_distance(found, a, b) - APART)) < 0)

    return [b for b in range(count) if any(is_part(a, b) for a in range(b))]
