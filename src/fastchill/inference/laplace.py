"""Independent draws of the zero-temperature limit."""

from collections.abc import Callable

import numpy as np

from fastchill.model.hessian import GaussNewton
from fastchill.model.reduced.hessian import KnotHessian
from fastchill.model.reduced.image import ImageHessian
from fastchill.sampling.conjugate_gradient import FINE, Work, solve
from fastchill.sampling.interfaces import Preconditioner
from fastchill.support.types import Array

Hessian = GaussNewton | KnotHessian | ImageHessian


def limit_draw(
    hessian: Hessian,
    preconditioner: Preconditioner,
    generator: np.random.Generator,
    out: Array,
    tolerance: float = FINE,
    watch: Callable[[], None] = lambda: None,
) -> Work:
    """Write a draw from ``N(0, H^-1)``, by solving ``H out = b`` for ``b`` from ``N(0, H)``.

    ``watch`` is called before each product with ``H``.
    """

    def operator(change: Array, product: Array) -> None:
        watch()
        hessian(change, product)

    hessian.random_pull(generator, right_side := np.empty_like(out))
    out.fill(0.0)
    return solve(operator, preconditioner.apply, right_side, out, tolerance)
