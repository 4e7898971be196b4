"""Timing on a noisy machine."""

import timeit

import numpy as np


def in_turns(*calls, rounds=9, average=np.median):
    """Seconds per call, after one to warm up. A turn lasts a tenth of a second or a call."""
    counts = []
    for call in calls:
        if (seconds := timeit.timeit(call, number=1)) < 0.1:
            seconds = timeit.timeit(call, number=1)
        counts.append(max(int(0.1 / seconds), 1))
    turns = list(zip(calls, counts, strict=True))
    return average([[timeit.timeit(c, number=n) / n for c, n in turns] for _ in range(rounds)], 0)
