"""The search for several layers' MAP: steps of each layer take turns with who owns what."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from fastchill.inference import pyramid
from fastchill.inference.fitting import STARTING_SCALE
from fastchill.inference.knot_fit import KnotFit, State
from fastchill.inference.layers.evidence import Evidence
from fastchill.inference.linearisation import Linearisation
from fastchill.inference.texture import Texture
from fastchill.model.knots import Knots
from fastchill.model.layers.explanations import (
    Explanations,
    Looks,
    Track,
    noise_between_edges,
    rounding_noise,
)
from fastchill.model.layers.ownership import Ownership, ownership
from fastchill.model.layers.terms import LayerPrior, LayerSlip, Owned, view_of
from fastchill.model.layers.veil import Veils
from fastchill.model.priors.power_law import USUAL_HURST
from fastchill.model.terms import Background, Persistence, Slip, Terms
from fastchill.model.terms.sources import Sources
from fastchill.support.types import Array

STARTING_SPACING = 8.0
SETTLED = 0.1  # relative change of a prior's size in a round
PASSES = 3  # of ownership, where it starts afresh


class Stage:
    """What all layers share: the ``texture`` of a scene with its ground, and a ``lone`` layer."""

    def __init__(self, lone: KnotFit, texture: Texture) -> None:
        self.lone, self.texture, self.scene = lone, texture, texture.scene
        self.motion = self.scene.crop(lone.match.motions[0])

    @cached_property
    def raw(self) -> KnotFit:
        """The lone layer's fit, had nothing that stands still been taken out."""
        lone, given = self.lone, self.lone.problem.given
        # A noise that was fitted to the edges would flatten what lies between them.
        noise = np.minimum(lone.noise, noise_between_edges(self.scene))
        noise = np.maximum(noise, rounding_noise(self.scene))
        noise = np.where(np.isnan(given.noise), noise, given.noise)
        problem = lone.problem._replace(scene=self.scene)
        quiet = problem._replace(given=given._replace(noise=noise))
        raw = KnotFit.of(quiet, lone.terms, lone.start)
        numbers = raw.parameters._replace(noise=noise, slip_law=lone.parameters.slip_law)
        return replace(raw, problem=problem, parameters=numbers)

    @cached_property
    def looks(self) -> Looks:
        """See `Looks`."""
        return Looks(self.scene, self.raw.noise)

    @cached_property
    def _veils(self) -> Veils | None:
        return Veils(self.scene, self.raw.misfit.pattern) if self.scene.timeline.count > 1 else None

    def _track(self, motions: Array, residual: Array) -> Track:
        valid = self.raw.misfit.landings(motions)[0]
        veil = self._veils.of(motions) if self._veils else None
        agreement = self.texture.interior.agreement(motions)
        return Track(motions, residual.copy(), valid, agreement, veil)

    def track_of(self, fit: KnotFit) -> Track:
        """That of a layer's ``fit``."""
        match = self.raw.misfit.match(*fit.state)
        return self._track(match.motions, match.residual)

    @cached_property
    def ground(self) -> Track:
        """The layer that stands still."""
        still = np.zeros_like(self.raw.match.motions)
        return self._track(still, self.raw.misfit.pattern.values(still) - self.raw.match.first)

    @cached_property
    def rival(self) -> Track:
        """That of the lone layer, which shines through nothing."""
        return self.track_of(self.lone)._replace(veil=None)

    def layer(self, motion: Array) -> KnotFit:
        """A layer's fit before its first round, at a ``motion`` ``(2, h, w)``."""
        scene, raw, unset = self.scene, self.raw, np.nan * self.raw.parameters.slip_law
        knots = Knots.spaced(scene.window, scene.grid, STARTING_SPACING)
        departure = np.zeros((1, scene.timeline.count, *knots.shape))
        departure[0, 0] = knots.near(pyramid.departure_of(motion, scene))
        # Patches cannot tell a spectrum's slope, and cloud tops do diverge.
        prior = LayerPrior(STARTING_SCALE, USUAL_HURST, 1.0, raw.parameters.motion.change)
        given = raw.problem.given._replace(layers=(replace(prior, scale=np.nan),), slip_law=unset)
        problem = raw.problem._replace(given=given)
        known = np.maximum(raw.terms[Slip].variance, self.lone.parameters.noise[:, None, None] ** 2)
        slip = LayerSlip(
            raw.terms[Slip].law, known.astype(np.float32), is_on=True, needs_probe=True
        )
        # The ground is a layer here, so nothing else may stand for it. A layer's slip is sized with
        # the sources left in.
        others = (
            replace(term, is_on=False) if isinstance(term, Background | Persistence) else term
            for term in raw.terms.each
            if not isinstance(term, Slip | Sources)
        )
        sources = Sources(np.zeros(scene.channels), is_on=False)
        terms = Terms((slip, sources, *others, Owned(np.ones(()), is_on=True)))
        numbers = raw.parameters._replace(layers=(prior,))
        fit = replace(raw, problem=problem, parameters=numbers, terms=terms, probes=(), rounds=0)
        return replace(fit, state=State(knots, departure, raw.state.light))


