"""Preconditioned conjugate gradients."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastchill.kernels.vectors import add_scaled, advance, dot
from fastchill.support.types import Array

Operator = Callable[[Array, Array], object]
MOST_ITERATIONS = 2000
# Tolerances: for a step that the next one mends, for an estimate, and for a draw. A draw that stops
# early is too small, as the widest modes are the last to arrive.
ROUGH, FAIR, FINE = 0.05, 0.02, 3e-3


@dataclass(frozen=True)
class Work:
    """Applications of an operator, and solves that did not reach their tolerance."""

    applications: int = 0
    unfinished: int = 0

    def __add__(self, other: "Work") -> "Work":
        return Work(self.applications + other.applications, self.unfinished + other.unfinished)


def solve(
    operator: Operator,
    precondition: Operator,
    right_side: Array,
    solution: Array,
    tolerance: float,
    limit: int | None = None,
) -> Work:
    """Improve ``solution`` of ``operator(solution) = right_side`` in place.

    Stops when the residual is ``tolerance`` times the right side, both in the preconditioner's
    norm, or after ``limit`` iterations, by default `MOST_ITERATIONS`.
    """
    residual, direction, work = right_side.copy(), np.empty_like(solution), np.empty_like(solution)
    x, r, p, w = solution.ravel(), residual.ravel(), direction.ravel(), work.ravel()
    precondition(residual, direction)
    size = dot(r, p)
    goal, applications = tolerance**2 * size, 0
    if not size:  # no start would ever meet a goal of zero
        solution.fill(0.0)
    elif solution.any():
        operator(solution, work)
        add_scaled(r, -1.0, w, r)
        precondition(residual, direction)
        size, applications = dot(r, p), 1
    while size > goal and applications < (limit or MOST_ITERATIONS):
        operator(direction, work)
        applications += 1
        step = size / dot(p, w)
        add_scaled(r, -step, w, r)
        precondition(residual, work)
        size, previous = dot(r, w), size
        advance(x, step, p, size / previous, w)
    return Work(applications, int(not size <= goal))
