"""The paper's coarse-to-fine search: L-BFGS over a growing Coiflet expansion."""

import numpy as np
import pywt

from fastchill.inference.lbfgs import minimise
from fastchill.model.energy import Energy
from fastchill.model.hessian import GaussNewton
from fastchill.model.preconditioner import Multilevel
from fastchill.support.types import Array

WAVELET = "coif5"  # ten vanishing moments
IMAGE_LEAD = 1  # octaves by which the images' expansion is finer than the motion's
STAGE_EVALUATIONS = 40


def scaling_basis(size: int, level: int) -> Array:
    """Orthonormal columns that span the periodic Coiflet approximations ``level`` octaves down."""
    sizes = [-(-size // 2**octave) for octave in range(level, -1, -1)]
    basis = np.eye(sizes[0])
    for finer in sizes[1:]:
        basis = pywt.idwt(basis, None, WAVELET, "periodization", axis=0)[:finer]
    return np.linalg.qr(basis)[0]  # cutting odd lengths spoils orthogonality slightly


class _Projection:
    """Keeps the wavelet coefficients down to one level."""

    def __init__(self, grid: tuple[int, int], level: int) -> None:
        self._bases = [
            [scaling_basis(size, octaves) for size in grid]
            for octaves in (level, max(level - IMAGE_LEAD, 0))
        ]

    def __call__(self, state: Array) -> Array:
        parts = [
            rows @ (rows.T @ fields @ columns) @ columns.T
            for (rows, columns), fields in zip(self._bases, (state[:2], state[2:]), strict=True)
        ]
        return np.concatenate(parts)


def expand(energy: Energy, state: Array) -> int:
    """Minimise over ever more scales, in place, short of the finest. Returns the evaluations."""
    evaluations = 0
    for level in range(int(np.log2(min(energy.scene.grid))) - 1, 0, -1):
        evaluations += _stage(energy, state, _Projection(energy.scene.grid, level))
    return evaluations


def _stage(energy: Energy, state: Array, project: _Projection) -> int:
    state[...] = project(state)
    preconditioner = Multilevel(GaussNewton(energy, state))

    def precondition(gradient: Array, out: Array) -> None:
        preconditioner.apply(project(gradient), out)
        out[...] = project(out)

    return minimise(energy, precondition, state, 1e-2, STAGE_EVALUATIONS).evaluations
