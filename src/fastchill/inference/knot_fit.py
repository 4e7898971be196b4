"""The reduced posterior's MAP on one scene, by Gauss-Newton steps between rounds of learning."""

from dataclasses import replace

import numpy as np

from fastchill.inference.conjugate_gradient import solve
from fastchill.inference.image import kriged
from fastchill.inference.learning import SPARED_MODES, Bands, MotionLearner, better_noise
from fastchill.inference.probe import probe_count, random_signs
from fastchill.kernels import cells
from fastchill.model.observations import mean_where_seen
from fastchill.model.parameters import Model, Parameters
from fastchill.model.preconditioner import Multilevel
from fastchill.model.reduced.hessian import PAIRS, KnotHessian
from fastchill.model.reduced.knots import KnotPrior, Knots
from fastchill.model.reduced.misfit import PULLS, Misfit
from fastchill.model.scene import Scene
from fastchill.model.terms import Terms
from fastchill.model.terms.base import Fit, blurred
from fastchill.model.terms.brightness import LEAST, Brightness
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

    ``parameters`` start the learning of what ``given`` leaves unset. ``brightness`` is fitted in
    place, and taken out of the scene's ``first``.
    """

    def __init__(
        self,
        scene: Scene,
        model: Model,
        given: Parameters,
        parameters: Parameters,
        knots: Knots,
        departure: Array,
        brightness: Brightness,
        is_finest: bool,
    ) -> None:
        self.scene, self.knots, self.departure, self.brightness = (
            scene,
            knots,
            departure,
            brightness,
        )
        self.terms = Terms(scene, replace(model, discount_gaps=False), given.slip_law)
        self._given, self.parameters, self._own_noise = given, parameters, parameters.noise
        self._image_prior = parameters if is_finest else None
        self.misfit = Misfit(scene, kriged(scene, parameters))
        release_memory(self.misfit.planes.size)
        self.misfit.move(knots, departure, brightness.coefficients)
        self._learner = MotionLearner(given, SPARED_MODES * model.robust, scene.window)
        self.learns = bool(self._learner.learns or np.isnan(given.noise).any() or self.terms.learn)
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

    def linearise(self) -> None:
        """Sum the Hessian at today's motion and weights."""
        self.prior = KnotPrior(self.knots, self.parameters)
        sums = self.knots.sums(self.weight, self.misfit.planes, PAIRS)
        self.hessian = KnotHessian(self.prior, sums, self.brightness.spread.copy())
        self.preconditioner = Multilevel(self.hessian)

    def _solve(self, pull: Array, solution: Array, tolerance: float) -> None:
        apply = self.preconditioner.apply
        solved = solve(self.hessian, apply, pull, solution, tolerance, MOST_ITERATIONS)
        self.operator_count += solved.applications

    def _energy(self, gradient: Array) -> float:
        data = self.knots.sums(self.weight, self.misfit.planes, [(4, 4)]).sum()
        light = np.sum(self.brightness.whitened**2)
        return self.prior.precision.apply(self.departure, gradient) + (data + light) / 2

    def descend(self) -> float:
        """Take one step. Returns the energy that was to be gained, per determined mode."""
        hessian, brightness = self.hessian, self.brightness
        gradient, step = np.empty(self.knots.shape), np.zeros(self.knots.shape)
        before = self._energy(gradient)
        motion, light = hessian.split(self.knots.sums(self.weight, self.misfit.planes, PULLS))
        light += brightness.whitened / np.maximum(brightness.spread, LEAST)
        hessian.add_pull(motion, light, gradient)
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
        self._probes += [_Probe(scene, s, knots.shape) for s in range(len(self._probes), wanted)]
        root, left = np.sqrt(self.weight), np.empty(self.weight.shape, np.float32)
        for probe in reversed(self._probes):
            pulls = knots.sums(root * probe.signs, misfit.planes, [(n, -1) for n in range(4)])
            motion, light = self.hessian.split(pulls)
            probe.pull.fill(0.0)
            self.hessian.add_pull(motion, light, probe.pull)
            self._solve(probe.pull, probe.response, PROBE_TOLERANCE)
        along = misfit.rows.T @ self.hessian.light_for(light, probe.response)
        change = knots.on_pixels(probe.response)
        cells.leftover(probe.signs, self.weight, misfit.planes, change, along, misfit.columns, left)
        return left

    def learn(self) -> float:
        """One round: a step, then better terms and parameters. Returns their largest change."""
        self.weigh()
        self.linearise()
        left = self._probe() if self.learns else None
        self.excess = self.descend()
        misfit, old, trust = self.misfit, self.parameters, self.terms.trust
        probe = None if left is None else (self._probes[0].signs, left)
        planes = misfit.planes[4:5], misfit.planes[:2], self.weight, self.both
        change = self.terms.update(Fit(self.scene.crop(misfit.motion), old.noise, *planes, probe))
        noise = np.where(trust.slipping, self._own_noise, old.noise)
        for c in np.flatnonzero(~trust.slipping):
            if probe is None:
                break
            counted = self.both[c] & trust.textured[c] & (trust.inliers[0, c] == 1)
            squares = np.sum(self.weight[c] * misfit.planes[4, c] ** 2, where=counted)
            freedom = np.sum(probe[0][c] * probe[1][c], where=counted)
            noise[c] = better_noise(old.noise[c], squares, freedom, self.scene.contrast[c])
        noise = np.where(np.isnan(self._given.noise), noise, self._given.noise)
        self.parameters, moved = replace(old, noise=noise, slip_law=trust.law), 0.0
        if self._learner.learns:
            bands = Bands(self.knots.counts, self.prior.spacing)
            precision = self.prior.precision_at(*(2 * np.pi * cycles for cycles in bands.cycles))[0]
            information = float(self.hessian.tensor[:2].sum()) / 2 / self.weight[0].size
            own = [(probe.pull, probe.response) for probe in self._probes]
            self.parameters, moved = self._learner.update(
                self.parameters, bands, precision, self.departure, own, information
            )
        if self._image_prior is not None and self.brightness.spread.any():
            self.brightness.learn(
                self.hessian.light_left, np.nan_to_num(trust.law[:, 1]) * trust.slipping
            )
        return max(change, moved, *np.abs(np.log(noise / old.noise)))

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
        knots = Knots.spaced(old.window, old.grid, max(self.wanted_spacing, finest))
        if knots.counts == old.counts:
            return False
        self.knots, self.departure = knots, knots.carried(self.departure, old)
        for probe in self._probes:
            probe.response, probe.pull = knots.carried(probe.response, old), np.zeros(knots.shape)
        self.misfit.move(knots, self.departure, self.brightness.coefficients)
        return True
