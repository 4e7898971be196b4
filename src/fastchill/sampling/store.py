"""Where a run keeps its chains and samples."""

import math

import numpy as np

from fastchill.sampling.chain import STATISTICS, Chain
from fastchill.support.types import Array, Record


class Store:
    """Keeps nothing. Subclasses keep what they can; workers call them concurrently."""

    interval = math.inf  # seconds between saves of a running chain
    pilot: Record | None = None  # the pilot chain's step and cost, once known

    def load_chain(self, index: int) -> Chain | None:
        """Chain ``index`` as last saved, if it was."""
        return None

    def save_chain(self, chain: Chain) -> None:
        """Keep ``chain``, and the samples added for it so far."""

    def add_sample(self, chain: int, index: int, deviation: Array, statistics: Array) -> None:
        """Keep a sample's scaled deviation from the MAP, and its `STATISTICS`."""


class MemoryStore(Store):
    """Keeps samples in memory, in single precision."""

    def __init__(self, chains: int, kept: int, shape: tuple[int, ...]) -> None:
        self._deviations = np.zeros((chains, kept, *shape), np.float32)
        self._statistics = np.zeros((chains, kept, len(STATISTICS)))

    def add_sample(self, chain: int, index: int, deviation: Array, statistics: Array) -> None:
        self._deviations[chain, index], self._statistics[chain, index] = deviation, statistics

    def read_sample(self, chain: int, index: int) -> tuple[Array, Array]:
        """What `add_sample` was given."""
        return self._deviations[chain, index], self._statistics[chain, index]
