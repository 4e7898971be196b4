"""Learning parameters by maximising the evidence (MacKay, Bayesian Interpolation, 1992).

Under the Laplace approximation the evidence is stationary when, in each band of wavenumbers,
twice the MAP's prior energy equals the number of modes that the data determine; and when the
squared residuals equal the noise variance times the degrees of freedom left over. Those counts
are traces of the inverse Hessian, which a `Probe` estimates.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.fft import rfft2
from scipy.optimize import minimize_scalar

from fastchill.inference.probe import Probe
from fastchill.model.divergence import divergence_symbols
from fastchill.model.fbm import FbmFields
from fastchill.model.parameters import (
    HURST_SPREAD,
    IMAGE_HURST,
    MOTION_HURST,
    NOISE_FLOOR,
    SCALE_FLOOR,
    USUAL_HURST,
    Parameters,
)
from fastchill.model.scene import Scene
from fastchill.support.types import Array

BANDS_PER_OCTAVE = 8
LARGEST_FACTOR = 3.0  # by which one round may change an amplitude
LARGEST_HURST_STEP = 0.5
RATIOS = (1.0, 16.0)
CHANGES, LEAST_DRIFT = (0.01, 10.0), 1e-3  # of a changing mode: relative size; mean, in pixels
SLIPPING_DIVERGENCE = 0.5  # of its energy counts where tracers slip; the rest is growth and decay
# Slopes of a fitted image hold noise, so the Gauss-Newton Hessian counts too many modes. With the
# first share, the parameters learned from simulated scenes are those that made them. The second is
# for scenes that slip, whose slopes hold far less noise than their residuals do.
COUNTED = (0.9, 0.97)
SPARED_MODES, LEAST_MODES = 1.0, 0.1  # see `PowerLaw`


class Bands:
    """Rings of wavenumbers on a periodic ``grid`` whose points are ``spacing`` pixels apart."""

    def __init__(self, grid: Sequence[int], spacing: Sequence[float] = (1.0, 1.0)) -> None:
        rows, columns = np.fft.fftfreq(grid[0], spacing[0]), np.fft.rfftfreq(grid[1], spacing[1])
        self.cycles, self._spacing = (rows * spacing[0], columns * spacing[1]), spacing
        self.magnitude = 2 * np.pi * np.hypot(rows[:, None], columns)
        self.magnitude[0, 0] = np.pi / max(spacing)
        # How many columns of the full spectrum each column of the half spectrum stands for.
        self._count = np.where(2 * np.arange(len(columns)) % grid[1], 2.0, 1.0) + 0 * rows[:, None]
        self._count[0, 0] = 0.0  # the mean's prior is not learned
        octave = np.log2(self.magnitude / self.magnitude.min())
        self._band = (BANDS_PER_OCTAVE * octave).astype(np.intp).ravel()
        self.log_wavenumber = self.total(np.log(self.magnitude)) / np.maximum(self.total(1.0), 1.0)

    def total(self, values: Array | float) -> Array:
        """The sum over each band of ``values`` on the half spectrum."""
        return np.bincount(self._band, (self._count * values).ravel())

    def determined(self, pull: Array, response: Array) -> Array:
        """How many of a field's modes the data determine in each band, by one probe's spectra."""
        counts = self.total((pull.conj() * response).real)
        # The mean's share is 1, but its noise cancels that of the longest waves.
        counts[0] += (pull[0, 0] * response[0, 0]).real - 1.0
        return counts

    def counts(
        self, precision: Array, spectrum: Array, probes: Sequence[Sequence[Array]]
    ) -> tuple[Array, Array]:
        """In each band, a field's determined modes, and twice its MAP's prior energy."""
        energy = self.total(precision * (spectrum.conj() * spectrum).real)
        return np.mean([self.determined(*probe) for probe in probes], 0), energy

    def parts(self, motion: Array) -> Array:
        """The spectra of a motion's divergent and rotational parts, with dx's and dy's means."""
        u, v = rfft2(motion, norm="ortho")
        x, y = self._direction
        return np.array([x * u + y * v, x * v - y * u])

    @cached_property
    def _direction(self) -> tuple[Array, Array]:
        x, y = divergence_symbols(*self.cycles, self._spacing)
        x[np.hypot(x, y) < 1e-10] = 1.0
        return x / np.hypot(x, y), y / np.hypot(x, y)


