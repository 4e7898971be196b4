"""How the search for a MAP went."""

from dataclasses import dataclass, field

COARSE_ROUNDS, FINE_ROUNDS = 2, 40
SETTLED = 0.02  # relative change of the parameters in a round
STARTING_MOTION_SCALE = 0.05


@dataclass
class Search:
    """What `Diagnostics` reports of it. ``knot_spacing`` is ``None`` for the full solver."""

    operator_count: int = 0
    learning_rounds: int = 0
    learning_settled: bool = True
    map_converged: bool = False
    slip: float = 0.0
    likeness: float = 1.0
    knot_spacing: float | None = None
    frames: list[int] = field(default_factory=lambda: [0, 0])  # used before and after
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def has_settled(change: float, rounds: int) -> bool:
    """Whether learning may stop. What creeps after many rounds is what the data hardly decide."""
    return change < SETTLED * (1 + rounds / 4)
