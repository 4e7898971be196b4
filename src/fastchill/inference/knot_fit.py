"""The reduced posterior's MAP on one scene, by Gauss-Newton steps between rounds of learning."""

from dataclasses import replace

import numpy as np

from fastchill.inference.conjugate_gradient import solve
from fastchill.inference.image import kriged
from fastchill.inference.learning import (
    CHANGES,
    SPARED_MODES,
    Bands,
    MotionLearner,
    better_change,
    better_noise,
)
from fastchill.inference.probe import probe_count, random_signs
from fastchill.kernels import cells
from fastchill.model.observations import mean_where_seen
from fastchill.model.parameters import Model, Parameters
from fastchill.model.reduced.hessian import MOTION_PAIRS, PAIRS, KnotHessian, Sums
from fastchill.model.reduced.knots import Knots
from fastchill.model.reduced.misfit import PULLS, Misfit
from fastchill.model.scene import Scene
from fastchill.model.terms import Terms
from fastchill.model.terms.base import Fit, blurred
from fastchill.model.terms.brightness import LEAST, Brightness
from fastchill.model.terms.persistence import Persistence
from fastchill.support.limits import release_memory
from fastchill.support.types import Array

STEP_TOLERANCE, PROBE_TOLERANCE, MOST_ITERATIONS = 0.05, 0.02, 100
MOST_HALVINGS, SLACK = 4, 1e-3
FINEST_SPACING, COARSEST_SPACING = 2.0, 32.0
MOST_MISSED = 0.12  # of the expected error: the motion that the data show and the knots leave out
RESPACING = 1.35  # knots are kept until they are this much closer than needed


class _Probe:
    """As `Probe`, for the motion alone."""

    def __init__(self, scene: Scene, seed: int, shape: tuple[int, ...]) -> None:
        self.signs, self.response = random_signs(scene, seed)[0], np.zeros(shape)
        self.pull = np.zeros(shape)


