"""A multilevel approximation of the inverse Hessian.

One Fourier filter cannot serve seen pixels and gaps alike: their precisions differ by orders of
magnitude. Here smooth bumps of every width each get their own gain,

    M = sum over levels l of  B_l G_l B_l',      G_l = (p_l + w_l)^-1 - (p_(l-1) + w_l)^-1,

where ``p_l`` is the prior's precision at that width and ``w_l`` the data's precision averaged
under the bump. In a uniform region the sum telescopes to ``(prior + data)^-1`` at every
wavenumber. Bumps are local, so a wide gap gets wide bumps without disturbing its surroundings.
Levels 0 and 1 live on the full grid (single pixels, and a [1 2 1] blur); the rest halve it.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.optimize import nnls

from fastchill.kernels import multilevel
from fastchill.model.fbm import FbmFields
from fastchill.model.separable import Separable, as_matrix
from fastchill.model.transfer import bumps, halvings, packed_halvings
from fastchill.support.types import Array

FIT_WAVENUMBERS = 24  # per axis


class Multilevel:
    """``M`` for independent groups of fields, each with a Hessian of its prior plus local data.

    ``local`` ``(groups, fields + 1, H, W)``, which is overwritten, is each field's precision from
    the data at each point, and then the first two's coupling. Of those two's, a share is ``felt``
    at level 0, at level 1 and beyond. ``size`` ``(groups, H, W)`` is a factor on the priors'
    amplitudes. Threads may share it.
    """

    def __init__(
        self,
        priors: Sequence[FbmFields],
        local: Array,
        felt: Sequence[float] = (1, 1, 1),
        size: Array | None = None,
    ) -> None:
        grid, self._shape = local.shape[2:], (len(priors), *priors[0].shape)
        data, stiffness = _under_bumps(local), [_fit_prior(prior, grid) for prior in priors]
        logs = [] if size is None else _under_bumps(2 * np.log(size)[:, None])
        # Reading the two finest gains is most of the cost, and single precision halves it.
        fine, coarse = np.empty((len(local), 2, *local.shape[1:]), np.float32), []
        for level in range(len(data)):
            gain, variance = data.pop(0), np.exp(logs[level]) if logs else None
            # A mean under a bump overstates what its rim feels: a mean under the bump's square.
            if felt[min(level, 2)] != 1:
                gain[:, [0, 1, -1] if gain.shape[1] > 3 else slice(None)] *= felt[min(level, 2)]
            if level > 1:
                gain *= 0.5
            if variance is not None:  # (p / v + w)^-1 = v (p + v w)^-1
                gain *= variance
            for own, prior in zip(gain, stiffness, strict=True):
                multilevel.to_gain(own, prior, level)
            if variance is not None:
                gain *= variance
            if level < 2:
                fine[:, level] = gain
            else:
                coarse.append(gain.reshape(len(gain), -1) * (gain.size / local.size))
        self.levels = multilevel.Levels(fine, np.hstack(coarse), *packed_halvings(grid))

    def apply(self, gradient: Array, out: Array) -> None:
        """Multiply by ``M``."""
        multilevel.cycle(gradient.reshape(self._shape), self.levels, out.reshape(self._shape))

    def draw(self, generator: np.random.Generator, out: Array) -> None:
        """Write a draw of covariance ``M``."""
        count = self._shape[0], len(self.levels.shapes) + 1
        keys = generator.integers(2**64, size=count, dtype=np.uint64)
        multilevel.synthesise(keys, self._roots, out.reshape(self._shape))

    def _gains(self, levels: multilevel.Levels) -> list[Array]:
        """Views ``(fields + 1, groups, ...)`` of each level's."""
        groups, planes = self._shape[0], self._shape[1] + 1
        parts = np.split(levels.coarse, planes * levels.starts[1:-1], axis=1)
        each = zip(parts, levels.shapes[1:], strict=True)
        coarse = (part.reshape(groups, planes, *shape) for part, shape in each)
        return [gain.swapaxes(0, 1) for gain in (*levels.fine.swapaxes(0, 1), *coarse)]

    def variance(self, fields: list[int], view: Separable | None = None) -> Array:
        """Each group's diagonal of ``view M view'``, summed over those ``fields``."""
        spreads, gains = _squared_bumps(self._shape[2:], view), self._gains(self.levels)
        total = np.zeros((self._shape[0], *spreads[0].target))
        for spread, gain in zip(spreads, gains, strict=True):
            for field in fields:
                spread(gain[field], total, add=True)
        return total

    @cached_property
    def _roots(self) -> multilevel.Levels:
        roots = self.levels._replace(fine=self.levels.fine.copy(), coarse=self.levels.coarse.copy())
        for gain in self._gains(roots):
            gain[...] = _square_root(gain)
        return roots


