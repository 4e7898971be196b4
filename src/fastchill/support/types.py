"""The names used in annotations. Shapes and units stand in docstrings."""

import datetime
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
PathLike = str | os.PathLike[str]
Window = tuple[slice, slice]  # rows and columns
Interval = float | str | datetime.timedelta | np.timedelta64 | None
PixelSize = float | str | Sequence[float | str] | None
Crop = str | Sequence[slice] | None
# The edges, where what arrives is checked at run time:
Record = dict[str, Any]  # JSON, a file's attributes, or keyword arguments
Selection = Mapping[str, Any]  # for each axis, a value, a range or a list
Source = Any  # an array, an xarray object or a path
Time = Any  # a NumPy or cftime date, a duration, or None
Frames = dict[float, Array]
"""Stacks by their time, in intervals: ``first`` is at 0 and ``second`` at 1."""
Layers = int | Sequence[int] | None  # by their numbers
Pressures = str | Sequence[float] | None  # a range in hPa, or its name
Length = float | str | None  # kilometres, or text with a unit
Degrees = str | Sequence[Sequence[float]] | None  # a range of latitudes, and one of longitudes
