"""The model's extensions. Each changes only the seen values or their weights."""

import numpy as np

from fastchill.model.energy import Energy
from fastchill.model.hessian import GaussNewton
from fastchill.model.parameters import Model, Parameters
from fastchill.model.scene import Scene
from fastchill.model.terms.base import SMOOTH_AREA, Fit, Trust
from fastchill.model.terms.gain import Gain
from fastchill.model.terms.gaps import Gaps
from fastchill.model.terms.outliers import Outliers
from fastchill.model.terms.slip import Slip
from fastchill.support.types import Array

# Each term and the `Model` switch that turns it on, in the order in which they act.
TERMS = ((Gain, "robust"), (Slip, "slip"), (Outliers, "robust"), (Gaps, "discount_gaps"))
FLAT = 1e-3  # of the rms difference between neighbours


class Terms:
    """The terms that ``model`` switches on, for one scene. ``law`` is the given `Trust.law`."""

    def __init__(self, scene: Scene, model: Model, law: Array) -> None:
        self._scene, self.trust = scene, Trust(scene, law)
        self._terms = [kind(scene, self.trust) for kind, switch in TERMS if getattr(model, switch)]
        self.adapt = any(term.adapts for term in self._terms)
        self.learn = any(term.learns for term in self._terms)
        # Flat parts, such as dry land under a radar, match under any motion and so tell nothing.
        pair = np.stack([scene.first, scene.second])
        steps = [np.abs(np.diff(pair, axis=a, append=pair.take([-2], a))) for a in (2, 3)]
        self._textured = np.any(steps[0] + steps[1] > FLAT * scene.contrast[:, None, None], axis=0)

    def energy(self, parameters: Parameters, anchor: Array) -> Energy:
        """The energy with today's weights, and with ``anchor`` standing in for the motion."""
        scene = self._scene
        variance = noise = parameters.noise[:, None, None] ** 2
        for term in self._terms:
            variance = term.variance(variance, anchor)
        weights = np.array([scene.seen_first, scene.seen_second], np.float32)
        weights[0] *= noise / variance
        return Energy(scene, parameters, weights * self.trust.inliers)

    def update(self, hessian: GaussNewton, residual: Array, probe: Array | None) -> float:
        """Adapt to the MAP's ``residual`` ``(2, k, h, w)``; returns the largest relative change.

        ``probe`` stacks the two parts of `Fit.probe` for every channel.
        """
        energy, changes = hessian.energy, [0.0]
        both = self._scene.seen_in_both(hessian.motion)
        for term in self._terms:
            term.survey(self._scene.crop(hessian.motion), np.any(both & self._textured, axis=0))
        for c, weight in enumerate(energy.first_weight):
            used = both[c] & self._textured[c] & (self.trust.inliers[0, c] > 0.5) & (weight > 0)
            if used.sum() >= 2 * SMOOTH_AREA:
                errors, noise = residual[:, c].astype(np.float32), energy.parameters.noise[c]
                planes = hessian.warped[c], hessian.slopes[:, c], weight, both[c], self._textured[c]
                own = None if probe is None else (probe[0, c], probe[1, c])
                fit = Fit(c, noise, errors, *planes, used, own)
                changes += [term.update(fit) for term in self._terms]
        return max(changes)
