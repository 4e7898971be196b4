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
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np
from scipy.ndimage import correlate1d
from scipy.optimize import nnls

from fastchill.kernels import multilevel
from fastchill.kernels.normals import standard_normal
from fastchill.model.fbm import FbmFields
from fastchill.model.hessian import GaussNewton
from fastchill.model.transfer import halvings, packed_halvings, squared_bumps
from fastchill.support.types import Array

FIT_WAVENUMBERS = 24  # per axis
SMALL_LEVEL = 64 * 64  # pixels; from here down, one call does every level


class _Scratch(threading.local):
    def __init__(self, shapes: list[tuple[int, ...]]) -> None:
        self.down = [np.zeros(shape) for shape in shapes]
        self.up = [np.zeros(shape) for shape in shapes]


class Multilevel:
    """The preconditioner ``M`` for one Hessian. Threads may share it."""

    def __init__(self, hessian: GaussNewton) -> None:
        grid = hessian.scene.grid
        self._transfers = halvings(grid)
        data = [hessian.local_precision()]
        data.append(np.empty_like(data[0]))
        multilevel.blur(data[0], data[1])
        for index, transfer in enumerate(self._transfers):
            data.append(transfer.average(data[index + 1 if index else 0]))
        # The image absorbs half of what two sightings say about the motion. And a mean under a
        # bump overstates what its rim feels, which is a mean under the bump's square.
        for level, local in enumerate(data):
            local[[0, 1, -1]] *= 0.5
            local *= 0.5 if level > 1 else 1.0
        stiffness = _fit_prior(hessian.energy.prior, grid)
        # Reading the two finest gains is most of the cost, and single precision halves it.
        self._fine: list[Array] = []
        self._coarse: list[Array] = []
        for level in range(len(data)):
            gain = data.pop(0)
            multilevel.to_gain(gain, stiffness, level)
            if level < 2:
                self._fine.append(gain.astype(np.float32))
            else:
                self._coarse.append(gain * (gain[0].size / np.prod(grid)))
        self._large = sum(gain[0].size > SMALL_LEVEL for gain in self._coarse)
        small = self._coarse[self._large :]
        flat = np.concatenate([gain.ravel() for gain in small])
        self._small = (flat, *packed_halvings(small[0].shape[1:]))
        self._scratch = _Scratch([gain[:-1].shape for gain in self._coarse])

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
        for transfer, (finer, coarser) in reversed(
            list(zip(self._transfers, pairwise([out, *up]), strict=True))
        ):
            transfer.add_prolonged(coarser, finer)

    @cached_property
    def motion_variance(self) -> Array:
        """The diagonal of ``M``, summed over the motion's two components: ``(H, W)``."""
        finest, total = (gain[0].astype(float) + gain[1] for gain in self._fine)
        for axis in (0, 1):
            total = correlate1d(total, np.array([1, 4, 1]) / 16, axis, mode="wrap")
        total += finest
        for gain, (rows, columns) in zip(self._coarse, squared_bumps(total.shape), strict=True):
            total += rows @ ((gain[0] + gain[1]) @ columns.T)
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
def _responses(grid: tuple[int, int]) -> tuple[Array, Array]:
    """A sample of ``|q|^2``, and each level's frequency response there but the last's."""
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
    squared = samples[0][:, None] ** 2 + samples[1] ** 2
    return squared, responses[0][:, :, None] * responses[1][:, None, :]


def _fit_prior(prior: FbmFields, grid: tuple[int, int]) -> Array:
    """The ``p_l``, ``(levels, fields)``, with which the levels best sum to the prior covariance."""
    squared, responses = _responses(grid)
    variances = []
    for precision in prior.precision_at(squared):
        design = (responses * precision).reshape(len(responses), -1).T[1:]
        norms = np.maximum(np.linalg.norm(design, axis=0), np.finfo(float).tiny)
        gains = nnls(design / norms, np.ones(len(design)), maxiter=1000)[0] / norms
        gains[0] = max(gains[0], 1.0 / precision.max())
        variances.append(np.cumsum(np.append(gains, 1.0 / precision[0, 0])))
    return np.ascontiguousarray(1.0 / np.array(variances).T)