@lru_cache(maxsize=16)
def _squared_bumps(grid: tuple[int, int], view: Separable | None) -> list[Separable]:
    same = [sparse.csr_array(sparse.identity(size)) for size in grid]
    blurs = [
        as_matrix((np.arange(n)[:, None] + [-1, 0, 1]) % n, np.tile([1, 2, 1], (n, 1)) / 4, n)
        for n in grid
    ]
    views = [as_matrix(*own, n) for own, n in zip(view.tables, grid, strict=True)] if view else same
    return [
        Separable.of(*((v @ a).power(2) for v, a in zip(views, axes, strict=True)))
        for axes in (same, blurs, *bumps(grid))
    ]


def _under_bumps(values: Array) -> list[Array]:
    """The means of ``values`` ``(groups, planes, H, W)`` at each level."""
    planes = values.reshape(-1, *values.shape[2:])
    means = [planes, np.empty_like(planes)]
    multilevel.blur(*means)
    for index, transfer in enumerate(halvings(values.shape[2:])):
        means.append(transfer.average(means[index + 1 if index else 0]))
    return [mean.reshape(*values.shape[:2], *mean.shape[1:]) for mean in means]


def _square_root(gain: Array) -> Array:
    """The symmetric square root at each pixel."""
    out = np.sqrt(np.maximum(gain, 0.0))
    if len(gain) > 2:
        xx, yy, xy = (gain[plane].astype(float) for plane in (0, 1, -1))
        area = np.sqrt(np.maximum(xx * yy - xy * xy, 0.0))
        norm = np.sqrt(np.maximum(xx + yy + 2.0 * area, np.finfo(float).tiny))
        out[0], out[1], out[-1] = (xx + area) / norm, (yy + area) / norm, xy / norm
    return out


@lru_cache(maxsize=32)
def _responses(grid: tuple[int, int]) -> tuple[list[Array], Array]:
    """Wavenumbers along each axis, and the frequency response there of all levels but the last."""
    samples, responses = [], []
    for axis, size in enumerate(grid):
        cycles = np.unique(np.rint(np.geomspace(1, size // 2, FIT_WAVENUMBERS)))
        q = 2 * np.pi * np.append(0.0, cycles) / size
        levels, spacing, passed = [np.ones_like(q), np.cos(q / 2) ** 4], 1.0, np.ones_like(q)
        for transfer in halvings(grid)[:-1]:
            passed = passed * np.cos(np.minimum(q * spacing, np.pi) / 2) ** 8
            spacing = size / transfer.coarse[axis]
            levels.append(passed)
        samples.append(q)
        responses.append(np.array(levels))
    return samples, responses[0][:, :, None] * responses[1][:, None, :]


def _fit_prior(prior: FbmFields, grid: tuple[int, int]) -> Array:
    """The ``p_l``, ``(levels, fields)``, with which the levels best sum to the prior covariance."""
    samples, responses = _responses(grid)
    variances: list[Array] = []
    symbols = prior.precision_at(*samples)
    symbols[:2] *= np.sqrt(prior.ratio)  # midway between the motion's two parts
    symbols[:, 0, 0] = prior.mean_precision
    for field, precision in enumerate(symbols):
        if field and np.array_equal(precision, symbols[field - 1]):
            variances.append(variances[-1])
            continue
        design = (responses * precision).reshape(len(responses), -1).T[1:]
        norms = np.maximum(np.linalg.norm(design, axis=0), np.finfo(float).tiny)
        gains = nnls(design / norms, np.ones(len(design)), maxiter=1000)[0] / norms
        gains[0] = max(gains[0], 1.0 / precision.max())
        variances.append(np.cumsum(np.append(gains, 1.0 / precision[0, 0])))
    return np.ascontiguousarray(1.0 / np.array(variances).T)
