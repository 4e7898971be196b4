"""Units, by UDUNITS. What is not known is ``None``, never a guess."""

import re
from functools import lru_cache

import cf_units

from fastchill.support.types import Array

GRAVITY = 9.80665  # m2/s2 of geopotential in a metre
_DEGREE = "(deg(rees?)?|[\u00b0\u00ba\ufffd])"  # the last stands for a byte that is no UTF-8
# By the unit wanted: spellings of this field that UDUNITS lacks, or reads as something else.
_SPELLINGS = {
    "m": {r"us.?(survey.?)?f(oo|ee)?t|f(oo)?t.?us": "US_survey_foot", "nmi": "nmile", "gpm": "m"},
    "rad": {rf"(decimal.?|arc)?{_DEGREE}[ _]?(n(orth)?|e(ast)?|true)?": "degree"},
    "s": {"hrs": "h"},
    "1": {"fraction": "1", "kgkg-1": "1", "gkg-1": "g/kg"},
    "m/s": {r"m_?s\^?-?1?|mps": "m/s", "km_?h(-1)?|kph": "km/h", "cms-1": "cm/s"}
    | {"kn": "knot", "mph": "mile/h"},
    "K": {rf"{_DEGREE}?[ _]?{u[0]}({u[1:]})?": u for u in ("kelvin", "celsius", "fahrenheit")},
    "hPa": {r"h.?pa|mbs?": "hPa", "pa": "Pa", "kpa": "kPa"},
}


@lru_cache(1024)
def _conversion(text: str, wanted: str) -> tuple[float, float] | None:
    """The gain and the offset that turn a value in the unit ``text`` into the ``wanted`` one."""
    plain, spellings = text.strip().lower(), _SPELLINGS.get(wanted, {})
    usual = [name for pattern, name in spellings.items() if re.fullmatch(pattern, plain)]
    for spelling in (*usual, text, plain, plain.replace("_", " ")):
        try:
            with cf_units.suppress_errors():
                unit, target = cf_units.Unit(spelling), cf_units.Unit(wanted)
        except ValueError:
            continue
        # UDUNITS would also turn hertz into seconds, and any pure number into an angle.
        if unit.is_udunits() and _dimensions(unit) == _dimensions(target):
            offset = unit.convert(0.0, target)
            return float(unit.convert(1.0, target) - offset), float(offset)
    return None


def _dimensions(unit: cf_units.Unit) -> str:
    return str(re.sub(r"^\S+ (?!@)", "", unit.definition).partition(" @")[0])


def size_in(units: object, wanted: str) -> float | None:
    """One of ``units``, such as ``km`` or ``100 m``, in the ``wanted`` unit."""
    found = None if " since " in str(units) else _conversion(str(units), wanted)
    return found and found[0]


def metres(units: object) -> float | None:
    """The metres in one of ``units``."""
    return size_in(units, "m")


def radians(units: object) -> float | None:
    """The radians in one of ``units``, such as ``microradian`` or ``degrees_north``."""
    return size_in(units, "rad")


def seconds(units: object) -> float | None:
    """The seconds in one of ``units``. Months and years have no fixed length."""
    return None if re.search("(?i)month|year|yr", str(units)) else size_in(units, "s")


def metres_per_second(units: object) -> float | None:
    """The m/s in one of ``units``."""
    return size_in(units, "m/s")


def hectopascals(units: object) -> float | None:
    """The hPa in one of ``units``."""
    return size_in(units, "hPa")


def in_kelvin(values: Array, units: object) -> Array | None:
    """Temperatures that are given in ``units``."""
    found = _conversion(str(units), "K")
    return found and found[0] * values + found[1]


def is_known(units: object) -> bool:
    """Whether ``units`` are a length, an angle, a speed, a temperature or a pressure."""
    return any(size_in(units, wanted) for wanted in ("m", "rad", "m/s", "K", "hPa"))
