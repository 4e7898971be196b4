"""Values that a variable's attributes or flags mark as missing, beyond what xarray knows."""

import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from fastchill.errors import FastchillWarning
from fastchill.geo import axes
from fastchill.readers.conventions import ancillaries
from fastchill.readers.formats.base import decoded
from fastchill.support.types import Array, Record

DEFAULT_FLOAT_FILL = 9.969209968386869e36  # netCDF's, for values that were never written
DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
MISSING = (
    r"(?i)_?((code)?(fill|missing|bad|invalid|null|undef(ined)?)(_?data)?|no_?data)"
    r"_?(val(ue)?s?|code)?"
)
MOST_CODES = 8  # distinct values outside a valid range; more of them are data
GOOD = r"good|usable|(^|_)(ok|valid|nominal|best|acceptable|pass(ed)?|no_(error|problem)s?)(_|$)"
BAD = (
    r"bad|invalid|unusable|missing|fail|poor|worst|corrupt|reject|suspect|degraded|out_?of_?range"
    r"|(^|_)(no_?(data|value|retrieval)|not_(good|usable|valid|ok|processed)|do_not_use|fill(?!ed))"
)
# Meanings that deny a fault, or tell of an input without which the value could still be made.
HARMLESS = (
    r"(^|_)(no|not|none)_(bad|invalid|missing|fail|corrupt|reject|suspect|degraded)"
    r"|(^|_)(useful|optional|one|some|several)_.*missing"
)
FEWEST_CLASSES = 3
Flag = tuple[xr.DataArray, Callable[[Array], Array]]
"""A variable, and a test of its values that is true where the image's are usable."""


def missing_codes_in(attrs: Record) -> Record:
    """The attributes that declare a missing value, in any spelling, under names of our own."""
    found = [value for key, value in attrs.items() if re.fullmatch(MISSING, str(key))]
    codes = [code for value in found for code in _numbers(value)]
    return {"missing_codes": codes} if codes else {}


def _numbers(value: object) -> Array:
    numbers = np.atleast_1d(np.asarray(value))
    if numbers.dtype.kind in "SU":
        with suppress(ValueError):
            return np.array(" ".join(numbers.astype(str)).replace(",", " ").split(), float)
    return numbers if numbers.dtype.kind in "iuf" else np.zeros(0)


def bit_masks(attrs: Record) -> Array:
    """CF's ``flag_masks``, also as NWC SAF spells them."""
    return _bits(_numbers(attrs.get("flag_masks", attrs.get("flag_mask", ()))))


def _meanings(attrs: Record) -> tuple[list[str], Array]:
    """A flag's meanings, and which of them say that a value is unusable."""
    meanings = " ".join(np.atleast_1d(attrs.get("flag_meanings", ""))).lower().split()
    is_bad = [bool(re.search(BAD, text)) and not re.search(HARMLESS, text) for text in meanings]
    return meanings, np.array(is_bad, bool)


def _coded(values: Array, attrs: Record, high: float) -> Array:
    """Those of a variable's own ``flag_values`` that are no data.

    All are, unless they are classes: a count from 0 or 1 that leaves no valid value out.
    """
    is_count = len(values) >= FEWEST_CLASSES and values.min() in (0, 1)
    if not (is_count and np.all(np.diff(np.sort(values)) == 1)) or np.inf > high > values.max():
        return values
    is_bad = _meanings(attrs)[1]
    return values[is_bad] if len(is_bad) == len(values) else values[:0]


def quality_flags(variable: xr.DataArray, dataset: xr.Dataset) -> tuple[Flag, ...]:
    """The ancillary flags of ``variable`` whose meanings tell good values from bad."""
    tests = ((flag, flag_test(flag.attrs)) for flag in ancillaries(variable, dataset))
    return tuple((flag, test) for flag, test in tests if test)


