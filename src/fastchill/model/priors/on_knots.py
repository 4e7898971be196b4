"""A motion's prior as the reduced posterior applies it."""

from collections.abc import Sequence

import numpy as np
from scipy.integrate import trapezoid

from fastchill.kernels.normals import standard_normal
from fastchill.model.fbm import FbmFields
from fastchill.model.fourier import Multiplier, Plans
from fastchill.model.knots import Knots
from fastchill.model.preconditioner import Multilevel
from fastchill.support.types import Array

SUMMED_WAVES = 256  # along each axis; the widest knots leave most of them out


def _response(q: Array) -> tuple[Array, Array]:
    """The B-spline's spectrum at ``q`` radians per knot, and its square summed over aliases."""
    aliased = (2416 + 2382 * np.cos(q) + 240 * np.cos(2 * q) + 2 * np.cos(3 * q)) / 5040
    return np.sinc(q / (2 * np.pi)) ** 4, aliased


class KnotPrior(FbmFields):
    """The coefficients' prior: that of the fBm's least-squares projection onto the splines.

    The solver uses `precision`, `precision_root`, `preconditioner` and the short waves. Only
    learning a power law takes the prior to be the same everywhere.
    """

    def __init__(self, knots: Knots, scale: float, hurst: float, ratio: float, spread: float):
        both, self.knots, self.spacing = np.ones(2), knots, knots.spacing.tolist()
        super().__init__(Plans(knots.shape), scale * both, hurst * both, spread * both, ratio)

    def precision_at(self, rows: Array, columns: Array) -> Array:
        spacing = self.knots.spacing
        symbol = super().precision_at(rows / spacing[0], columns / spacing[1])
        (a, b), (c, d) = _response(rows), _response(columns)
        symbol *= spacing.prod() * np.outer(b / a, d / c) ** 2
        symbol[:, 0, 0] = self.mean_precision
        return symbol

    def preconditioner(self, tensor: Array) -> Multilevel:
        """An approximate inverse of this precision plus the data's ``tensor`` on the cells."""
        local = self.knots.add_from_cells(tensor, np.zeros((3, *self.knots.counts)))
        # The spline smooths the shortest waves of its coefficients.
        return Multilevel(self, local, felt=(0.25, 0.7, 1.0))

    def _short_spectrum(self, grid: Sequence[int]) -> Array:
        """The prior variance that the knots leave out, on a quadrant of a ``grid``'s spectrum."""
        waves = [2 * np.pi * np.fft.rfftfreq(n) for n in grid]
        (a, b), (c, d) = (_response(q * s) for q, s in zip(waves, self.spacing, strict=True))
        unresolved = np.maximum(1 - np.outer(a * a / b, c * c / d), 0.0)
        spectrum = unresolved / super().precision_at(*waves)[0]
        spectrum[0, 0] = 0.0
        return spectrum * (1 + 1 / self.ratio) / 2

    def short_variance(self) -> Array | float:
        """What the waves that are too short for the knots add to each component's variance."""
        spectrum = self._short_spectrum((SUMMED_WAVES, SUMMED_WAVES))
        return float(trapezoid(trapezoid(spectrum))) / (SUMMED_WAVES // 2) ** 2

    def short_draw(self, generator: np.random.Generator) -> Array:
        """A draw of those waves on the window."""
        (height, width), shape = self.knots.window, (2, *self.knots.grid)
        root = np.sqrt(self._short_spectrum(self.knots.grid))
        out = standard_normal(generator, np.empty(shape))
        Multiplier(Plans(shape), np.array([root, root])).apply(out, out)
        return out[:, :height, :width]
