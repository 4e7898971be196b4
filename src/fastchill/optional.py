"""Importing the packages that only some features need."""

from importlib import import_module
from types import ModuleType

from fastchill.errors import InputError


def require(module: str, purpose: str, extra: str) -> ModuleType:
    """Import ``module``, or say which ``extra`` brings it."""
    try:
        return import_module(module)
    except (ImportError, RuntimeError) as error:  # eccodes raises the latter without its library
        raise InputError(
            f"{purpose} needs the package {module.partition('.')[0]}, which cannot be imported "
            f"({error}). Install it with: pip install 'fastchill[{extra}]'"
        ) from None