class KnotFit:
    """Fits ``scene``, from a ``departure`` from its guess on ``knots``.

    ``parameters`` start the learning of what ``given`` leaves unset. The terms that are ``shared``
    between resolutions are fitted in place; the brightness is taken out of the scene's ``first``.
    """

    def __init__(
        self,
        scene: Scene,
        model: Model,
        given: Parameters,
        parameters: Parameters,
        knots: Knots,
        departure: Array,
        shared: tuple[Brightness, Persistence],
        is_finest: bool,
    ) -> None:
        self.scene, self.knots, self.departure = scene, knots, departure
        self.brightness, self.persistence = shared
        self.terms = Terms(scene, replace(model, discount_gaps=False), given.slip_law)
        self._given, self.parameters, self._own_noise = given, parameters, parameters.noise
        self._is_finest, self._rounds = is_finest, 0
        self.misfit = Misfit(scene, kriged(scene, parameters))
        release_memory(self.misfit.planes.size)
        self.misfit.move(knots, departure, self.brightness.coefficients)
        self._learner = MotionLearner(given, SPARED_MODES * model.robust, scene.window)
        self.learns = bool(self._learner.learns or np.isnan(given.noise).any() or self.terms.learn)
        self.learns |= self.persistence.is_active
        self._probes: list[_Probe] = []
        self.operator_count, self.wanted_spacing = 0, float(knots.spacing.max())
        # Full trust would lock in a start's errors, so the residual sets the first noise.
        squares = np.where(self.misfit.usable(), self.misfit.planes[4] ** 2, np.nan)
        noise = np.sqrt(mean_where_seen(squares, 1.0) / 2)
        self.parameters = replace(parameters, noise=np.maximum(noise, parameters.noise))

    def weigh(self) -> None:
        """Settle each value's weight, the inverse of its residual's variance."""
        misfit, noise = self.misfit, self.parameters.noise
        self.both = misfit.usable()
        own = (misfit.hole * self.scene.contrast[:, None, None].astype(np.float32)) ** 2
        own += noise[:, None, None] ** 2  # of the image, where it is seen
        own += self.terms.variance(noise, misfit.motion)
        self.weight = self.both * self.terms.trust.inliers[0] / own
        self.persistence.weigh(self.weight)

    def linearise(self) -> None:
        """Sum the Hessian at today's motion and weights."""
        knots, persistence, held = self.knots, self.persistence, np.zeros(0)
        self._white = persistence.whitened(self.misfit.planes)
        if persistence.is_active:
            held, means = (
                np.zeros((len(PAIRS), 1, *knots.cells)),
                map(persistence.mean, self.misfit.planes[:2]),
            )
            weight = persistence.share * persistence.total
            held[:3, 0] = knots.sums(weight, np.array([*means]), MOTION_PAIRS).sum(axis=1)
        sums = Sums(
            knots.sums(self.weight, self._white, PAIRS), held, self.brightness.spread.copy()
        )
        self.hessian = KnotHessian(knots, self.parameters, self.scene.timeline, sums)
        self.preconditioner = self.hessian.preconditioner()

    def _solve(self, pull: Array, solution: Array, tolerance: float) -> None:
        apply = self.preconditioner.apply
        solved = solve(self.hessian, apply, pull, solution, tolerance, MOST_ITERATIONS)
        self.operator_count += solved.applications

    def _energy(self, gradient: Array) -> float:
        planes = self.persistence.whitened(self.misfit.planes)
        data = self.knots.sums(self.weight, planes, [(4, 4)]).sum()
        light = np.sum(self.brightness.whitened**2)
        return self.hessian.prior.precision.apply(self.departure, gradient) + (data + light) / 2

    def descend(self) -> float:
        """Take one step. Returns the energy that was to be gained, per determined mode."""
        hessian, brightness = self.hessian, self.brightness
        gradient, step = np.empty(hessian.shape), np.zeros(hessian.shape)
        before = self._energy(gradient)
        pulls = self.knots.sums(self.weight, self.persistence.pulling(self.misfit.planes), PULLS)
        light = hessian.add_pulls(
            pulls, brightness.whitened / np.maximum(brightness.spread, LEAST), gradient
        )
        self._solve(gradient, step, STEP_TOLERANCE)
        excess, light_step = 0.5 * float(np.vdot(gradient, step)), hessian.light_for(light, step)
        start, lit = self.departure, brightness.coefficients
        for halvings in range(MOST_HALVINGS + 1):
            self.departure = start - step / 2**halvings
            brightness.coefficients = lit - light_step / 2**halvings
            self.misfit.move(self.knots, self.departure, brightness.coefficients)
            self.operator_count += 1
            # Cells blur the gradient, so near the mode a right step can rise a little.
            if self._energy(gradient) < before + SLACK * self.modes:
                break
        return excess / self.modes

    @property
    def modes(self) -> float:
        """About how many modes of the motion the data determine."""
        cutoff = self._information() ** (1 / (self.parameters.hurst[0] + 1))
        return float(np.clip(cutoff.mean() * self.weight[0].size / np.pi, 10, self.departure.size))

    def _information(self) -> Array:
        """The data's precision per pixel and component, times the prior's scale squared."""
        lumped = self.hessian.tensor[:2].mean(axis=0) / self.knots.side**2
        return self.parameters.scale[0] ** 2 * blurred(lumped, 3.0).astype(float)

    def _probe(self) -> Array:
        """Solve the probes, and return what the fit leaves of the first."""
        scene, misfit, knots = self.scene, self.misfit, self.knots
        wanted = probe_count(scene, self.terms.trust.slipping)
        self._probes += [
            _Probe(scene, s, self.hessian.shape) for s in range(len(self._probes), wanted)
        ]
        root, left = np.sqrt(self.weight), np.empty(self.weight.shape, np.float32)
        for seed, probe in reversed(list(enumerate(self._probes))):
            pulls = knots.sums(root * probe.signs, self._white, [(n, -1) for n in range(4)])
            probe.pull.fill(0.0)
            light = self.hessian.add_pulls(pulls, 0.0, probe.pull)
            self.hessian.add_held_noise(np.random.default_rng(seed), probe.pull)
            self._solve(probe.pull, probe.response, PROBE_TOLERANCE)
        along, timeline = (
            misfit.rows.T @ self.hessian.light_for(light, probe.response),
            scene.timeline,
        )
        for motion, c in zip(
            timeline.motions(probe.response), timeline.channels(len(left)), strict=True
        ):
            data = probe.signs[c], self.weight[c], np.ascontiguousarray(self._white[:, c])
            cells.leftover(*data, knots.on_pixels(motion), along[c], misfit.columns, left[c])
        return left

    def learn(self) -> float:
        """One round: a step, then better terms and parameters. Returns their largest change."""
        self.weigh()
        self.linearise()
        left = self._probe() if self.learns else None
        self.excess = self.descend()
        misfit, old, trust = self.misfit, self.parameters, self.terms.trust
        probe = None if left is None else (self._probes[0].signs, left)
        white = self.persistence.whitened(misfit.planes)
        planes = white[4:5], misfit.planes[:2], self.weight, self.both
        change = self.terms.update(Fit(self.scene.crop(misfit.motion), old.noise, *planes, probe))
        noise = np.where(trust.slipping, self._own_noise, old.noise)
        for c in np.flatnonzero(~trust.slipping):
            if probe is None:
                break
            counted = self.both[c] & trust.textured[c] & (trust.inliers[0, c] == 1)
            squares = np.sum(self.weight[c] * white[4, c] ** 2, where=counted)
            freedom = np.sum(probe[0][c] * probe[1][c], where=counted)
            noise[c] = better_noise(old.noise[c], squares, freedom, self.scene.contrast[c])
        noise = self.scene.timeline.one_noise(noise, ~trust.slipping)
        noise = np.where(np.isnan(self._given.noise), noise, self._given.noise)
        self.parameters, moved = replace(old, noise=noise, slip_law=trust.law), 0.0
        if self._probes:
            moved = self._learn_motion()
        if self._is_finest and self.brightness.spread.any():
            left = np.concatenate([pair.light_left for pair in self.hessian.pairs])
            self.brightness.learn(left, np.nan_to_num(trust.law[:, 1]) * trust.slipping)
        self._rounds += 1
        if self._is_finest and self._rounds > 1:
            change = max(change, self.persistence.learn(misfit.planes[4], trust.slipping))
        return max(change, moved, *np.abs(np.log(noise / old.noise)))

    def _learn_motion(self) -> float:
        priors, old, moved = self.hessian.prior.modes, self.parameters, 0.0
        if self._learner.learns:
            bands = Bands(self.knots.counts, priors[0].spacing)
            precision = priors[0].precision_at(*(2 * np.pi * cycles for cycles in bands.cycles))[0]
            information = float(self.hessian.tensor[:2].sum()) / 2 / self.weight[0].size
            own = [(probe.pull[:2], probe.response[:2]) for probe in self._probes]
            self.parameters, moved = self._learner.update(
                old, bands, precision, self.departure[:2], own, information
            )
        change, is_noise = old.change.copy(), 1 - self.terms.trust.slipping.mean()
        echoes = 1 + is_noise * self.scene.timeline.shared_noise()
        for mode in range(1, len(priors)):
            part = slice(2 * mode, 2 * mode + 2)
            probes = [(probe.pull[part], probe.response[part]) for probe in self._probes]
            change[mode - 1] = better_change(
                priors[mode], change[mode - 1], self.departure[part], probes, echoes[mode]
            )
            # It was found under the old scale.
            change[mode - 1, 0] *= old.scale[0] / self.parameters.scale[0]
        change[:, 0] = np.clip(change[:, 0], *CHANGES)
        self.parameters = replace(self.parameters, change=change)
        return max([moved, *np.abs(change[:, 0] - old.change[:, 0]) / 2])

    def respace(self, finest: float = FINEST_SPACING) -> bool:
        """Move to the coarsest knots that hold what the data show. Returns whether it moved.

        Where the data's precision equals the prior's at wavenumber ``c``, with ``a = 2 H + 2``, the
        posterior variance goes as ``c^(2 - a)``. The estimate's waves beyond ``q`` carry
        ``c^a q^(2 - 2a) / (2a - 2)`` in the same units.
        """
        a, information = 2 * self.parameters.hurst[0] + 2, self._information()
        information = information[information >= np.median(information)]
        if not information.any():
            return False
        share = (
            np.mean(information ** (2 - 2 / a)) * a * np.sin(2 * np.pi / a) / (np.pi * (2 * a - 2))
        )
        wanted = np.pi * (MOST_MISSED**2 / share) ** (1 / (2 * a - 2))
        self.wanted_spacing = float(min(wanted, COARSEST_SPACING))
        spacing = self.knots.spacing.max()
        if wanted / RESPACING < spacing < 1.1 * wanted:
            return False
        old = self.knots
        # One step at a time: before the slip is learned, the data seem to show far finer motion.
        knots = Knots.spaced(old.window, old.grid, max(self.wanted_spacing, finest, spacing / 2))
        if knots.counts == old.counts:
            return False
        self.knots, self.departure = knots, knots.carried(self.departure, old)
        for probe in self._probes:
            probe.response, probe.pull = (
                knots.carried(probe.response, old),
                np.zeros(self.departure.shape),
            )
        self.misfit.move(knots, self.departure, self.brightness.coefficients)
        return True
