"""The reduced posterior's Gauss-Newton Hessian, which no longer touches the pixels."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastchill.kernels import cells
from fastchill.kernels.normals import standard_normal
from fastchill.kernels.vectors import dot
from fastchill.model.knots import Knots
from fastchill.model.preconditioner import Multilevel
from fastchill.model.priors.motion import MotionPrior
from fastchill.model.terms.base import DX, DY, GAIN, OFFSET
from fastchill.model.terms.brightness import DEGREES, polynomials
from fastchill.model.timeline import Timeline
from fastchill.support.types import Array

# The products of the residual's slopes that are summed over cells.
MOTION_PAIRS = [(DX, DX), (DY, DY), (DX, DY)]
COUPLING_PAIRS = [(OFFSET, DX), (OFFSET, DY), (GAIN, DX), (GAIN, DY)]
PAIRS = [*MOTION_PAIRS, *COUPLING_PAIRS, (OFFSET, OFFSET), (GAIN, GAIN), (OFFSET, GAIN)]


class PairData:
    """``B' T B`` for one pair: the splines ``B`` and the cells' tensors ``T``.

    ``sums`` ``(10, k, rows, columns)`` are the `PAIRS` over each cell. The `Brightness`, whose
    prior has ``spread``, is integrated out: what it can imitate is taken off the Hessian.
    """

    def __init__(self, knots: Knots, sums: Array, spread: Array) -> None:
        self.knots, self.sums, self.spread = knots, sums, spread
        self.tensor = sums[:3].sum(axis=1)
        coupling = np.ascontiguousarray(sums[3:7].swapaxes(0, 1))
        self._coupling = coupling.reshape(-1, 2, *knots.cells)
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


class Sums(NamedTuple):
    """The data of a `KnotHessian`.

    ``pairs`` and ``spread`` are `PairData`'s, with the channels of each layer's pairs side by side.
    ``held`` is like ``pairs``, with a channel for each layer, or empty: what `Persistence` takes
    from the steady mode still bears on the others.
    """

    pairs: Array
    held: Array
    spread: Array


class KnotHessian:
    """On states ``(layer, mode, 2, rows, columns)``, or any reshaping of them.

    Each ``(layer, mode)`` is a *field*, with a prior of its own. The data come in *blocks*, each of
    which sees one mix of the fields: a pair sees its layer's modes at its own time.
    """

    def __init__(
        self, knots: Knots, layers: Sequence[MotionPrior], timeline: Timeline, sums: Sums
    ) -> None:
        self.knots, self.sums, count = knots, sums, timeline.count
        self.shape = (len(layers), count, *knots.shape)
        self._priors = [layer.on(knots, mode) for layer in layers for mode in range(count)]
        each = (np.split(a, len(self._priors), n) for a, n in ((sums.pairs, 1), (sums.spread, 0)))
        self.pairs = [PairData(knots, *part) for part in zip(*each, strict=True)]
        self._held, self._mix = [], np.kron(np.eye(len(layers)), timeline.basis)
        for layer in range(len(layers) if sums.held.size else 0):
            held = PairData(knots, sums.held[:, [layer]], 0 * sums.spread[:1])
            self._held += [held] * (count - 1)
            changing = np.eye(len(self._priors))[layer * count :][1:count]
            self._mix = np.vstack([self._mix, changing])
        self._blocks = [*self.pairs, *self._held]

    def _fields(self, state: Array) -> Array:
        return state.reshape(-1, *self.knots.shape)

    def _seen(self, state: Array) -> Array:
        """The motion that each block sees."""
        fields = self._fields(state)
        return fields if self._mix.size == 1 else np.tensordot(self._mix, fields, 1)

    @contextmanager
    def _by_block(self, out: Array) -> Iterator[Array]:
        """Room for each block's pull, which is then added to the fields in ``out``."""
        if self._mix.size == 1:
            yield self._fields(out)
        else:
            yield (pulls := np.zeros((len(self._mix), *self.knots.shape)))
            self._fields(out)[...] += np.tensordot(self._mix.T, pulls, 1)

    def prior_energy(self, state: Array, gradient: Array) -> float:
        """The priors' energy; writes its gradient."""
        each = zip(self._priors, self._fields(state), self._fields(gradient), strict=True)
        return sum(prior.energy(field, out) for prior, field, out in each)

    def __call__(self, change: Array, out: Array) -> None:
        """Multiply ``change`` by the Hessian."""
        self.prior_energy(change, out)
        with self._by_block(out) as pulls:
            for block, motion, pull in zip(self._blocks, self._seen(change), pulls, strict=True):
                block.add_product(motion, pull)

    def energy(self, change: Array, gradient: Array) -> float:
        """The energy above the MAP's at ``change`` from it; writes the gradient."""
        self(change, gradient)
        return 0.5 * dot(change.ravel(), gradient.ravel())

    def add_pulls(self, sums: Array, own: Array | float, out: Array) -> Array:
        """Add the cells' pulls ``(4, k, rows, columns)``. Returns the light's, with its ``own``."""
        light, count = np.zeros(self.sums.spread.shape) + own, len(self.pairs)
        with self._by_block(out) as pulls:
            each = self.pairs, np.split(sums, count, 1), np.split(light, count), pulls
            for pair, part, total, pull in zip(*each, strict=False):
                motion, lit = pair.split(part)
                total += lit
                pair.add_pull(motion, total, pull)
        return light

    def light_for(self, pull: Array, change: Array) -> Array:
        """As `PairData.light_for`, for all channels."""
        each = zip(self.pairs, np.split(pull, len(self.pairs)), self._seen(change), strict=False)
        return np.concatenate([pair.light_for(own, motion) for pair, own, motion in each])

    def add_noise(self, generator: np.random.Generator, out: Array, only_held: bool) -> None:
        """Add a draw whose covariance is the data's part of the Hessian, or its ``held`` part."""
        with self._by_block(out) as pulls:
            for index in range(only_held * len(self.pairs), len(self._blocks)):
                self._blocks[index].add_random_pull(generator, pulls[index])

    def random_pull(self, generator: np.random.Generator, out: Array) -> None:
        """Write a draw whose covariance is the Hessian."""
        standard_normal(generator, out)
        for prior, field in zip(self._priors, self._fields(out), strict=True):
            prior.pull_of(field)
        self.add_noise(generator, out, only_held=False)

    def preconditioner(self) -> "ByField":
        """An approximation of the inverse, which takes the fields to be independent."""
        tensors = np.tensordot(self._mix.T**2, [block.tensor for block in self._blocks], 1)
        parts = [p.preconditioner(tensor) for p, tensor in zip(self._priors, tensors, strict=True)]
        return ByField(parts, self.knots.shape)


class ByField(NamedTuple):
    """A preconditioner for each field of ``shape``."""

    parts: Sequence[Multilevel]
    shape: tuple[int, ...]

    def apply(self, gradient: Array, out: Array) -> None:
        """Multiply by ``M``."""
        each = gradient.reshape(-1, *self.shape), out.reshape(-1, *self.shape)
        for part, source, target in zip(self.parts, *each, strict=True):
            part.apply(source, target)

    def draw(self, generator: np.random.Generator, out: Array) -> None:
        """Write a draw of covariance ``M``."""
        for part, target in zip(self.parts, out.reshape(-1, *self.shape), strict=True):
            part.draw(generator, target)
