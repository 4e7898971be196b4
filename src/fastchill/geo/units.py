"""Units, as files spell them. What is not known is ``None``, never a guess."""

import math
import re

GRAVITY = 9.80665  # m2/s2 of geopotential in a metre
_PREFIXES = {"": 1.0, "k": 1e3, "kilo": 1e3, "c": 1e-2, "centi": 1e-2, "m": 1e-3, "milli": 1e-3}
_PREFIXES |= dict.fromkeys(("u", "\u00b5", "\u03bc", "micro"), 1e-6) | {"hecto": 1e2, "deci": 0.1}
_METRES = dict.fromkeys(("m", "meter", "metre"), 1.0) | dict.fromkeys(
    ("ft", "foot", "feet"), 0.3048
)
_METRES |= dict.fromkeys(("ussurveyfoot", "ussurveyfeet", "usft", "ftus", "footus"), 1200 / 3937)
_METRES |= {"mi": 1609.344, "mile": 1609.344, "nmi": 1852.0, "nauticalmile": 1852.0, "yard": 0.9144}
_RADIANS = {"rad": 1.0, "radian": 1.0, "arcminute": math.pi / 10800, "arcsecond": math.pi / 648000}
_RADIANS |= dict.fromkeys(("deg", "degree", "decimaldegree", "arcdegree", "\u00b0"), math.pi / 180)
_SPEEDS = dict.fromkeys(("m/s", "ms-1", "m/sec", "mps", "meter/second", "metre/second"), 1.0)
_SPEEDS |= dict.fromkeys(("metersecond-1", "metresecond-1", "msec-1"), 1.0)
_SPEEDS |= {"ms": 1.0, "ms1": 1.0, "kmh": 1 / 3.6}  # as headings spell them
_SPEEDS |= dict.fromkeys(("kt", "kts", "kn", "knot", "knots"), 1852 / 3600) | {"mph": 0.44704}
_SPEEDS |= dict.fromkeys(("km/h", "kmh-1", "kph"), 1 / 3.6) | {"cm/s": 0.01, "cms-1": 0.01}
_HECTOPASCALS = dict.fromkeys(("hpa", "hectopascal", "mb", "mbar", "millibar"), 1.0)
_HECTOPASCALS |= {"pa": 0.01, "pascal": 0.01, "kpa": 10.0}
_SECONDS = dict.fromkeys(("s", "sec", "second"), 1.0) | dict.fromkeys(("min", "minute"), 60.0)
_SECONDS |= dict.fromkeys(("h", "hr", "hrs", "hour"), 3600.0) | {"d": 86400.0, "day": 86400.0}
_SECONDS |= {"week": 604800.0}


def _factor(units: object, known: dict[str, float]) -> float | None:
    parts = re.fullmatch(r"\s*(\d[\d.]*(?:[eE][-+]?\d+)?)?[\s*]*(.*?)\s*", str(units), re.DOTALL)
    assert parts is not None
    name = re.sub("[ _-]", "", parts[2].lower())
    for prefix, size in _PREFIXES.items():
        rest = name.removeprefix(prefix)
        unit = known.get(rest) or (len(rest) > 2 and known.get(rest.removesuffix("s")))
        if (
            name.startswith(prefix)
            and unit
            and parts[2] != "Mm"
            and (parts[1] or "").count(".") < 2
        ):
            return float(parts[1] or 1) * size * unit
    return None


def metres(units: object) -> float | None:
    """The metres in one of ``units``, such as ``km`` or ``100 m``."""
    return _factor(units, _METRES)


def radians(units: object) -> float | None:
    """The radians in one of ``units``, such as ``microradian`` or ``degrees_north``."""
    text = re.sub(r"(?i)(degrees?|deg|\u00b0)[ _]?(north|east|n|e)$", "degree", str(units))
    return _factor(text, _RADIANS)


def seconds(units: object) -> float | None:
    """The seconds in one of ``units``. Months and years have no fixed length."""
    return _factor(units, _SECONDS)


def metres_per_second(units: object) -> float | None:
    """The m/s in one of ``units``."""
    text = re.sub(r"[\s*^._]|(?<=meter|metre)s(?!ec)", "", str(units).lower())
    return _SPEEDS.get(text.replace("per", "/"))


def kelvin_offset(units: object) -> float | None:
    """What a temperature in ``units`` lacks of being in kelvin."""
    name = re.sub(r"deg(rees?)?|[\s_\u00b0]", "", str(units).lower())
    return {"k": 0.0, "kelvin": 0.0, "c": 273.15, "celsius": 273.15}.get(name)


def hectopascals(units: object) -> float | None:
    """The hPa in one of ``units``."""
    name = str(units).strip().lower()
    return _HECTOPASCALS.get(name) or _HECTOPASCALS.get(name.removesuffix("s"))


def is_known(units: object) -> bool:
    """Whether ``units`` are a length, an angle, a speed, a temperature or a pressure."""
    kinds = metres, radians, metres_per_second, kelvin_offset, hectopascals
    return any(kind(units) is not None for kind in kinds)
