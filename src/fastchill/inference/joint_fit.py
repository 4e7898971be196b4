"""The full posterior's MAP, and learning the parameters on the way."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fastchill.inference import coiflet, pyramid
from fastchill.inference.lbfgs import Descent, minimise
from fastchill.inference.learning import SPARED_MODES, Learner
from fastchill.inference.modes import FullMode
from fastchill.inference.probe import Probe, probe_count
from fastchill.inference.search import (
    COARSE_ROUNDS,
    FINE_ROUNDS,
    STARTING_MOTION_SCALE,
    Search,
    has_settled,
)
from fastchill.model.energy import Energy
from fastchill.model.hessian import GaussNewton
from fastchill.model.parameters import NOISE_FLOOR, USUAL_HURST, Model, MotionPrior, Parameters
from fastchill.model.preconditioner import Multilevel
from fastchill.model.scene import Scene, grid_for
from fastchill.model.terms import Terms
from fastchill.model.terms.base import Fit
from fastchill.settings import Settings
from fastchill.support.limits import release_memory
from fastchill.support.types import Array

ROUND_EVALUATIONS, ROUND_TOLERANCE = 40, 1e-4  # tolerances are excess energy per unknown
MODE_TOLERANCE = 5e-3  # and per mode of the motion that the data determine
# A chain at temperature T sits T / 2 per unknown above the MAP, which must be far more exact.
CHAIN_TOLERANCE, FINEST_TOLERANCE = 1e-10, 1e-14
MAP_TOLERANCE = 1e-6  # without chains: a thousandth of a standard deviation
FINAL_EVALUATIONS, RESTART_EVERY = 20_000, 250


def find_mode(
    scene: Scene,
    model: Model,
    given: Parameters,
    settings: Settings,
    hint: Array | None = None,
    report: Callable[[str], None] = lambda stage: None,
    *,
    start: tuple[Array, MotionPrior] | None = None,
    search: Search | None = None,
) -> FullMode:
    """Find the MAP of standardised images, learning what ``given`` leaves unset.

    ``hint`` ``(2, h, w)`` is a rough motion to climb the pyramid from. A ``start``, a departure
    from the guess ``(2, H, W)`` with its prior, takes the pyramid's place.
    """
    finder = _Finder(model, report, search or Search())
    if settings.coarse_to_fine == "pyramid":
        # Values that land on nothing seen pull a rough motion astray, whatever the model.
        guide = _Finder(replace(model, discount_gaps=True), report, finder.search)
        departure, prior = start or guide.climb_pyramid(scene, hint, given.complete)
        state = pyramid.starting_state(scene, departure)
        guide.approach(scene, state, prior, given)
        if not model.discount_gaps:
            guide.learn(scene, state, prior, given, 1)
            finder.fit_image(scene, state, prior, given)
    else:
        state, prior = finder.expand_coiflets(scene)
        finder.approach(scene, state, prior, given)
    energy = finder.learn(scene, state, prior, given, FINE_ROUNDS)
    tolerance = MAP_TOLERANCE
    if settings.is_markov:
        tolerance = float(np.clip(1e-4 * settings.temperature, FINEST_TOLERANCE, CHAIN_TOLERANCE))
    limit = FINAL_EVALUATIONS if settings.map_evaluations is None else settings.map_evaluations
    finder.converge(energy, state, tolerance, limit)
    finder.search.likeness = pyramid.likeness(scene, state[:2])
    return FullMode(energy, state, finder.search)


class _Finder:
    def __init__(self, model: Model, report: Callable[[str], None], search: Search) -> None:
        self._model, self._report, self.search = model, report, search

    def climb_pyramid(
        self, finest: Scene, hint: Array | None, is_known: bool
    ) -> tuple[Array, MotionPrior]:
        """A start on ``finest`` from ever finer copies of the pair."""
        scenes = pyramid.pyramid(finest, self._model.boundary)
        # Coarse images are too small to tell the motion's spectrum, and the user's parameters
        # do not describe them.
        fixed = Parameters.unset(finest.channels)
        fixed.hurst[0] = USUAL_HURST
        prior = MotionPrior(STARTING_MOTION_SCALE)
        if hint is None:
            motion = pyramid.best_shift(scenes[0])[:, None, None]
        else:
            motion = pyramid.departure_of(hint, scenes[0])
        while len(scenes) > 1:
            scene = scenes.pop(0)
            state = pyramid.starting_state(scene, motion)
            # The last copy costs most, and what it would learn only starts the learning above.
            rounds = 1 if is_known and scenes[0] is finest else COARSE_ROUNDS
            prior = self.learn(scene, state, prior, fixed, rounds).parameters.motion
            if scenes[0] is finest:
                speed = 2 * np.sqrt(2 * np.mean(scene.crop(state[:2]) ** 2))
                finest.lay_out(grid_for(finest.window, self._model.boundary, speed))
            motion = pyramid.refine_motion(scene, scene.departure(state[:2]), scenes[0])
        return motion, prior

    def expand_coiflets(self, scene: Scene) -> tuple[Array, MotionPrior]:
        """A state and a prior to start from, by a growing wavelet expansion."""
        self._report("coarse to fine")
        state = pyramid.starting_state(scene, np.zeros((2, 1, 1)))
        rough = _rough_parameters(scene, state, MotionPrior(STARTING_MOTION_SCALE))
        self.search.operator_count += coiflet.expand(self._energy(scene, rough, state), state)
        return pyramid.starting_state(scene, scene.departure(state[:2])), rough.motion

    def approach(self, scene: Scene, state: Array, prior: MotionPrior, given: Parameters) -> None:
        """Descend with more noise than is given; full trust would lock in a start's errors."""
        rough = _rough_parameters(scene, state, prior)
        if np.any(given.noise < rough.noise):
            cautious = replace(given.filled_from(rough), noise=np.fmax(given.noise, rough.noise))
            self._descend(self._energy(scene, cautious, state), state)

    def learn(
        self, scene: Scene, state: Array, prior: MotionPrior, given: Parameters, rounds: int
    ) -> Energy:
        """Alternate short descents of ``state`` with updates of the unset parameters."""
        parameters = given.filled_from(_rough_parameters(scene, state, prior))
        terms, learner = (
            Terms(scene, self._model, given.slip_law),
            Learner(scene, given, SPARED_MODES * self._model.robust),
        )
        learns, done, settled = not given.complete or terms.learn or learner.motion.learns, 0, False
        probes: list[Probe] = []
        while done < rounds and not settled:
            self._report(f"learning at {scene.window[0]} x {scene.window[1]}")
            energy = terms.energy(parameters, state[:2])
            # A few modes of motion must not drown among the image's many.
            tolerance = min(ROUND_TOLERANCE, MODE_TOLERANCE * learner.motion.modes / state.size)
            if (settled := not (learns or terms.adapt)) or done == rounds - 1:
                self._descend(energy, state, tolerance)
                break
            wanted = learns * probe_count(scene, terms.trust.slipping)
            probes += [Probe(scene, seed) for seed in range(len(probes), wanted)]
            hessian = self._probed(energy, state, tolerance, probes)
            parameters, change = _updated(hessian, state, terms, learner, probes)
            done += 1
            settled = has_settled(change, done)
            del hessian, energy  # on a large scene, memory peaks in the next descent
        self.search.learning_rounds, self.search.learning_settled = done * learns, bool(settled)
        self.search.slip = terms.slip_in_pixels()
        return terms.energy(replace(parameters, slip_law=terms.trust.law), state[:2])

    def _probed(
        self, energy: Energy, state: Array, tolerance: float, probes: Sequence[Probe]
    ) -> GaussNewton:
        """Descend, and solve the ``probes`` under the Hessian there."""
        _, preconditioner = self._descend(energy, state, tolerance)
        hessian = GaussNewton(energy, state)
        self.search.operator_count += sum(
            p.solve(hessian, preconditioner, tolerance) for p in probes
        )
        return hessian

    def fit_image(self, scene: Scene, state: Array, prior: MotionPrior, given: Parameters) -> None:
        """Hold the motion while the image's gaps and margin take what ``first`` shows of them.

        Left free, it would rather bend to reach a lookalike, and stay in that false minimum.
        """
        parameters = given.filled_from(_rough_parameters(scene, state, prior))
        self._descend(self._energy(scene, parameters, state), state, holds_motion=True)

    def converge(self, energy: Energy, state: Array, tolerance: float, limit: int) -> None:
        """Descend to ``tolerance``, renewing the preconditioner now and then."""
        lowest, self.search.map_converged = np.inf, False
        while limit > 0:
            self._report("finishing the MAP")
            descent = self._descend(energy, state, tolerance, min(RESTART_EVERY, limit))[0]
            self.search.map_converged = bool(descent.excess <= tolerance * state.size)
            if self.search.map_converged or not descent.energy < lowest:
                return
            limit, lowest = limit - descent.evaluations, descent.energy

    def _energy(self, scene: Scene, parameters: Parameters, state: Array) -> Energy:
        return Terms(scene, self._model, parameters.slip_law).energy(parameters, state[:2])

    def _descend(
        self,
        energy: Energy,
        state: Array,
        tolerance: float = ROUND_TOLERANCE,
        limit: int = ROUND_EVALUATIONS,
        holds_motion: bool = False,
    ) -> tuple[Descent, Multilevel]:
        preconditioner = Multilevel(GaussNewton(energy, state))
        release_memory(state.size)

        def precondition(gradient: Array, out: Array) -> None:
            preconditioner.apply(gradient, out)
            if holds_motion:
                out[:2] = 0.0

        descent = minimise(energy, precondition, state, tolerance * state.size, limit)
        self.search.operator_count += descent.evaluations
        return descent, preconditioner


