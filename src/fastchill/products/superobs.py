"""A layer's usable winds, averaged over boxes and slabs of pressure, with that mean's error.

All vectors count alike: weights by the error would favour slow winds.
"""

import numpy as np
import pandas as pd
from scipy import sparse

from fastchill.products.boxes import Boxes
from fastchill.products.draws import DRAWS, Blocks, ErrorFields
from fastchill.products.vectors import Vectors
from fastchill.support.types import Array

SLAB = 100.0  # hPa
LEAST_COVER = 0.1  # of a box; a sliver says nothing that its neighbour does not
BLOCKS_ACROSS = 8  # a box


class Superobs:
    """The averages of the ``vectors`` ``where`` they count, one for each box and slab.

    Attributes:
        count: The pixels in each.
        cover: The share of its box that they cover.
    """

    def __init__(self, vectors: Vectors, where: Array, boxes: Boxes) -> None:
        where = where & np.isfinite(boxes.place.sum(axis=0) + boxes.share + vectors.speed)
        if vectors.pressure is not None:
            where &= np.isfinite(vectors.pressure)
        group = boxes.numbers(where)
        if vectors.pressure is not None:
            # Slabs are centred on each box's median, so that none cuts a deck in two.
            pressure = pd.Series(vectors.pressure[where])
            slab = np.rint((pressure - pressure.groupby(group).transform("median")) / SLAB)
            group = pressure.groupby([group, slab]).ngroup().to_numpy()
        is_kept = np.bincount(group, boxes.share[where]) >= LEAST_COVER
        where[where] = is_kept[group]
        self._group = (np.cumsum(is_kept) - 1)[group[is_kept[group]]]
        self._vectors, self._where = vectors, where
        self._blocks = Blocks(where.shape, max(int(boxes.pixels / BLOCKS_ACROSS), 1))
        self.count = np.bincount(self._group)
        self.cover = np.minimum(np.bincount(self._group, boxes.share[where]), 1)

    def _of(self, plane: Array) -> Array:
        return np.broadcast_to(plane, self._where.shape)[self._where]

    def mean(self, plane: Array) -> Array:
        """Of its finite values in each."""
        return pd.Series(self._of(plane)).groupby(self._group).mean().to_numpy()

    def commonest(self, plane: Array) -> Array:
        """Its most frequent value in each."""
        values, index = np.unique(self._of(plane), return_inverse=True)
        votes = np.zeros((len(self.count), max(len(values), 1)), int)
        np.add.at(votes, (self._group, index), 1)
        return np.asarray(values[votes.argmax(axis=1)])

    def mean_longitude(self, degrees: Array) -> Array:
        """Across the date line too, in the range that the ``degrees`` have."""
        mean = np.degrees(
            np.arctan2(*(self.mean(f(np.radians(degrees))) for f in (np.sin, np.cos)))
        )
        return np.asarray(mean % 360 if np.nanmax(degrees) > 180 else mean)

    def covariances(self) -> tuple[Array, Array]:
        """``(2, 2, n)``: of the error of each mean wind, with the height's share and without."""
        blocks, generator = self._blocks, np.random.default_rng(0)
        block = np.ravel_multi_index(
            (*np.array(np.nonzero(self._where)) // blocks.side,), blocks.shape
        )
        averaging = sparse.csr_array(
            (1 / self.count[self._group], (self._group, block)),
            (len(self.count), np.prod(blocks.shape)),
        )
        errors, sums = ErrorFields(self._vectors, blocks, self._where), 0.0
        for _ in range(DRAWS):
            each = {
                n: own.reshape(2, -1) @ averaging.T for n, own in errors.drawn(generator).items()
            }
            whole = sum(each.values())
            both = np.array([whole, whole - each.get("height", 0)])
            sums = sums + both[:, None] * both[:, :, None]
        whole, level = np.asarray(sums) / DRAWS
        return whole, level
