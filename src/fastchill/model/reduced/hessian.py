"""The reduced posterior's Gauss-Newton Hessian, which no longer touches the pixels."""

from functools import cached_property

import numpy as np

from fastchill.kernels import cells
from fastchill.kernels.normals import standard_normal
from fastchill.kernels.vectors import dot
from fastchill.model.fbm import FbmFields
from fastchill.model.reduced.knots import KnotPrior
from fastchill.model.terms.brightness import DEGREES, polynomials
from fastchill.support.types import Array

# Pairs of the residual's slopes in dx, dy, the offset and the gain.
MOTION_PAIRS, COUPLING_PAIRS = [(0, 0), (1, 1), (0, 1)], [(2, 0), (2, 1), (3, 0), (3, 1)]
PAIRS = [*MOTION_PAIRS, *COUPLING_PAIRS, (2, 2), (3, 3), (2, 3)]


class KnotHessian:
    """``B' T B + P`` for the splines ``B``, the cells' tensors ``T`` and the prior ``P``.

    ``sums`` ``(10, k, rows, columns)`` are the `PAIRS` over each cell. The `Brightness`, whose
    prior has ``spread``, is integrated out: what it can imitate is taken off the Hessian.
    """

    felt = (0.25, 0.7, 1.0)  # the spline smooths the shortest waves of its coefficients

    def __init__(self, prior: KnotPrior, sums: Array, spread: Array) -> None:
        self.prior: FbmFields = prior
        self.knots, self.sums, self.spread = prior.knots, sums, spread
        self.tensor = sums[:3].sum(axis=1)
        self._coupling = np.ascontiguousarray(sums[3:7].swapaxes(0, 1)).reshape(
            -1, 2, *self.knots.cells
        )
        self._rows, self._columns = map(polynomials, self.knots.centres, self.knots.window)
        rows, columns = (
            (p[:, None] * p).reshape(DEGREES**2, -1) for p in (self._rows, self._columns)
        )
        blocks = (rows @ sums[7:] @ columns.T)[[[0, 2], [2, 1]],].reshape(2, 2, -1, *[DEGREES] * 4)
        scale = spread.reshape(len(spread), -1)
        data = blocks.transpose(2, 0, 3, 5, 1, 4, 6).reshape(len(scale), scale.shape[1], -1)
        outer = scale[:, :, None] * scale[:, None]
        inverse = np.linalg.inv(outer * data + np.eye(scale.shape[1]))
        # The brightness given the motion: its covariance, and that over its prior variance.
        self._covariance = outer * inverse
        self.light_left = np.diagonal(inverse, axis1=1, axis2=2).reshape(spread.shape)

    def __call__(self, change: Array, out: Array) -> None:
        """Multiply ``change`` by the Hessian."""
        self.prior.precision.apply(change, out)
        motion = self.knots.on_cells(change)
        cells.weigh_cells(self.tensor, motion, pull := np.empty_like(motion))
        self.add_pull(pull, self._light_pull(motion) if self.spread.any() else None, out)

    def energy(self, change: Array, gradient: Array) -> float:
        """The energy above the MAP's at ``change`` from it; writes the gradient."""
        self(change, gradient)
        return 0.5 * dot(change.ravel(), gradient.ravel())

    def _light_pull(self, motion: Array) -> Array:
        along = np.empty((len(self._coupling), len(motion[0]), DEGREES))
        cells.light_pull(self._coupling, motion, self._columns, along)
        return (self._rows @ along).reshape(self.spread.shape)

    def _light_fit(self, pull: Array) -> Array:
        return (self._covariance @ pull.reshape(len(pull), -1, 1)).reshape(pull.shape)

    def split(self, pulls: Array) -> tuple[Array, Array]:
        """From cells' pulls ``(4, k, rows, columns)``, those on their motion and on the light."""
        return pulls[:2].sum(axis=1), self._rows @ pulls[2:].swapaxes(0, 1) @ self._columns.T

    def add_pull(self, motion: Array, light: Array | None, out: Array) -> None:
        """Add to ``out`` what is left of those pulls once the light has given way."""
        if light is not None:
            along = self._rows.T @ self._light_fit(light).reshape(-1, DEGREES, DEGREES)
            cells.take_light(self._coupling, along, self._columns, motion)
        self.knots.add_from_cells(motion, out)

    def light_for(self, pull: Array, change: Array) -> Array:
        """How the light answers its ``pull``, if the motion answers with ``change``."""
        return self._light_fit(pull - self._light_pull(self.knots.on_cells(change)))

    def add_random_pull(self, generator: np.random.Generator, out: Array) -> None:
        """Add a draw whose covariance is the data's part of the Hessian."""
        noise = standard_normal(generator, np.empty(self._roots.shape[1:]))
        motion, light = self.split(np.einsum("ab...,b...->a...", self._roots, noise))
        light += generator.standard_normal(light.shape) / np.where(self.spread, self.spread, np.inf)
        self.add_pull(motion, light, out)

    @cached_property
    def _roots(self) -> Array:
        """Each cell's Cholesky factor ``(4, 4, k, rows, columns)``. Many cells lack full rank."""
        entries = {frozenset(pair): plane for pair, plane in zip(PAIRS, self.sums, strict=True)}
        root = np.zeros((4, 4, *self.sums.shape[1:]))
        for i, j in np.argwhere(np.tri(4)).tolist():
            whole = entries[frozenset((i, j))]
            rest = whole - np.sum(root[i, :j] * root[j, :j], axis=0)
            if i == j:
                root[i, i] = np.sqrt(rest * (rest > 1e-10 * whole))
            else:
                np.divide(rest, root[j, j], out=root[i, j], where=root[j, j] > 0)
        return root

    def local_precision(self) -> Array:
        """The cells' tensors, lumped at the knots."""
        return self.knots.add_from_cells(self.tensor, np.zeros((3, *self.knots.counts)))
