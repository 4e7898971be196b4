"""The model's extensions. Each changes only the seen values or their weights."""

import numpy as np

from fastchill.model.energy import Energy
from fastchill.model.parameters import Model, Parameters
from fastchill.model.scene import Scene
from fastchill.model.terms.base import SMOOTH_AREA, Fit, Trust
from fastchill.model.terms.gaps import Gaps
from fastchill.model.terms.outliers import Outliers
from fastchill.model.terms.slip import Slip
from fastchill.support.types import Array

# Each term and the `Model` switch that turns it on, in the order in which they act.
TERMS = ((Slip, "slip"), (Outliers, "robust"), (Gaps, "discount_gaps"))


class Terms:
    """The terms that ``model`` switches on, for one scene. ``law`` is the given `Trust.law`."""

    def __init__(self, scene: Scene, model: Model, law: Array) -> None:
        self._scene, self.trust = scene, Trust(scene, law)
        self._terms = [kind(scene, self.trust) for kind, switch in TERMS if getattr(model, switch)]
        self.is_robust = model.robust
        self.adapt = any(term.adapts for term in self._terms)
        self.learn = any(term.learns for term in self._terms)

    def variance(self, noise: Array, anchor: Array) -> Array:
        """The variance of ``first``, with ``anchor`` standing in for the motion."""
        variance = noise[:, None, None] ** 2
        for term in self._terms:
            variance = term.variance(variance, anchor)
        return variance

    def energy(self, parameters: Parameters, anchor: Array) -> Energy:
        """The full posterior's energy with today's weights."""
        scene, noise = self._scene, parameters.noise
        weights = np.array([scene.seen_first, scene.seen_second], np.float32)
        weights[0] *= noise[:, None, None] ** 2 / self.variance(noise, anchor)
        return Energy(scene, parameters, weights * self.trust.inliers)

    def update(self, fit: Fit) -> float:
        """Adapt every term to ``fit``, and return the largest relative change."""
        tracked, changes = fit.both & self.trust.textured, [0.0]
        for term in self._terms:
            term.survey(fit.motion, np.logical_or.reduce(tracked))
        for c, used in enumerate(tracked & (self.trust.inliers[0] > 0.5) & (fit.weight > 0)):
            if np.count_nonzero(used) >= 2 * SMOOTH_AREA:
                changes += [term.update(fit, c, used) for term in self._terms]
        return max(changes)

    def slip_in_pixels(self) -> float:
        """The shift that would leave residuals as large as the slip: a mean over the channels."""
        return float(np.mean(np.sqrt(self.trust.slip).mean(axis=(1, 2)) / self._scene.contrast))
