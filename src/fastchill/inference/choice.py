"""Which posterior a run uses."""

from collections.abc import Callable
from typing import NamedTuple

from fastchill.errors import InputError
from fastchill.model.parameters import Model
from fastchill.settings import Settings

CLOSEST_KNOTS = 2.5  # pixels; motion that needs closer ones is better left on the pixels
LEAST_SLIP = 2.0  # times the noise
MOST_WIDENING = 1.3  # the factor on the errors that the full posterior may leave out
MOST_UNEVENNESS = 1.5  # of the roughness, which the full posterior takes to be the same everywhere
WIDE_KNOTS = 8.0  # pixels; a slipping scene that needs no closer ones gains nothing from the pixels
WARMEST = 0.01  # temperature up to which the linearised energy stands for the true one
LEFT_OUT = (
    "the full solver's error bars leave out what matters here: a change of brightness, noise along "
    "bands, or a sequence's changing flow or background; use the default solver and sampler"
)
UNSUITED = (
    "The reduced solver does not suit this run: {}. The full one would be more accurate; use "
    "solver='auto', with tiles if memory is short."
)


class Request(NamedTuple):
    """What the user asked for."""

    model: Model
    settings: Settings
    is_sequence: bool

    @property
    def objection(self) -> str:
        """What was asked for that only the full posterior has, if anything."""
        settings = self.settings
        asked = {
            "local-laplace looks at single pixels": settings.method == "local-laplace",
            "warm chains leave the range of its linearised energy": (
                settings.is_markov and settings.temperature > WARMEST
            ),
            "it has no finite-difference Jacobian": self.model.jacobian != "spline",
            "it has no Coiflet expansion": settings.coarse_to_fine != "pyramid",
        }
        return next((text for text, found in asked.items() if found), "")

    @property
    def needs_full(self) -> bool:
        """Whether it gets the full posterior, whatever the scene."""
        if self.settings.solver != "auto":
            return self.settings.solver == "full"
        return bool(self.objection) or not (self.model.slip or self.is_sequence)

    def layers(self) -> int | str:
        """Those to look for. Only the reduced posterior of the robust model has several."""
        wanted, settings = self.settings.layers, self.settings
        if self.model.robust and self.model.slip and not self.needs_full:
            return wanted
        if wanted not in ("auto", 1):
            why = self.objection or (
                "solver is 'full'"
                if settings.solver == "full"
                else "the model lacks robust or slip"
            )
            raise InputError(
                f"layers={wanted} needs the recommended model and the reduced solver, but {why}. "
                "Leave out layers, or the other option."
            )
        return 1

    @property
    def has_knot_terms(self) -> bool:
        """Whether it has terms that only the reduced fit finds."""
        return self.model.robust or self.is_sequence


class Evidence(NamedTuple):
    """What the reduced fit has shown."""

    slip: float  # the least among the channels, over the noise
    spacing: float  # of the knots that would hold what the data show
    widening: Callable[[], float]  # of the errors by the knot terms; costly, so asked only at need
    full_fits: bool  # in memory
    unevenness: float = 1.0  # see `Roughness.spread`

    @property
    def objection(self) -> str:
        """Why the scene needs the full posterior, if it does."""
        if self.unevenness > MOST_UNEVENNESS or (self.slip and self.spacing > WIDE_KNOTS):
            return ""
        if self.slip < LEAST_SLIP:
            return "tracers are conserved to within the noise, so both images tell of the pattern"
        if self.spacing < CLOSEST_KNOTS:
            return "the images show motion that is finer than its knots"
        return ""


class Choice(NamedTuple):
    """A solver, and what its user must be told."""

    solver: str
    notes: tuple[str, ...] = ()
    problems: tuple[str, ...] = ()


def choose(request: Request, evidence: Evidence) -> Choice:
    """The solver that the user forces, or else the one that suits the scene."""
    objection = request.objection or evidence.objection
    if request.settings.solver == "reduced":
        return Choice("reduced", (UNSUITED.format(objection),) if objection else ())
    if not (request.needs_full or objection):
        return Choice("reduced")
    holds_doubt = request.has_knot_terms and evidence.widening() > MOST_WIDENING
    if request.needs_full:
        return Choice("full", problems=(LEFT_OUT,) if holds_doubt else ())
    if holds_doubt:
        return Choice("reduced")
    if evidence.full_fits:
        return Choice("full")
    return Choice("reduced", (UNSUITED.format(f"{objection}, and the memory allows no other"),))
