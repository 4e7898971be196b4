"""Learning parameters by maximising the evidence (MacKay, Bayesian Interpolation, 1992).

Under the Laplace approximation the evidence is stationary when, in each band of wavenumbers,
twice the MAP's prior energy equals the number of modes that the data determine; and when the
squared residuals equal the noise variance times the degrees of freedom left over. Those counts
are traces of the inverse Hessian, which a `Probe` estimates.
"""

from collections.abc import Sequence

import numpy as np
from scipy.fft import rfft2
from scipy.optimize import minimize_scalar

from fastchill.inference.probe import Probe
from fastchill.model.parameters import Parameters
from fastchill.model.scene import Scene
from fastchill.support.types import Array

BANDS_PER_OCTAVE = 8
LARGEST_FACTOR = 3.0  # by which one round may change an amplitude
LARGEST_HURST_STEP = 0.5
# Hurst exponents: the range searched, and a weak Gaussian prior that decides where data cannot.
# A smoother image prior than this gains no accuracy, and doubles the cost of every solve.
MOTION_HURST, IMAGE_HURST = (0.5, 2.0), (-1.0, 1.5)
USUAL_HURST, HURST_SPREAD = 1.0, 0.5
# Noise-free and identical images drive amplitudes to zero; floors keep the problem well posed.
NOISE_FLOOR = 0.02  # of the rms difference between neighbouring pixels
SCALE_FLOOR = 1e-4


class Learner:
    """Updates the parameters that ``given`` leaves unset, for one scene."""

    def __init__(self, scene: Scene, given: Parameters) -> None:
        self._scene, self._given = scene, given
        self._steps, self._pace = np.zeros((len(given.scale), 2)), np.ones(len(given.scale))
        self.motion_modes = np.inf  # how many the data determine
        rows, columns = np.fft.fftfreq(scene.grid[0])[:, None], np.fft.rfftfreq(scene.grid[1])
        self._magnitude = 2 * np.pi * np.hypot(rows, columns)
        self._magnitude[0, 0] = np.pi
        self._count = scene.plans.mirrored * np.ones_like(rows)
        self._count[0, 0] = 0.0  # the mean's prior is not learned
        octave = np.log2(self._magnitude / self._magnitude.min())
        self._band = (BANDS_PER_OCTAVE * octave).astype(np.intp).ravel()
        modes = np.maximum(self._by_band(1.0), 1.0)
        self._log_wavenumber = self._by_band(np.log(self._magnitude)) / modes

    def _by_band(self, values: Array | float) -> Array:
        return np.bincount(self._band, (self._count * values).ravel())

    def update(
        self, old: Parameters, state: Array, scaled: Array, counted: Array, probes: Sequence[Probe]
    ) -> tuple[Parameters, float]:
        """Better parameters, given the MAP ``state``, and the largest relative change made.

        ``scaled`` holds the standardised residuals, of which the ``counted`` tell the noise.
        """
        fields = [*self._scene.departure(state[:2]), *state[2:]]
        noise = self._noise(old.noise, scaled, counted, probes[0])
        changes = list(np.abs(np.log(noise / old.noise)))
        scale, hurst = old.scale.copy(), old.hurst.copy()
        for group in np.flatnonzero(
            np.isnan(self._given.scale) | np.isnan(self._given.hurst)
        ).tolist():
            precision = self._magnitude ** (2 * hurst[group] + 2) / scale[group] ** 2
            determined = energy = np.zeros_like(self._log_wavenumber)
            for field in (0, 1) if group == 0 else (group + 1,):
                f = rfft2(fields[field], norm="ortho")
                energy = energy + self._by_band(precision * (f.conj() * f).real)
                determined = determined + np.mean([self._determined(p, field) for p in probes], 0)
            if group == 0:
                self.motion_modes = max(determined.sum(), 10.0)
            scale[group], hurst[group], change = self._power_law(group, old, determined, energy)
            changes.append(change)
        return Parameters(scale, hurst, noise, old.slip_law), max(changes)

    def _determined(self, probe: Probe, field: int) -> Array:
        """How many of a field's modes the data determine, in each band."""
        b, u = (rfft2(values[field], norm="ortho") for values in (probe.pull, probe.response))
        counts = self._by_band((b.conj() * u).real)
        # The mean's share is 1, but its noise cancels that of the longest waves.
        counts[0] += (b[0, 0] * u[0, 0]).real - 1.0
        return counts

    def _noise(self, old: Array, scaled: Array, counted: Array, probe: Probe) -> Array:
        squares, freedom = (
            np.sum(values, axis=(0, 2, 3), where=counted)
            for values in (scaled**2, probe.signs * probe.left)
        )
        noise = old * np.sqrt(squares / np.maximum(freedom, 1.0))
        noise = np.clip(noise, old / LARGEST_FACTOR, old * LARGEST_FACTOR)
        noise = np.maximum(noise, NOISE_FLOOR * self._scene.contrast)
        return np.where(np.isnan(self._given.noise), noise, old)

    def _power_law(
        self, group: int, old: Parameters, determined: Array, energy: Array
    ) -> tuple[float, float, float]:
        """Multiply the precision by ``r = exp(level + 2 tilt x)``, ``x`` being log wavenumber.

        ``r`` maximises ``sum(determined * log r - energy * r) / 2``, a concave function that has
        the evidence's gradient at ``r = 1``.
        """
        scale, hurst = old.scale[group], old.hurst[group]
        scale_is_free = np.isnan(self._given.scale[group])
        weight = np.maximum(determined, 0.0) + 1e-12
        # Tilting about the wavenumbers that count keeps the two unknowns apart.
        pivot = np.average(self._log_wavenumber, weights=weight) if scale_is_free else 0.0
        x = self._log_wavenumber - pivot
        total, limit = max(determined.sum(), 1.0), 2 * np.log(LARGEST_FACTOR)

        def best_level(tilt: float) -> float:
            tilted = max(np.sum(energy * np.exp(2 * tilt * x)), np.finfo(float).tiny)
            level = np.clip(np.log(total) - np.log(tilted), -limit, limit)
            return float(level) if scale_is_free else 0.0

        def cost(tilt: float) -> float:
            log_ratio = best_level(tilt) + 2 * tilt * x
            belief = ((hurst + tilt - USUAL_HURST) / HURST_SPREAD) ** 2
            return float(np.sum(energy * np.exp(log_ratio) - determined * log_ratio) + belief)

        tilt = 0.0
        if np.isnan(self._given.hurst[group]):
            allowed = np.array(IMAGE_HURST if group else MOTION_HURST) - hurst
            bounds = np.clip(allowed, -LARGEST_HURST_STEP, LARGEST_HURST_STEP)
            tilt = minimize_scalar(cost, bounds=bounds, options={"xatol": 1e-6}).x
        if scale_is_free:
            scale = max(scale * np.exp(tilt * pivot - best_level(tilt) / 2), SCALE_FLOOR)
        step = np.array([np.log(scale / old.scale[group]), tilt])
        change, previous = (s[0] - s[1] * self._log_wavenumber for s in (step, self._steps[group]))
        # The MAP lags behind the parameters, which can set them swinging; a reversal damps them.
        reverses = np.sum(weight * change * previous) < 0
        self._pace[group] = (
            self._pace[group] / 2 if reverses else min(1.25 * self._pace[group], 1.0)
        )
        self._steps[group], pace = step, self._pace[group]
        size = pace * np.sqrt(np.average(change**2, weights=weight))
        return old.scale[group] * np.exp(pace * step[0]), hurst + pace * tilt, float(size)
