"""Checks of single settings, with messages that name the setting."""

import math
import numbers
from collections.abc import Collection
from typing import Any

from fastchill.errors import InputError


def whole_number(name: str, value: Any, least: int) -> int:
    """``value`` as an int no lower than ``least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more; got {value!r}.")
    return int(value)


def real_number(
    name: str, value: Any, low: float, high: float = math.inf, *, above: bool = False
) -> float:
    """``value`` as a finite float in ``[low, high]``, or in ``(low, high]`` if ``above``."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and low <= number <= high and not (above and number == low):
            return number
    bounds = f"above {low:g}" if above else f"at least {low:g}"
    if math.isfinite(high):
        bounds += f" and at most {high:g}"
    raise InputError(f"{name} must be a finite number {bounds}; got {value!r}.")


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """``value``, which must be among ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"Unknown {name} {value!r}; choose one of {', '.join(choices)}.")
    return value
