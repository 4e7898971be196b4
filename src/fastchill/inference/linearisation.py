"""The reduced posterior around one fit: a Gauss-Newton step, and probes of its Hessian."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from fastchill.inference.knot_fit import SLACK, KnotFit, State, smoothed
from fastchill.kernels.formulas import pointwise, product, summed
from fastchill.model.preconditioner import Multilevel
from fastchill.model.reduced.hessian import MOTION_PAIRS, PAIRS, KnotHessian, Sums
from fastchill.model.terms import Brightness, Fit, Persistence
from fastchill.model.terms.base import OFFSET
from fastchill.model.terms.brightness import LEAST
from fastchill.model.terms.persistence import Shared
from fastchill.model.terms.sources import Sourceless, Sources
from fastchill.sampling.conjugate_gradient import FAIR, ROUGH, Work
from fastchill.support.types import Array

MOST_HALVINGS = 4


class Weights:
    """Each value's ``weight`` at a ``fit``: the inverse of its residual's variance."""

    def __init__(self, fit: KnotFit) -> None:
        scene, noise = fit.problem.scene, fit.parameters.noise
        self.both, hole = fit.misfit.landings(fit.match.motions)
        own, self.inliers = fit.terms.trust(scene, noise, fit.match.motions[0])
        sizes = scene.contrast[:, None, None], noise[:, None, None]  # of the image's error
        self.weight = pointwise(
            lambda used, inliers, hole, filled, seen, own: (
                used * inliers / ((hole * filled) ** 2 + seen**2 + own)
            ),
            *(self.both, self.inliers[0], hole, *sizes, own),
        )
        self._last: tuple[Array, ...] = ()
        self.sourceless = Sourceless(fit.terms[Sources].shares, self.weight, scene.grain)
        persistence = fit.terms[Persistence]
        self.shared = Shared(persistence.ratio, self.weight) if persistence.is_on else None

    def _apart(self, plane: Array) -> Array:
        return self.shared.whitened(plane) if self.shared else plane

    def errors(self, residual: Array) -> Array:
        """The ``residual``, such that all values are independent. The last is remembered."""
        if not self._last or self._last[0] is not residual:
            self._last = residual, self.sourceless(self._apart(residual))
        return self._last[1]

    def pull(self, residual: Array) -> Array:
        """The data term's gradient in the ``residual``."""
        pull = self.sourceless.pull(self.errors(residual))
        return self.shared.pull(pull) if self.shared else pull

    def rest(self, residual: Array) -> Array:
        """The part of a ``residual`` that bears on the motion."""
        return self.shared.rest(residual) if self.shared else residual

    def shown(self, fit: KnotFit) -> Fit:
        """``fit`` as terms see it."""
        errors = self.errors(fit.match.residual)[None]
        planes = errors, self.weight[None], self.both, self.inliers
        return Fit(fit.problem, fit.parameters, fit.match, *planes, fit.rounds)


