"""A wind as two components, and as a speed with the direction from which it comes."""

import numpy as np

from fastchill.support.types import Array


def components(speed: Array, direction: Array) -> Array:
    """East and north. The ``direction`` is in degrees, clockwise from north; a calm needs none."""
    turn = np.radians(np.where(speed == 0, 0, direction))
    return np.asarray(-speed * np.array([np.sin(turn), np.cos(turn)]))


def direction_of(u: Array, v: Array) -> Array:
    """The inverse of `components`."""
    return np.asarray(np.degrees(np.arctan2(-u, -v)) % 360)