def _updated(
    hessian: GaussNewton, state: Array, terms: Terms, learner: Learner, probes: Sequence[Probe]
) -> tuple[Parameters, float]:
    """Update the terms, and return better parameters with the largest relative change."""
    energy, residual = hessian.energy, hessian.residual(state)
    scene, probe = energy.scene, (probes[0].signs[0], probes[0].left[0]) if probes else None
    planes = residual, hessian.slopes, energy.first_weight, scene.seen_in_both(state[:2])
    change = terms.update(Fit(scene.crop(state[:2]), energy.parameters.noise, *planes, probe))
    if not probes:
        return energy.parameters, change
    counted = (energy.weights == 1) & (terms.trust.inliers == 1)
    if terms.is_robust:  # dry ground has no noise, and must not vouch for the rain
        counted &= terms.trust.textured
    counted[0, terms.trust.slipping] = False
    weight = energy.precision[:, None, None] * energy.first_weight * hessian.felt[0]
    information = (
        float(np.einsum("acij,acij,cij", *[hessian.slopes] * 2, weight)) / 2 / weight[0].size
    )
    found, moved = learner.update(
        replace(energy.parameters, slip_law=terms.trust.law),
        state,
        hessian.weigh(residual),
        counted,
        probes,
        information,
    )
    probes[0].forget()
    return found, max(change, moved)


def _rough_parameters(scene: Scene, state: Array, prior: MotionPrior) -> Parameters:
    """A first guess that errs towards distrust of the data; learning does the rest."""
    noise = np.maximum(pyramid.mismatch(scene, state) / np.sqrt(2), NOISE_FLOOR * scene.contrast)
    return Parameters(
        np.append(prior.scale, 1.5 * scene.contrast),
        np.append(prior.hurst, np.full(scene.channels, USUAL_HURST)),
        noise,
        np.full((scene.channels, 3), np.nan),
        np.array([prior.ratio]),
    )