def flag_test(attrs: Record, only_good: bool = False) -> Callable[[Array], Array] | None:
    """That of a flag with those attributes. Grades between good and bad pass, if any is bad."""
    meanings, is_bad = _meanings(attrs)
    is_good = np.array([bool(re.search(GOOD, text)) for text in meanings], bool) & ~is_bad
    masks = bit_masks(attrs)
    values = _numbers(attrs.get("flag_values", masks))
    if len(values) != len(meanings) or not (is_bad | is_good).any():
        return None
    if len(masks) in (1, len(values)):
        return partial(
            _lacks_bits, np.broadcast_to(masks, values.shape)[is_bad], _bits(values)[is_bad]
        )
    if only_good:
        return partial(np.isin, test_elements=values[is_good] if is_good.any() else values[:1])
    return partial(np.isin, test_elements=values[~is_bad if is_bad.any() else is_good])


def _bits(numbers: Array) -> Array:
    """netCDF 3 has no unsigned types, so the highest bit may be stored as a sign."""
    return numbers.astype(f"u{numbers.itemsize}" if numbers.dtype.kind == "i" else int).astype(int)


def _lacks_bits(masks: Array, values: Array, flag: Array) -> Array:
    bits = np.nan_to_num(flag).astype(np.int64)[..., None]
    return np.asarray((bits & masks != values).all(axis=-1))


def valid_values(variable: xr.DataArray) -> Array:
    """The unpacked values as float64, NaN where flagged or outside the valid range."""
    if variable.dtype.kind not in "biuf":
        return variable.to_numpy()
    if {"scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"} & set(
        variable.attrs
    ):
        variable = decoded(xr.Dataset({"values": variable.variable}))["values"]
    values = np.array(variable.to_numpy(), float)
    attrs, encoding = variable.attrs, variable.encoding
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    scale, offset = encoding.get("scale_factor", 1.0), encoding.get("add_offset", 0.0)
    is_packed = stored.kind in "iu" and (scale != 1 or offset != 0)
    packed = values
    if is_packed:
        packed = np.asarray(values - offset)
        np.rint(np.divide(packed, scale, out=packed), out=packed)

    is_unsigned = str(encoding.get("_Unsigned")).lower() == "true"

    def declared(name: str, default: ArrayLike) -> Array:
        numbers = _numbers(attrs.get(name, default))
        if numbers.dtype.kind == "i" and is_unsigned:
            numbers = numbers.astype(stored).view(f"u{stored.itemsize}")
        return numbers

    missing = (values > DEFAULT_FLOAT_FILL * (1 - 1e-6)) & (
        values < DEFAULT_FLOAT_FILL * (1 + 1e-6)
    )
    own = {"fill": encoding.get("missing_value", ())} | attrs
    codes = [*attrs.get("missing_codes", ()), *missing_codes_in(own).get("missing_codes", ())]
    is_netcdf = "dtype" in encoding and not axes.is_unnamed(
        variable.dims[-1] if variable.ndim else ""
    )
    if is_netcdf and not is_unsigned and encoding.get("_FillValue") is None:
        codes.append(DEFAULT_FILLS.get(stored.str[1:], np.nan))
    for code in codes:
        missing |= np.isclose(packed, code, 1e-7 * (stored.kind == "f"), 0)
        if is_packed and np.asarray(code).dtype.kind == "f":  # it may be in unpacked units
            missing |= abs(values - code) < abs(scale) / 2
    limits = declared("valid_range", [-np.inf, np.inf])
    low, high = declared("valid_min", limits[0])[0], declared("valid_max", limits[-1])[0]
    flags = declared("flag_values", [])
    is_measured = is_packed and high == np.inf
    missing |= np.isin(packed, flags if is_measured else _coded(flags, attrs, high))
    outside = np.zeros(values.shape, bool)
    for limit, sign in ((low, -1.0), (high, 1.0)):
        # CF wants limits in packed units; files that give them as floats mean unpacked ones.
        if limit.dtype.kind == "f" and is_packed:
            outside |= sign * (values - limit) > abs(scale) / 2
        else:
            outside |= packed > limit if sign > 0 else packed < limit
    is_stale = stored.kind == "f" and "i" in (low.dtype.kind + high.dtype.kind).replace("u", "i")
    if is_stale and len(np.unique(values[outside & ~missing])) > MOST_CODES:
        message = (
            f"The valid_range {low:g} to {high:g} is in whole numbers and the values are not. It "
            "seems left from a packed form, and was ignored. Store it as floats if it holds."
        )
        warnings.warn(message, FastchillWarning, stacklevel=2)
        outside[...] = False
    values[missing | outside] = np.nan
    return values
