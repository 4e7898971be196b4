"""Preconditioned conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastchill.kernels.vectors import add_scaled, advance, dot
from fastchill.support.types import Array

Operator = Callable[[Array, Array], object]


class Solve(NamedTuple):
    """How a solve went."""

    applications: int
    converged: bool


def solve(
    operator: Operator,
    precondition: Operator,
    right_side: Array,
    solution: Array,
    tolerance: float,
    limit: int,
) -> Solve:
    """Improve ``solution`` of ``operator(solution) = right_side`` in place.

    Stops when the residual is ``tolerance`` times the right side, both in the preconditioner's
    norm, or after ``limit`` iterations.
    """
    residual, direction, work = right_side.copy(), np.empty_like(solution), np.empty_like(solution)
    x, r, p, w = solution.ravel(), residual.ravel(), direction.ravel(), work.ravel()
    precondition(residual, direction)
    size = dot(r, p)
    goal, applications = tolerance**2 * size, 0
    if solution.any():
        operator(solution, work)
        add_scaled(r, -1.0, w, r)
        precondition(residual, direction)
        size, applications = dot(r, p), 1
    while size > goal and applications < limit:
        operator(direction, work)
        applications += 1
        step = size / dot(p, w)
        add_scaled(r, -step, w, r)
        precondition(residual, work)
        size, previous = dot(r, w), size
        advance(x, step, p, size / previous, w)
    return Solve(applications, bool(size <= goal))
