"""The model's extensions."""

from fastchill.model.terms.background import Background
from fastchill.model.terms.base import Fit, Problem, Term, Terms
from fastchill.model.terms.brightness import Brightness
from fastchill.model.terms.gaps import Gaps
from fastchill.model.terms.outliers import Outliers
from fastchill.model.terms.persistence import Persistence
from fastchill.model.terms.resampling import Resampling
from fastchill.model.terms.slip import Slip
from fastchill.model.terms.sources import Sources
from fastchill.model.terms.stripes import Stripes

__all__ = [
    "Background",
    "Brightness",
    "Fit",
    "Gaps",
    "Persistence",
    "Problem",
    "Slip",
    "Sources",
    "Terms",
    "terms_for",
]
TERMS: list[type[Term]] = [
    Slip,
    Outliers,
    Gaps,
    Brightness,
    Sources,
    Persistence,
    Stripes,
    Resampling,
    Background,
]


def terms_for(problem: Problem) -> Terms:
    """Every term at its start."""
    return Terms(tuple(kind.start(problem) for kind in TERMS))
