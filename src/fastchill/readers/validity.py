"""Values that a variable's attributes mark as missing, beyond the fill values that xarray knows."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from fastchill.support.types import Array

DEFAULT_FLOAT_FILL = 9.969209968386869e36  # netCDF's, for values that were never written


def valid_values(variable: xr.DataArray) -> Array:
    """The unpacked values as float64, NaN where flagged or outside the valid range."""
    if variable.dtype.kind not in "biuf":
        return variable.to_numpy()
    if {"scale_factor", "add_offset", "_FillValue", "missing_value"} & set(variable.attrs):
        bare = xr.Dataset({"values": variable.variable})
        variable = xr.decode_cf(bare, decode_times=False, decode_timedelta=False)["values"]
    values = np.array(variable.to_numpy(), float)
    attrs, encoding = variable.attrs, variable.encoding
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    scale, offset = encoding.get("scale_factor", 1.0), encoding.get("add_offset", 0.0)
    is_packed = stored.kind in "iu" and (scale != 1 or offset != 0)
    packed = np.rint((values - offset) / scale) if is_packed else values

    def declared(name: str, default: ArrayLike) -> Array:
        numbers = np.atleast_1d(attrs.get(name, default))
        if numbers.dtype.kind == "U":
            numbers = np.array(" ".join(numbers).replace(",", " ").split(), float)
        if numbers.dtype.kind == "i" and str(encoding.get("_Unsigned")).lower() == "true":
            numbers = numbers.astype(stored).view(f"u{stored.itemsize}")
        return numbers

    missing = np.abs(values / DEFAULT_FLOAT_FILL - 1) < 1e-6
    missing |= np.isin(packed, declared("flag_values", []))
    limits = declared("valid_range", [-np.inf, np.inf])
    low, high = declared("valid_min", limits[0])[0], declared("valid_max", limits[-1])[0]
    for limit, sign in ((low, -1.0), (high, 1.0)):
        # CF wants limits in packed units; files that give them as floats mean unpacked ones.
        if limit.dtype.kind == "f" and is_packed:
            missing |= sign * (values - limit) > abs(scale) / 2
        else:
            missing |= sign * (packed - limit) > 0
    values[missing] = np.nan
    return values
