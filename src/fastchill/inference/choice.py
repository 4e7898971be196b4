"""What a run's model and settings ask of the solver."""

from typing import NamedTuple

from fastchill.errors import InputError
from fastchill.model.parameters import Model
from fastchill.settings import Settings

WARMEST = 0.01  # temperature up to which the linearised energy stands for the true one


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

    @property
    def notes(self) -> list[str]:
        """For a reduced solver that was forced on settings that it does not suit."""
        text = f"The reduced solver does not suit this run: {self.objection}. Use solver='auto'."
        return [text] if self.objection else []