@dataclass(frozen=True)
class Layers:
    """The ``fits`` of the moving layers, whether the ground shows, and the last ``owners``."""

    stage: Stage
    fits: tuple[KnotFit, ...]
    has_ground: bool
    owners: Ownership | None = None
    is_settled: bool = False  # the priors; some values always change hands, and stir the rest

    @cached_property
    def tracks(self) -> list[Track]:
        """Each layer's."""
        return [*map(self.stage.track_of, self.fits)]

    def evidence(self, owners: Ownership) -> Evidence:
        """For the layers and the ground, each among the values that show it."""
        shown = [owners.shown_by(n) for n in range(len(self.fits) + 1)]
        return Evidence(self.stage.texture, self.fits, self.stage.lone, shown)

    def explained(self, with_lone: bool = False) -> tuple[Explanations, Ownership]:
        """By these layers and the ground; and by the lone layer, as a rare rival, if asked."""
        stage, count, shares = self.stage, len(self.fits) + 1, self.owners and self.owners.shares
        tracks = [*self.tracks, stage.ground]
        if with_lone:
            tracks.append(stage.rival)
        found = Explanations(stage.looks, tracks, count)
        if with_lone and shares is not None:
            shares = np.insert(shares, count, 0, axis=0)
        is_fresh = shares is None
        for _ in range(PASSES if is_fresh else 1):
            owners = ownership(found, count, shares, self.has_ground, is_fresh)
            shares = owners.shares
        return found, owners

    def viewed(self, found: Explanations, owners: Ownership) -> list[KnotFit]:
        """Each fit, against the values that it owns."""
        views = (view_of(n, self.stage.raw.misfit, found, owners) for n in range(len(self.fits)))
        return [
            replace(fit, misfit=misfit, terms=Terms((*fit.terms.each[:-1], owned))).at(fit.state)
            for fit, (misfit, owned) in zip(self.fits, views, strict=True)
        ]

    def on_common_knots(self) -> Self:
        """All on the finest of their knots, so that one chain can move them."""
        knots = max((fit.state.knots for fit in self.fits), key=lambda each: each.counts)
        fits = (replace(fit, state=fit.state.on(knots), probes=()) for fit in self.fits)
        return replace(self, fits=tuple(fits))

    def improved(self) -> Self:
        """After one round."""
        found, owners = self.explained()
        views = self.viewed(found, owners)
        del found, self.__dict__["tracks"]
        fits = [KnotFit.learned(*Linearisation(fit).probed_step()).respaced() for fit in views]
        new, old = ([fit.parameters.motion.scale for fit in each] for each in (fits, self.fits))
        is_settled = bool(np.abs(np.log(np.divide(new, old))).max() < SETTLED)
        return replace(self, fits=tuple(fits), owners=owners, is_settled=is_settled)