class PowerLaw:
    """Learns whichever of one prior's scale and Hurst exponent are ``free``.

    ``spared`` of the determined modes do not count. One amounts to a flat prior on the scale, and
    keeps it at the limit of what the data could have seen, where the evidence alone would collapse.
    """

    def __init__(
        self, free: Sequence[bool], hursts: tuple[float, float], spared: float = 0.0
    ) -> None:
        self._free, self._hursts, self._spared = free, hursts, spared
        self._last, self._pace = np.zeros(2), 1.0

    def update(
        self, bands: Bands, old: float, hurst: float, determined: Array, energy: Array
    ) -> tuple[float, float, float]:
        """Multiply the precision by ``r = exp(level + 2 tilt x)``, ``x`` being log wavenumber.

        ``r`` maximises ``sum(determined * log r - energy * r) / 2``, a concave function that has
        the evidence's gradient at ``r = 1``.
        """
        scale, (scale_is_free, hurst_is_free) = old, self._free
        weight = np.maximum(determined, 0.0) + 1e-12
        # Tilting about the wavenumbers that count keeps the two unknowns apart.
        pivot = np.average(bands.log_wavenumber, weights=weight) if scale_is_free else 0.0
        x = bands.log_wavenumber - pivot
        total, limit = (
            max(determined.sum() - self._spared, LEAST_MODES if self._spared else 1.0),
            2 * np.log(LARGEST_FACTOR),
        )

        def best_level(tilt: float) -> float:
            tilted = max(np.sum(energy * np.exp(2 * tilt * x)), np.finfo(float).tiny)
            level = np.clip(np.log(total) - np.log(tilted), -limit, limit)
            return float(level) if scale_is_free else 0.0

        def cost(tilt: float) -> float:
            log_ratio = best_level(tilt) + 2 * tilt * x
            belief = ((hurst + tilt - USUAL_HURST) / HURST_SPREAD) ** 2
            return float(np.sum(energy * np.exp(log_ratio) - determined * log_ratio) + belief)

        tilt = 0.0
        if hurst_is_free:
            allowed = np.array(self._hursts) - hurst
            bounds = np.clip(allowed, -LARGEST_HURST_STEP, LARGEST_HURST_STEP)
            tilt = minimize_scalar(cost, bounds=bounds, options={"xatol": 1e-6}).x
        if scale_is_free:
            scale = max(scale * np.exp(tilt * pivot - best_level(tilt) / 2), SCALE_FLOOR)
        step = np.array([np.log(scale / old), tilt])
        change, previous = (s[0] - s[1] * bands.log_wavenumber for s in (step, self._last))
        # The MAP lags behind the parameters, which can set them swinging; a reversal damps them.
        reverses = np.sum(weight * change * previous) < 0
        self._pace = self._pace / 2 if reverses else min(1.25 * self._pace, 1.0)
        self._last, pace = step, self._pace
        size = pace * np.sqrt(np.average(change**2, weights=weight))
        return old * np.exp(pace * step[0]), hurst + pace * tilt, float(size)


class MotionLearner:
    """Learns what ``given`` leaves unset of the motion's prior. See `PowerLaw` for ``spared``."""

    def __init__(self, given: Parameters, spared: float, window: Sequence[int]) -> None:
        free = np.isnan([given.scale[0], given.hurst[0]]).tolist()
        self._learns_scale, self._extent = free[0], max(window)
        self._law = PowerLaw(free, MOTION_HURST, spared) if any(free) else None
        self._is_wary = bool(spared)
        self._learns_ratio = bool(np.isnan(given.ratio[0]))
        self.learns = any(free) or self._learns_ratio
        self.modes = np.inf  # how many the data determine

    def update(
        self,
        old: Parameters,
        bands: Bands,
        precision: Array,
        motion: Array,
        probes: Sequence[Sequence[Array]],
        information: float,
    ) -> tuple[Parameters, float]:
        """Better parameters and their relative change, given the MAP's departure ``motion``.

        ``precision`` is the ``old`` prior's on the half spectrum, for rotational motion. Each of
        the ``probes`` is a pull and its response. ``information`` is the data's mean precision per
        pixel and component.
        """
        spectra = [[bands.parts(values) for values in probe] for probe in probes]
        divergent, rotational = (
            np.array(bands.counts(precision * stiffness, own, [(b[n], u[n]) for b, u in spectra]))
            for n, (stiffness, own) in enumerate(
                zip((old.ratio[0], 1.0), bands.parts(motion), strict=True)
            )
        )
        self.modes = max(divergent[0].sum() + rotational[0].sum(), 10.0)
        scale, hurst, step, change = old.scale.copy(), old.hurst.copy(), 1.0, 0.0
        slips = np.all(old.slip_law[:, 0] > 0)
        if self._learns_ratio:
            # Chance alone must not stiffen the divergence: it has to fall a standard error short.
            chance = 1 + np.sqrt(2 / max(divergent[0].sum(), 8.0))
            trusted = SLIPPING_DIVERGENCE if slips else chance
            totals = divergent.sum(axis=1) * (1.0, trusted), rotational.sum(axis=1)
            step = _ratio_step(old.ratio[0], *totals)
            divergent[1] *= step
        if self._law:
            determined, energy = divergent + rotational
            determined *= COUNTED[bool(slips)] if self._is_wary else 1.0
            scale[0], hurst[0], change = self._law.update(
                bands, scale[0], hurst[0], determined, energy
            )
            if self._is_wary and self._learns_scale and information > 0:
                # The data cannot rule out a motion that is too slight for them to see.
                least = (np.pi / self._extent) ** (hurst[0] + 1) / np.sqrt(information)
                if scale[0] < least:
                    scale[0], change = least, abs(np.log(least / old.scale[0]))
        change = max(change, abs(np.log(step)) / 4)
        return replace(old, scale=scale, hurst=hurst, ratio=old.ratio * step), change


