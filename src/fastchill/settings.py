"""How a run is carried out, checked once. `fastchill.estimate` documents each field."""

from dataclasses import dataclass
from typing import Any

from fastchill.checks import one_of, real_number, whole_number
from fastchill.errors import InputError

# Per Markov method: default draws per chain, leapfrog steps and target acceptance.
MARKOV_DEFAULTS = {"hmc": (2, 4, 0.8), "mala": (12, 1, 0.6), "random-walk": (100, 1, 0.25)}
SAMPLING_METHODS = (*MARKOV_DEFAULTS, "laplace")
METHODS = (*SAMPLING_METHODS, "local-laplace", "map")
PRECONDITIONERS = ("multilevel", "fbm", "none")
STARTS = ("limit", "map")
COARSE_TO_FINE = ("pyramid", "coiflet")
DEFAULT_CHAINS = 32


@dataclass(frozen=True)
class Settings:
    """Every setting that affects a result. Build it with `checked`."""

    method: str
    temperature: float
    chains: int
    draws: int
    seed: int
    warmup: int
    step: float | None
    leapfrog_steps: int
    target_acceptance: float
    preconditioner: str
    preconditioner_hurst: float
    start: str
    coarse_to_fine: str
    map_evaluations: int | None
    thin: int

    @classmethod
    def checked(
        cls,
        method: Any = "hmc",
        temperature: Any = 1e-6,
        chains: Any = None,
        draws: Any = None,
        seed: Any = 0,
        warmup: Any = 0,
        step: Any = None,
        leapfrog_steps: Any = None,
        target_acceptance: Any = None,
        preconditioner: Any = "multilevel",
        preconditioner_hurst: Any = 0.5,
        start: Any = "limit",
        coarse_to_fine: Any = "pyramid",
        map_evaluations: Any = None,
        thin: Any = 0,
    ) -> "Settings":
        """Check each value, and replace ``None`` by the method's default."""
        defaults = MARKOV_DEFAULTS.get(one_of("method", method, METHODS), MARKOV_DEFAULTS["hmc"])
        draws, steps, acceptance = (
            default if value is None else value
            for value, default in zip(
                (draws, leapfrog_steps, target_acceptance), defaults, strict=True
            )
        )
        settings = cls(
            method,
            real_number("temperature", temperature, 0.0, 1.0, above=True),
            whole_number("chains", DEFAULT_CHAINS if chains is None else chains, 1),
            whole_number("draws", draws, 1),
            whole_number("seed", seed, 0),
            whole_number("warmup", warmup, 0),
            None if step is None else real_number("step", step, 0.0, above=True),
            whole_number("leapfrog_steps", steps, 1),
            real_number("target_acceptance", acceptance, 0.01, 0.99),
            one_of("preconditioner", preconditioner, PRECONDITIONERS),
            real_number("preconditioner_hurst", preconditioner_hurst, -1.0, 4.0),
            one_of("start", start, STARTS),
            one_of("coarse_to_fine", coarse_to_fine, COARSE_TO_FINE),
            None
            if map_evaluations is None
            else whole_number("map_evaluations", map_evaluations, 0),
            whole_number("thin", thin, 0),
        )
        if method in SAMPLING_METHODS and settings.chains * settings.draws < 2:
            raise InputError("One draw has no spread; raise chains or draws.")
        if method in ("mala", "random-walk") and settings.leapfrog_steps != 1:
            raise InputError(f"{method} takes one step per draw; use hmc with leapfrog_steps.")
        return settings

    @property
    def is_markov(self) -> bool:
        """Whether draws come from Markov chains."""
        return self.method in MARKOV_DEFAULTS

    @property
    def spread_factor(self) -> float:
        """By how much the draws' deviations from the MAP are shrunk: 0 in the cold limit."""
        return self.temperature**0.5 if self.is_markov else 0.0

    @property
    def kept(self) -> int:
        """Samples stored per chain."""
        return self.draws // self.thin if self.thin else 0


def paper_settings(method: str = "hmc") -> dict[str, Any]:
    """The arguments of `estimate` for a run like the paper's: one chain of 1,000 gradients."""
    steps = 10 if method == "hmc" else 1
    return {
        "method": method,
        "chains": 1,
        "draws": 1000 // steps,
        "leapfrog_steps": steps,
        "target_acceptance": 0.9,
        "preconditioner": "fbm",
        "start": "map",
        "coarse_to_fine": "coiflet",
    }
