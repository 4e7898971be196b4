"""Smooth transfers between a periodic grid and one of about half its size."""

from functools import lru_cache

import numpy as np
from scipy import sparse

from fastchill.kernels import multilevel
from fastchill.support.types import Array

Table = tuple[Array, Array]


def transposed(table: Table, count: int, multiple: int = 4) -> Table:
    """The table of the transposed operator, with ``count`` outputs and a ``multiple`` of taps."""
    index, weight = table[0].astype(np.intp), table[1]
    order = np.argsort(index, axis=None, kind="stable")
    owner = index.ravel()[order]
    tap = np.arange(order.size) - np.searchsorted(owner, owner)
    shape = (count, multiple * (tap.max() // multiple + 1))
    back_index, back_weight = np.zeros(shape, np.uint32), np.zeros(shape)
    back_index[owner, tap], back_weight[owner, tap] = order // index.shape[1], weight.ravel()[order]
    return back_index, back_weight


def _tables(fine: int, coarse: int) -> tuple[Table, Table]:
    """Prolongation along one axis, and its transpose.

    The weights sample a quadratic B-spline. They sum to one for any ratio of sizes, and for an
    exact half they are cubic B-spline subdivision, [1 4 6 4 1] / 8.
    """
    position = np.arange(fine) * coarse / fine
    nearest = np.floor(position + 0.5)
    t = position - nearest
    weight = np.stack([(t - 0.5) ** 2 / 2, 0.75 - t**2, (t + 0.5) ** 2 / 2], axis=1)
    index = (nearest[:, None].astype(np.int64) + np.arange(-1, 2)) % coarse
    table = index.astype(np.uint32), weight
    return table, transposed(table, coarse, 3)


class Transfer:
    """Prolongation ``P`` from the `coarse` grid to ``fine``, and its transpose."""

    def __init__(self, fine: tuple[int, int]) -> None:
        self.coarse = ((fine[0] + 1) // 2, (fine[1] + 1) // 2)
        rows, columns = _tables(fine[0], self.coarse[0]), _tables(fine[1], self.coarse[1])
        self.up, self.down = (*rows[0], *columns[0]), (*rows[1], *columns[1])

    def add_prolonged(self, coarse: Array, out: Array) -> None:
        """Add ``P coarse`` to ``out``."""
        multilevel.transfer(coarse, self.up, True, out)

    def restrict(self, fine: Array, out: Array) -> None:
        """Write ``P' fine``."""
        multilevel.transfer(fine, self.down, False, out)

    def average(self, fine: Array) -> Array:
        """The mean of ``fine`` under each coarse point's bump."""
        out = np.empty((len(fine), *self.coarse))
        self.restrict(fine, out)
        out *= out[0].size / fine[0].size
        return out


@lru_cache(maxsize=32)
def halvings(grid: tuple[int, int]) -> tuple[Transfer, ...]:
    """The transfers that take ``grid`` down to a single point, finest first."""
    if grid == (1, 1):
        return ()
    transfer = Transfer(grid)
    return (transfer, *halvings(transfer.coarse))


@lru_cache(maxsize=32)
def packed_halvings(grid: tuple[int, int]) -> tuple[Array, Array, Array, Array]:
    """The shapes and tables of `halvings`, as `multilevel.small_cycle` takes them."""
    transfers = halvings(grid)
    parts = [part for transfer in transfers for part in (*transfer.down, *transfer.up)]
    starts = np.cumsum([0, *(index.size for index in parts[::2])])
    layout = [(start, *index.shape) for start, index in zip(starts, parts[::2], strict=False)]
    index, weight = (np.concatenate([part.ravel() for part in parts[n::2]]) for n in (0, 1))
    shapes = np.array([grid, *(transfer.coarse for transfer in transfers)])
    return shapes, index, weight, np.reshape(layout, (-1, 2, 2, 3))


def as_matrix(index: Array, weight: Array, count: int) -> sparse.csr_array:
    """A table's operator on ``count`` values."""
    places = np.indices(index.shape)[0].ravel(), index.ravel()
    return sparse.csr_array((weight.ravel(), places), (len(index), count))


@lru_cache(maxsize=32)
def bumps(grid: tuple[int, int]) -> list[list[sparse.csr_array]]:
    """For each of `halvings` and each axis, the weights from that level up to ``grid``."""
    levels = [[sparse.csr_array(sparse.identity(size)) for size in grid]]
    for transfer in halvings(grid):
        tables = zip(levels[-1], (transfer.up[:2], transfer.up[2:]), transfer.coarse, strict=True)
        levels.append([finer @ as_matrix(*table, count) for finer, table, count in tables])
    return levels[1:]


def fill_gaps(values: Array, seen: Array) -> Array:
    """Fill ``values`` ``(n, H, W)`` smoothly where not ``seen``, from ever coarser means."""
    transfers = halvings(values.shape[1:])
    weight = np.ascontiguousarray(np.broadcast_to(seen, values.shape), dtype=float)
    levels = [(values * weight, weight)]
    for transfer in transfers:
        levels.append((transfer.average(levels[-1][0]), transfer.average(levels[-1][1])))
    filled = levels[-1][0] / np.maximum(levels[-1][1], 1e-12)
    for transfer, (total, weight) in zip(transfers[::-1], levels[-2::-1], strict=True):
        smooth = np.zeros_like(total)
        transfer.add_prolonged(filled, smooth)
        filled = total + (1.0 - weight) * smooth
    return filled


def spline_table(positions: Array, count: int) -> Table:
    """The periodic cubic B-spline's four taps at ``positions``, in units of the knots' spacing."""
    whole = np.floor(positions)
    t, u = positions - whole, 1 - positions + whole
    weight = np.stack([u**3, 4 + t * t * (3 * t - 6), 4 + u * u * (3 * u - 6), t**3], axis=1) / 6
    return ((whole[:, None] + np.arange(-1, 3)) % count).astype(np.uint32), weight