class Linearisation:
    """The Hessian at a ``fit``, under its own weights or under ``weights`` that are held."""

    def __init__(self, fit: KnotFit, weights: Weights | None = None) -> None:
        weights = weights or Weights(fit)
        self.fit, self.weights, knots = fit, weights, fit.state.knots
        self._slopes, held = fit.match.slopes, np.zeros(0)
        self._is_lit, gradient = len(self._slopes) > OFFSET, fit.match.gradient
        if shared := weights.shared:
            self._slopes = np.array([*map(shared.whitened, gradient), *self._slopes[OFFSET:]])
            means = np.array([*map(shared.mean, weights.sourceless(gradient))])
            held = knots.sums(product(shared.share, shared.total), means, MOTION_PAIRS, 1)
        self._slopes = weights.sourceless(self._slopes)
        pairs = self._sums(weights.weight, self._slopes, PAIRS if self._is_lit else MOTION_PAIRS)
        sums = Sums(pairs, held, fit.terms[Brightness].spread)
        priors, timeline = fit.parameters.layers, fit.problem.scene.timeline
        self.hessian = KnotHessian(knots, priors, timeline, sums, floor=LEAST)

    def _sums(self, weight: Array, planes: Array, pairs: list[tuple[int, int]]) -> Array:
        """By cell. Only the light needs each channel's."""
        groups = 0 if self._is_lit else self.fit.problem.scene.timeline.count
        return self.fit.state.knots.sums(weight, planes, pairs, groups)

    def _pulls(self, pull: Array, slopes: Array) -> Array:
        return self._sums(pull, slopes, [(slope, -1) for slope in range(len(slopes))])

    @cached_property
    def _preconditioner(self) -> Multilevel:
        return self.hessian.preconditioner()

    def _energy(self, fit: KnotFit, gradient: Array) -> float:
        """Writes the gradient of the motion's prior."""
        errors = self.weights.errors(fit.match.residual)
        data = summed(lambda w, e: w * e**2, self.weights.weight, errors).sum() / 2
        light = fit.terms[Brightness].energy(fit.state.light)[0]
        return self.hessian.priors.energy(fit.state.departure, gradient) + data + light

    def _damped(self, gradient: Array, damping: float) -> tuple[Array, Work]:
        """Levenberg's step. It holds back most the knots that the data say least about."""
        fit, sums = self.fit, self.hessian.sums
        pairs = sums.pairs.copy()
        pairs[:2] += damping * pairs[:2].mean()
        priors, timeline = fit.parameters.layers, fit.problem.scene.timeline
        hessian = KnotHessian(
            fit.state.knots, priors, timeline, sums._replace(pairs=pairs), floor=LEAST
        )
        step = np.zeros(hessian.shape)
        return step, hessian.solve(hessian.preconditioner(), gradient.copy(), step, ROUGH)

    def stepped(self, is_damped: bool = False) -> KnotFit:
        """The fit after one step, which is halved, or damped more, until it goes downhill.

        If it never does, the state stays.
        """
        fit, hessian, (knots, departure, light) = self.fit, self.hessian, self.fit.state
        gradient, step = np.empty(hessian.shape), np.zeros(hessian.shape)
        before = self._energy(fit, gradient)
        pulls = self._pulls(self.weights.pull(fit.match.residual), fit.match.slopes)
        pull = hessian.add_pulls(pulls, fit.terms[Brightness].energy(light)[1], gradient)
        work = hessian.solve(self._preconditioner, gradient.copy(), step, ROUGH)
        light_step, prior = hessian.light_for(pull, step), fit.parameters.motion
        information = hessian.sums.pairs[:2].sum(axis=(0, 1)) / (2 * knots.side**2)
        cutoff = np.mean((prior.scale**2 * smoothed(information)) ** (1 / (prior.hurst + 1)))
        modes = np.clip(cutoff * np.prod(knots.window) / np.pi, 10, step.size)
        excess = float(np.vdot(gradient, step) / 2 / modes)
        highest, unused = before + SLACK * modes * (not is_damped), np.empty(hessian.shape)
        for attempt in np.arange(MOST_HALVINGS + 1):
            length = 1.0 if is_damped else 0.5**attempt
            if is_damped:
                step, more = self._damped(gradient, 4.0**attempt)
                light_step, work = hessian.light_for(pull, step), work + more
            trial = fit.at(State(knots, departure - length * step, light - length * light_step))
            work += Work(1)
            if self._energy(trial, unused) < highest:
                fit = trial
                break
        fit = replace(fit, work=fit.work + work, is_stalled=fit is self.fit)
        return replace(fit, excess=excess, information=information)

    def probed_step(self) -> tuple[KnotFit, Fit]:
        """`stepped`, with its probes solved; and what it may learn from."""
        fit, hessian, weights = self.stepped(), self.hessian, self.weights
        knots, lights = fit.state.knots, []
        light = fit.state.light, hessian.light_left
        shown = replace(weights.shown(fit), light=light)

        def pull_of(seed: int, signs: Array) -> Array:
            noise = pointwise(lambda w, s: np.sqrt(w) * s, weights.weight, signs[0])
            sums = self._pulls(noise, self._slopes)
            lights.append(hessian.add_pulls(sums, 0.0, pull := np.zeros(hessian.shape)))
            hessian.add_held_noise(np.random.default_rng(seed), pull)
            return pull

        if fit.needs_probes:
            fit = fit.probed(pull_of, hessian, self._preconditioner, FAIR)
            signs, _, response = fit.probes[0]
            answer = State(knots, response, hessian.light_for(lights[0], response))
            left = fit.misfit.leftover(*answer, signs[0], weights.weight, self._slopes)
            shown = replace(shown, probe=(signs[:1], left[None]))
        return fit, shown
