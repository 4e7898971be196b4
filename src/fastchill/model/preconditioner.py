"""A multilevel approximation of the inverse Hessian.

One Fourier filter cannot serve seen pixels and gaps alike: their precisions differ by orders of
magnitude. Here smooth bumps of every width each get their own gain,

    M = sum over levels l of  B_l G_l B_l',      G_l = (p_l + w_l)^-1 - (p_(l-1) + w_l)^-1,

where ``p_l`` is the prior's precision at that width and ``w_l`` the data's precision averaged
under the bump. In a uniform region the sum telescopes to ``(prior + data)^-1`` at every
wavenumber. Bumps are local, so a wide gap gets wide bumps without disturbing its surroundings.
Levels 0 and 1 live on the full grid (single pixels, and a [1 2 1] blur); the rest halve it.
"""

import threading
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.optimize import nnls

from fastchill.kernels import multilevel
from fastchill.kernels.normals import standard_normal
from fastchill.model.fbm import FbmFields
from fastchill.model.transfer import as_matrix, bumps, halvings, packed_halvings
from fastchill.support.types import Array

FIT_WAVENUMBERS = 24  # per axis
SMALL_LEVEL = 64 * 64  # pixels; from here down, one call does every level


class _Scratch(threading.local):
    def __init__(self, shapes: list[tuple[int, ...]]) -> None:
        self.down = [np.zeros(shape) for shape in shapes]
        self.up = [np.zeros(shape) for shape in shapes]


class Multilevel:
    """``M`` for a Hessian that is a ``prior`` plus local data. Threads may share it.

    ``local``, which is overwritten, is each field's precision from the data at each point, and then
    the first two's coupling. Of those two's, a share is ``felt`` at level 0, at level 1 and beyond.
    ``size`` is a factor on the prior's amplitude at each point.
    """

    def __init__(
        self,
        prior: FbmFields,
        local: Array,
        felt: Sequence[float] = (1, 1, 1),
        size: Array | None = None,
    ) -> None:
        grid = (prior.shape[1], prior.shape[2])
        self._transfers = halvings(grid)
        data = self._under_bumps(local)
        variances = (
            None if size is None else [*map(np.exp, self._under_bumps(2 * np.log(size)[None]))]
        )
        # A mean under a bump overstates what its rim feels: a mean under the bump's square.
        for level, local in enumerate(data):
            local[[0, 1, -1]] *= felt[min(level, 2)]
            local *= 0.5 if level > 1 else 1.0
        stiffness = _fit_prior(prior, grid)
        # Reading the two finest gains is most of the cost, and single precision halves it.
        self._fine: list[Array] = []
        self._coarse: list[Array] = []
        for level in range(len(data)):
            gain = data.pop(0)
            if variances:  # (p / v + w)^-1 = v (p + v w)^-1
                gain *= variances[level]
            multilevel.to_gain(gain, stiffness, level)
            if variances:
                gain *= variances[level]
            if level < 2:
                self._fine.append(gain.astype(np.float32))
            else:
                self._coarse.append(gain * (gain[0].size / np.prod(grid)))
        self._large = sum(gain[0].size > SMALL_LEVEL for gain in self._coarse)
        small = self._coarse[self._large :]
        flat = np.concatenate([gain.ravel() for gain in small])
        self._small = (flat, *packed_halvings(small[0].shape[1:]))
        self._scratch = _Scratch([gain[:-1].shape for gain in self._coarse])

    def _under_bumps(self, planes: Array) -> list[Array]:
        """The means of ``planes`` at each level."""
        means = [planes, np.empty_like(planes)]
        multilevel.blur(*means)
        for index, transfer in enumerate(self._transfers):
            means.append(transfer.average(means[index + 1 if index else 0]))
        return means

    def apply(self, gradient: Array, out: Array) -> None:
        """Multiply by ``M``."""
        down, up, large = self._scratch.down, self._scratch.up, self._large
        for level in range(large + 1):
            self._transfers[level].restrict(down[level - 1] if level else gradient, down[level])
        multilevel.small_cycle(down[large], *self._small, up[large])
        for level in reversed(range(large)):
            multilevel.apply_gain(self._coarse[level], down[level], False, up[level])
            self._transfers[level + 1].add_prolonged(up[level + 1], up[level])
        multilevel.finish(gradient, *self._fine, up[0], self._transfers[0].up, out)

    def draw(self, generator: np.random.Generator, out: Array) -> None:
        """Write a draw of covariance ``M``."""
        work, roots = np.empty_like(out), self._roots
        multilevel.apply_gain(roots[1], standard_normal(generator, out), False, work)
        multilevel.blur(work, out)
        multilevel.apply_gain(roots[0], standard_normal(generator, work), True, out)
        up = self._scratch.up
        for root, noise, target in zip(roots[2:], self._scratch.down, up, strict=True):
            multilevel.apply_gain(root, standard_normal(generator, noise), False, target)
        levels = [out, *up]
        for n in reversed(range(len(up))):
            self._transfers[n].add_prolonged(levels[n + 1], levels[n])

    def variance(self, fields: list[int], views: Sequence[sparse.csr_array] | None = None) -> Array:
        """The diagonal of ``V M V'``, summed over those ``fields``.

        ``V`` acts along rows and columns with the two ``views``, and is the identity without.
        """
        grid, total = self._fine[0].shape[1:], np.zeros(())
        same = [sparse.csr_array(sparse.identity(size)) for size in grid]
        blurs = [
            as_matrix((np.arange(n)[:, None] + [-1, 0, 1]) % n, np.tile([1, 2, 1], (n, 1)) / 4, n)
            for n in grid
        ]
        levels = zip((*self._fine, *self._coarse), (same, blurs, *bumps(grid)), strict=True)
        for gain, axes in levels:
            rows, columns = ((v @ a).power(2) for v, a in zip(views or same, axes, strict=True))
            total = total + rows @ (gain[fields].sum(axis=0, dtype=float) @ columns.T)
        return total

    @cached_property
    def _roots(self) -> list[Array]:
        return [_square_root(gain) for gain in (*self._fine, *self._coarse)]


def _square_root(gain: Array) -> Array:
    """The symmetric square root at each pixel."""
    out = np.sqrt(np.maximum(gain, 0.0))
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
    variances = []
    symbols = prior.precision_at(*samples)
    symbols[:2] *= np.sqrt(prior.ratio)  # midway between the motion's two parts
    symbols[:, 0, 0] = prior.mean_precision
    for precision in symbols:
        design = (responses * precision).reshape(len(responses), -1).T[1:]
        norms = np.maximum(np.linalg.norm(design, axis=0), np.finfo(float).tiny)
        gains = nnls(design / norms, np.ones(len(design)), maxiter=1000)[0] / norms
        gains[0] = max(gains[0], 1.0 / precision.max())
        variances.append(np.cumsum(np.append(gains, 1.0 / precision[0, 0])))
    return np.ascontiguousarray(1.0 / np.array(variances).T)
