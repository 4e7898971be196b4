"""Boxes over a scene: squares of pixels, or of a length on the ground."""

from typing import NamedTuple

import numpy as np

from fastchill.errors import InputError
from fastchill.geo.geolocation import EARTH_RADIUS
from fastchill.geo.geometry import determinant
from fastchill.products.vectors import Vectors
from fastchill.support.types import Array

FEWEST_PIXELS = 2.0  # along the side of a box in metres


class Boxes(NamedTuple):
    """Each pixel's ``place`` ``(2, h, w)`` in sides of a box, and the ``share`` of one it covers.

    ``pixels`` usually lie along that side.
    """

    place: Array
    share: Array
    pixels: float

    @classmethod
    def in_pixels(cls, shape: tuple[int, ...], side: int) -> "Boxes":
        """From the first pixel on."""
        share = 1 / np.prod(np.minimum(shape, side))
        return cls((np.indices(shape) + 0.5) / side, np.broadcast_to(share, shape), side)

    @classmethod
    def in_metres(cls, vectors: Vectors, side: float) -> "Boxes":
        """On the Earth they lie in bands of latitude, and so are the same for every scene."""
        if (metric := vectors.geometry.metric()) is None:
            raise InputError(
                "The pixels' size is unknown, so a spacing cannot be a length. Give it in pixels, "
                "or run again with --pixel-size."
            )
        share = abs(determinant(metric)) / side**2
        if (pixels := float(np.nanmedian(share) ** -0.5)) < FEWEST_PIXELS:
            raise InputError(
                f"A spacing of {side / 1e3:g} km is under two pixels of {side / pixels / 1e3:.3g} "
                "km; give a wider one, or a number of pixels."
            )
        if vectors.positions is None:
            steps = np.linalg.norm(metric, axis=0)[::-1] / side
            place = [np.cumsum(own, axis) - own / 2 for axis, own in enumerate(steps)]
        else:
            east, north = np.radians(np.broadcast_arrays(*vectors.positions))
            north = north * EARTH_RADIUS / side
            around = (
                2 * np.pi * EARTH_RADIUS * np.cos((np.floor(north) + 0.5) * side / EARTH_RADIUS)
            )
            place = [north, east / (2 * np.pi) % 1 * np.maximum(np.rint(around / side), 1)]
        return cls(np.array(place), share, pixels)

    def numbers(self, where: Array) -> Array:
        """Of the pixels ``where`` that is true, their boxes, counted from 0."""
        row, column = np.floor(self.place[:, where]).astype(np.int64)
        return np.unique(row * (column.max(initial=0) + 1) + column, return_inverse=True)[1]

    def central(self, where: Array) -> Array:
        """Of those pixels, the one nearest each box's centre, if it is in the middle half."""
        off_centre = abs(self.place % 1 - 0.5)
        where = where & (off_centre <= 0.25).all(axis=0)
        order = np.argsort(np.hypot(*off_centre[:, where]), kind="stable")
        nearest = order[np.unique(self.numbers(where)[order], return_index=True)[1]]
        chosen = np.zeros(where.shape, bool)
        chosen.flat[np.flatnonzero(where)[nearest]] = True
        return chosen
