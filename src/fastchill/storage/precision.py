"""The bits of each plane that its error justifies. The others are zeros, which compress away."""

import numpy as np
import xarray as xr

from fastchill.storage.layer_format import gridded
from fastchill.storage.result_format import UNSAMPLED
from fastchill.support.types import Array

# Bits of the mantissa. A motion may be known to 0.001 pixels, and so keeps all. Winds, variances
# and temperatures are kept to 3 parts in 100,000; errors, which chains give to 4 %, to 0.03 %.
ALL, MEASURE, ERROR = 23, 15, 12
IN_IMAGE_UNITS = dict.fromkeys(("first_image", "image", "background"), ALL)
IN_IMAGE_UNITS |= {"image_error": ERROR, "residual": MEASURE}
_BY_ENDING = {
    ALL: ("dx", "dy", "itude", "_correlation"),
    ERROR: ("_error", "_length", "_share", "presence", "quality_index"),
}


def _stored_type(name: str, dtype: np.dtype) -> np.dtype:
    """Single precision; but the images' units may need the range of double."""
    return np.dtype(np.float32) if dtype.kind == "f" and name not in IN_IMAGE_UNITS else dtype


def rounded(name: str, values: Array) -> Array:
    """A copy of the plane of that ``name``, as it is stored.

    Values go towards zero, which takes none past a round threshold. The variances of a covariance
    go up, so that it stays positive definite.
    """
    out = np.array(values, _stored_type(name, values.dtype), order="C")
    if out.dtype.kind != "f":
        return out
    kept = next((bits for bits, ends in _BY_ENDING.items() if name.endswith(ends)), MEASURE)
    kept = IN_IMAGE_UNITS.get(name, kept)
    bits = out.view(f"u{out.itemsize}")
    dropped = bits.dtype.type(2 ** (np.finfo(out.dtype).nmant - kept) - 1)
    if kept == MEASURE and name.endswith("_variance") and not name.endswith((*UNSAMPLED.values(),)):
        np.add(bits, dropped, out=bits, where=np.isfinite(out))
    bits &= ~dropped
    return out


def as_stored(dataset: xr.Dataset) -> xr.Dataset:
    """A result's, with its planes `rounded`."""
    planes = gridded(dataset).items()
    return dataset.assign({name: own.copy(data=rounded(name, own.values)) for name, own in planes})
