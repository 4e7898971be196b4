"""Values of ``first`` that land on nothing seen count for less."""

import numpy as np

from fastchill.model.terms.base import Term
from fastchill.support.types import Array

# In a gap of ``second`` the mode copies ``first``, then takes that copy's texture for evidence
# of the motion. Noise worth this many pixels of shift leaves the copy only its broad features.
GAP_DOUBT = 2.0


class Gaps(Term):
    """Values that land in a gap get more noise, and those that leave the image no weight."""

    adapts = False

    def variance(self, variance: Array, anchor: Array) -> Array:
        scene = self.scene
        doubt = (GAP_DOUBT * scene.contrast[:, None, None]) ** 2
        stays = scene.lands_on(np.ones(scene.window, bool), anchor)
        return np.where(stays, variance + ~scene.seen_in_both(anchor) * doubt, np.inf)
