"""What the numbers in files' names tell, where the files hold no time."""

import os
import re
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from fastchill.support.types import Source

NUMBER = r"\d+(?:\.\d+)?"
CARRY = 40  # from which a gap in a count is a clock's, as from 1159 to 1200


def _numbers(sources: Sequence[Source]) -> list[list[float]] | None:
    """Those in each name, if the names are otherwise alike."""
    if not all(isinstance(own, str | os.PathLike) for own in sources):
        return None
    names = [os.fspath(own) for own in sources]
    if len({re.sub(NUMBER, "0", name) for name in names}) > 1:
        return None
    return [[*map(float, re.findall(NUMBER, name))] for name in names]


def in_order_of_numbers(sources: Sequence[Source]) -> list[Source]:
    """Undo a shell's order, in which ``img10`` comes before ``img9``. Any other order stays."""
    if (numbers := _numbers(sources)) is None:
        return list(sources)
    names = [os.fspath(own) for own in sources]
    # Most locales pass over punctuation.
    if names not in (sorted(names), sorted(names, key=lambda name: re.sub(r"[\W_]", "", name))):
        return list(sources)
    return [sources[n] for n in sorted(range(len(names)), key=numbers.__getitem__)]


def counts(sources: Sequence[Source]) -> list[int]:
    """Each one's place in its series. Where names count up by one, a gap is an absent file."""
    gaps = np.ones(max(len(sources) - 1, 0))
    if numbers := _numbers(sources):
        steps = np.diff(numbers, axis=0)
        (counting,) = np.nonzero(steps.any(axis=0))
        if len(counting) == 1 and (own := steps[:, counting[0]]).min() == 1:
            gaps = np.where(own < CARRY, own, 1)
    return [*accumulate(map(round, gaps), initial=0)]
