"""Checks of single settings and optional packages, with messages that name them."""

import math
import numbers
from collections.abc import Collection
from importlib import import_module
from types import ModuleType

from fastchill.errors import InputError


def whole_number(name: str, value: object, least: int, most: float = math.inf) -> int:
    """``value`` as an int from ``least`` to ``most``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more; got {value!r}.")
    if int(value) > most:
        raise InputError(f"{name} can be at most {most:,}; got {int(value):,}. Ask for fewer.")
    return int(value)


def real_number(
    name: str, value: object, low: float, high: float = math.inf, *, above: bool = False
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


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """``value``, which must be among ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"Unknown {name} {value!r}; choose one of {', '.join(choices)}.")
    return value


def require(module: str, purpose: str, extra: str) -> ModuleType:
    """Import ``module``, or say which ``extra`` brings it."""
    try:
        return import_module(module)
    except (ImportError, RuntimeError) as error:  # eccodes raises the latter without its library
        raise InputError(
            f"{purpose} needs the package {module.partition('.')[0]}, which cannot be imported "
            f"({error}). Install it with: pip install 'fastchill[{extra}]'"
        ) from None


def two_numbers(name: str, value: object, form: str) -> tuple[float, float]:
    """The ends of a range, from ``"A:B"`` or a pair. ``form`` says how to write it."""
    try:
        first, second = map(float, value.split(":") if isinstance(value, str) else value)  # type: ignore[call-overload]
    except (TypeError, ValueError):
        first = second = math.nan
    if math.isnan(first) or math.isnan(second):
        raise InputError(f"{name} must read {form}; got {value!r}.")
    return first, second
