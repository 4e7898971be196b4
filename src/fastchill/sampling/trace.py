"""A bounded history of a few numbers per transition."""

from dataclasses import dataclass

import numpy as np

from fastchill.support.types import Array

CAPACITY = 1024


@dataclass
class Trace:
    """Every ``stride``-th row offered. When full it drops half and doubles the stride."""

    buffer: Array
    offered: int = 0
    stride: int = 1

    @classmethod
    def empty(cls, columns: int) -> "Trace":
        """A trace of no rows."""
        return cls(np.zeros((CAPACITY, columns)))

    def add(self, row: Array) -> None:
        """Offer the next row."""
        if self.offered == CAPACITY * self.stride:
            self.buffer[: CAPACITY // 2] = self.buffer[::2]
            self.stride *= 2
        if self.offered % self.stride == 0:
            self.buffer[self.offered // self.stride] = row
        self.offered += 1

    @property
    def rows(self) -> Array:
        """The rows kept."""
        return self.buffer[: -(-self.offered // self.stride)]
