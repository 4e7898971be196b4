"""The frames before and after a pair, carried in its two images along the axis ``frame``."""

from collections.abc import Sequence

import xarray as xr

from fastchill.errors import InputError
from fastchill.support.types import Source

FRAME, ABOUT = "frame", {"long_name": "place in the sequence, in which the pair is 0 and 1"}


def with_further(
    pair: Sequence[xr.DataArray], before: Sequence[xr.DataArray], after: Sequence[xr.DataArray]
) -> tuple[xr.DataArray, xr.DataArray]:
    """The ``pair``. An image gains that axis only if it has frames on its side."""

    def joined(images: list[xr.DataArray], start: int) -> xr.DataArray:
        if len(images) == 1:
            return images[0]
        places = xr.DataArray(
            range(start, start + len(images)), dims=FRAME, name=FRAME, attrs=ABOUT
        )
        return xr.concat(images, places, coords="different", compat="equals", join="override")

    return joined([*before, pair[0]], -len(before)), joined([pair[1], *after], 1)


def taken_apart(images: Source, place: int, further: Source) -> tuple[Source, Source]:
    """The reverse, for the pair's image at that ``place``; or else it and the ``further`` given."""
    if (
        not isinstance(images, xr.DataArray)
        or FRAME not in images.dims
        or images[FRAME].attrs != ABOUT
    ):
        return images, further
    frames = {int(own[FRAME]): own.drop_vars(FRAME) for own in images.transpose(FRAME, ...)}
    if place not in frames or (further is not None and len(further)):
        raise InputError(
            "These images from read bring their own further frames. Give them to estimate in their "
            "order, with frames 0 and 1, and without before or after."
        )
    return frames.pop(place), [*frames.values()]
