"""The reduced posterior's Gauss-Newton Hessian, which no longer touches the pixels."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastchill.kernels import cells
from fastchill.kernels.normals import standard_normal
from fastchill.kernels.vectors import dot
from fastchill.model.divergence import Stiffened
from fastchill.model.fbm import FbmFields
from fastchill.model.fourier import Multiplier
from fastchill.model.parameters import Parameters
from fastchill.model.preconditioner import Curvature, Multilevel
from fastchill.model.reduced.knots import KnotPrior, Knots
from fastchill.model.terms.brightness import DEGREES, polynomials
from fastchill.model.timeline import Timeline
from fastchill.support.types import Array

# Pairs of the residual's slopes in dx, dy, the offset and the gain.
MOTION_PAIRS, COUPLING_PAIRS = [(0, 0), (1, 1), (0, 1)], [(2, 0), (2, 1), (3, 0), (3, 1)]
PAIRS = [*MOTION_PAIRS, *COUPLING_PAIRS, (2, 2), (3, 3), (2, 3)]


class PairData:
    """``B' T B`` for one pair: the splines ``B`` and the cells' tensors ``T``.

    ``sums`` ``(10, k, rows, columns)`` are the `PAIRS` over each cell. The `Brightness`, whose
    prior has ``spread``, is integrated out: what it can imitate is taken off the Hessian.
    """

    def __init__(self, knots: Knots, sums: Array, spread: Array) -> None:
        self.knots, self.sums, self.spread = knots, sums, spread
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

    def add_product(self, change: Array, out: Array) -> None:
        """Add this part of the Hessian, times ``change``."""
        motion = self.knots.on_cells(change)
        cells.weigh_cells(self.tensor, motion, pull := np.empty_like(motion))
        self.add_pull(pull, self._light_pull(motion) if self.spread.any() else None, out)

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


class _EachMode:
    """An operator for each two fields of a state."""

    def __init__(self, operators: Sequence[Multiplier | Stiffened]) -> None:
        self._operators = operators

    def apply(self, state: Array, out: Array) -> float:
        """As `Multiplier.apply`."""
        parts = (slice(2 * mode, 2 * mode + 2) for mode in range(len(self._operators)))
        return sum(o.apply(state[p], out[p]) for o, p in zip(self._operators, parts, strict=True))


class ModesPrior:
    """A `KnotPrior` for each mode of a `Timeline`."""

    def __init__(self, knots: Knots, parameters: Parameters, count: int) -> None:
        self.modes = [KnotPrior(knots, parameters, mode) for mode in range(count)]
        self.precision = _EachMode([prior.precision for prior in self.modes])

    @cached_property
    def precision_root(self) -> _EachMode:
        """The symmetric square root of the precision."""
        return _EachMode([prior.precision_root for prior in self.modes])


class Sums(NamedTuple):
    """The data of a `KnotHessian`.

    ``pairs`` and ``spread`` are `PairData`'s, for all channels. ``held`` is like ``pairs``, for one
    channel or none: what `Persistence` takes from the steady mode still bears on the others.
    """

    pairs: Array
    held: Array
    spread: Array


class KnotHessian:
    """The prior plus each pair's data, on the modes of a ``timeline``."""

    def __init__(
        self, knots: Knots, parameters: Parameters, timeline: Timeline, sums: Sums
    ) -> None:
        self.knots, self.timeline, self.sums = knots, timeline, sums
        self.shape = (2 * timeline.count, *knots.counts)
        self.prior = ModesPrior(knots, parameters, timeline.count)
        self._channels = timeline.channels(len(sums.spread))
        self.pairs = [PairData(knots, sums.pairs[:, c], sums.spread[c]) for c in self._channels]
        self._held = PairData(knots, sums.held, 0 * sums.spread[:1]) if sums.held.size else None
        self.tensor = np.sum([pair.tensor for pair in self.pairs], axis=0)

    @contextmanager
    def _by_pair(self, out: Array) -> Iterator[Array]:
        """Room for each pair's pull, which is then added to the modes in ``out``."""
        if self.timeline.count == 1:
            yield out[None]
        else:
            yield (pulls := np.zeros_like(self.timeline.by_pair(out)))
            self.timeline.add_to_modes(pulls, out)

    def __call__(self, change: Array, out: Array) -> None:
        """Multiply ``change`` by the Hessian."""
        self.prior.precision.apply(change, out)
        with self._by_pair(out) as pulls:
            for pair, motion, pull in zip(
                self.pairs, self.timeline.motions(change), pulls, strict=True
            ):
                pair.add_product(motion, pull)
        for mode in range(2, len(out), 2):
            if self._held:
                self._held.add_product(change[mode : mode + 2], out[mode : mode + 2])

    def energy(self, change: Array, gradient: Array) -> float:
        """The energy above the MAP's at ``change`` from it; writes the gradient."""
        self(change, gradient)
        return 0.5 * dot(change.ravel(), gradient.ravel())

    def add_pulls(self, sums: Array, own: Array | float, out: Array) -> Array:
        """Add the cells' pulls ``(4, k, rows, columns)``. Returns the light's, with its ``own``."""
        light = np.zeros(self.sums.spread.shape) + own
        with self._by_pair(out) as pulls:
            for pair, channels, pull in zip(self.pairs, self._channels, pulls, strict=True):
                motion, lit = pair.split(sums[:, channels])
                light[channels] += lit
                pair.add_pull(motion, light[channels], pull)
        return light

    def light_for(self, pull: Array, change: Array) -> Array:
        """As `PairData.light_for`, for all channels."""
        each = zip(self.pairs, self._channels, self.timeline.motions(change), strict=True)
        return np.concatenate([pair.light_for(pull[c], motion) for pair, c, motion in each])

    def add_held_noise(self, generator: np.random.Generator, out: Array) -> None:
        """Add a draw whose covariance is the ``held`` part of the Hessian."""
        for mode in range(2, len(out), 2):
            if self._held:
                self._held.add_random_pull(generator, out[mode : mode + 2])

    def add_random_pull(self, generator: np.random.Generator, out: Array) -> None:
        """Add a draw whose covariance is the data's part of the Hessian."""
        with self._by_pair(out) as pulls:
            for pair, pull in zip(self.pairs, pulls, strict=True):
                pair.add_random_pull(generator, pull)
        self.add_held_noise(generator, out)

    def preconditioner(self) -> "ByMode":
        """An approximation of the inverse, which takes the modes to be independent."""
        tensors = np.tensordot(self.timeline.basis.T**2, [pair.tensor for pair in self.pairs], 1)
        tensors[1:] += self._held.tensor if self._held else 0.0
        return ByMode(list(map(_ModeCurvature, self.prior.modes, tensors)))


class _ModeCurvature:
    felt = (0.25, 0.7, 1.0)  # the spline smooths the shortest waves of its coefficients

    def __init__(self, prior: KnotPrior, tensor: Array) -> None:
        self.prior: FbmFields = prior
        self._knots, self._tensor = prior.knots, tensor

    def local_precision(self) -> Array:
        """The cells' tensors, lumped at the knots."""
        return self._knots.add_from_cells(self._tensor, np.zeros((3, *self._knots.counts)))


class ByMode:
    """A `Multilevel` preconditioner for each mode."""

    def __init__(self, curvatures: Sequence[Curvature]) -> None:
        self.modes = list(map(Multilevel, curvatures))

    def apply(self, gradient: Array, out: Array) -> None:
        """Multiply by ``M``."""
        for index, mode in enumerate(self.modes):
            mode.apply(gradient[2 * index : 2 * index + 2], out[2 * index : 2 * index + 2])

    def draw(self, generator: np.random.Generator, out: Array) -> None:
        """Write a draw of covariance ``M``."""
        for index, mode in enumerate(self.modes):
            mode.draw(generator, out[2 * index : 2 * index + 2])