def _ratio_step(ratio: float, divergent: Array, rotational: Array) -> float:
    """The factor that gives both parts the same energy per determined mode."""
    modes, energy = np.maximum([divergent, rotational], [1.0, 1e-12]).T
    step = np.clip(
        modes[0] * energy[1] / (modes[1] * energy[0]), 1 / LARGEST_FACTOR, LARGEST_FACTOR
    )
    return float(np.clip(ratio * step, *RATIOS) / ratio)


def better_change(
    prior: FbmFields, old: Array, mode: Array, probes: Sequence[Sequence[Array]], echo: float
) -> tuple[float, float]:
    """The size of a ``mode`` that changes with time, and the spread of its mean.

    The frames' noise gives it ``echo`` times the energy that independent pairs would.
    """
    means = mode.mean(axis=(1, 2), keepdims=True)
    energy = 2 * prior.precision.apply(mode - means, np.empty_like(mode))
    drifts = np.clip(np.mean([np.vdot(b.mean((1, 2)), u.sum((1, 2))) for b, u in probes]), 0, 2)
    determined = np.mean([np.vdot(b, u) for b, u in probes]) - drifts
    factor = np.sqrt(energy / max(echo * determined, 1e-6))
    size = old[0] * np.clip(factor, 1 / LARGEST_FACTOR, LARGEST_FACTOR)
    return float(size), float(np.sqrt(2 * np.mean(means**2) + (old[1] / 4) ** 2) + LEAST_DRIFT)


def better_noise(old: Array, squares: Array, freedom: Array, contrast: Array) -> Array:
    """The noise that brings the standardised residuals' ``squares`` to their ``freedom``."""
    noise = old * np.sqrt(squares / np.maximum(freedom, 1.0))
    noise = np.clip(noise, old / LARGEST_FACTOR, old * LARGEST_FACTOR)
    return np.maximum(noise, NOISE_FLOOR * contrast)


class Learner:
    """Updates the full posterior's parameters that ``given`` leaves unset."""

    def __init__(self, scene: Scene, given: Parameters, spared: float) -> None:
        self._scene, self._given, self._bands = scene, given, Bands(scene.grid)
        free = np.isnan([given.scale, given.hurst]).T.tolist()
        self.motion = MotionLearner(given, spared, scene.window)
        self._laws = {g: PowerLaw(own, IMAGE_HURST) for g, own in enumerate(free) if g and any(own)}

    def update(
        self,
        old: Parameters,
        state: Array,
        scaled: Array,
        counted: Array,
        probes: Sequence[Probe],
        information: float,
    ) -> tuple[Parameters, float]:
        """Better parameters, given the MAP ``state``, and the largest relative change made.

        ``scaled`` holds the standardised residuals, of which the ``counted`` tell the noise.
        """
        squares, freedom = (
            np.sum(values, axis=(0, 2, 3), where=counted)
            for values in (scaled**2, probes[0].signs * probes[0].left)
        )
        noise = better_noise(old.noise, squares, freedom, self._scene.contrast)
        noise = np.where(np.isnan(self._given.noise), noise, old.noise)
        changes = list(np.abs(np.log(noise / old.noise)))
        new, bands = replace(old, scale=old.scale.copy(), hurst=old.hurst.copy()), self._bands

        def precision(group: int) -> Array:
            return bands.magnitude ** (2 * old.hurst[group] + 2) / old.scale[group] ** 2

        if self.motion.learns:
            own = [(probe.pull[:2], probe.response[:2]) for probe in probes]
            motion = self._scene.departure(state[:2])
            new, change = self.motion.update(old, bands, precision(0), motion, own, information)
            changes.append(change)
        for g, law in self._laws.items():
            spectrum = partial(rfft2, norm="ortho")
            own = [
                (spectrum(probe.pull[g + 1]), spectrum(probe.response[g + 1])) for probe in probes
            ]
            counts = bands.counts(precision(g), spectrum(state[g + 1]), own)
            new.scale[g], new.hurst[g], change = law.update(
                bands, old.scale[g], old.hurst[g], *counts
            )
            changes.append(change)
        return replace(new, noise=noise), max(changes)
