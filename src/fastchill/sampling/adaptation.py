"""Adapting the step to a target acceptance rate."""

import math
from dataclasses import dataclass

import numpy as np

from fastchill.sampling.transitions import Point, Target, Transition

MOST_BRACKET_TRIALS = 60


@dataclass
class StepSize:
    """A Robbins-Monro search on the log of the step."""

    step: float
    updates: int = 0

    def update(self, acceptance: float, target: float) -> None:
        """Take in one transition's acceptance probability."""
        self.updates += 1
        # Acceptance is flat near 0 and 1, so a target there needs a larger gain.
        gain = 0.3 / math.sqrt(target * (1 - target)) / (self.updates + 1) ** 0.7
        self.step *= math.exp(gain * (acceptance - target))


def tune(
    transition: Transition,
    target: Target,
    generator: np.random.Generator,
    point: Point,
    step: float,
    acceptance: float,
    rounds: int,
    stays: bool = False,
) -> tuple[StepSize, Point]:
    """Find a step on a pilot chain: double or halve to bracket it, then refine for ``rounds``.

    Also returns where the chain ends. If it ``stays``, every trial sets out from ``point``.
    """

    def trial(length: float) -> float:
        nonlocal point
        reached, outcome = transition(target, generator, point, length)
        point = point if stays else reached
        return outcome.acceptance

    direction = 0.0
    for _ in range(MOST_BRACKET_TRIALS):
        wanted = 2.0 if trial(step) > 0.5 else 0.5
        if direction * wanted == 1.0:
            step *= math.sqrt(wanted)
            break
        step, direction = step * wanted, wanted
    size = StepSize(step * math.sqrt(min(2 * (1 - acceptance), 1.0)))
    for _ in range(rounds):
        size.update(trial(size.step), acceptance)
    return size, point
