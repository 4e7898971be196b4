"""A stiffer prior on the motion's divergence.

Air is nearly non-divergent, and apparent divergence is mostly growth and decay taken for motion.
With ``D`` the divergence and ``P`` the fBm's precision, the motion's becomes

    P (I + (ratio - 1) D' (D D')^-1 D),

which is ``ratio`` times as stiff on each wave's divergent part, and the same on the rest.
"""

from collections.abc import Sequence

import numpy as np

from fastchill.kernels import fields
from fastchill.model.fourier import Multiplier, Plans
from fastchill.support.types import Array


class Stiffened:
    """The ``plain`` operator, with ``extra`` times its first ``symbol`` added on divergent motion.

    The grid's points are ``spacing`` apart. It is used like a `Multiplier`.
    """

    def __init__(
        self,
        plain: Multiplier,
        symbol: Array,
        extra: float,
        grid: Sequence[int],
        spacing: Sequence[float],
    ) -> None:
        self._plain, self._axes = plain, (1 / spacing[1], 1 / spacing[0])
        rows, columns = map(np.fft.rfftfreq, grid)
        squares = np.hypot(*divergence_symbols(rows, columns, spacing)) ** 2
        added = extra * symbol / np.where(squares > 1e-20, squares, np.inf)
        self._added = Multiplier(Plans((1, *grid)), added[None])

    def apply(self, state: Array, out: Array, centre: Array | None = None) -> float:
        """As `Multiplier.apply`."""
        spread = np.empty((1, *state.shape[1:]))
        fields.divergence(state, *self._axes, spread[0])
        energy = self._plain.apply(state, out, centre) + self._added.apply(spread, spread)
        fields.add_divergence_adjoint(spread[0], *self._axes, out)
        return energy


def divergence_symbols(
    rows: Array, columns: Array, spacing: Sequence[float]
) -> tuple[Array, Array]:
    """What `fields.divergence` multiplies dx and dy by, but for a phase, at cycles per point."""
    y, x = np.pi * rows[:, None], np.pi * columns
    return 4 * np.sin(x) * np.cos(y) / spacing[1], 4 * np.sin(y) * np.cos(x) / spacing[0]
