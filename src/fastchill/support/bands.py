"""Sharing NumPy's work on a large scene between threads, by bands of rows that fit a cache."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from fastchill.support.types import Array

PIXELS, LEAST_BANDS = 2**16, 4
_threads: ContextVar[int] = ContextVar("threads", default=1)


@contextmanager
def shared_by(threads: int) -> Iterator[None]:
    """Let so many ``threads`` take the calling thread's bands; otherwise it does them alone."""
    token = _threads.set(threads)
    try:
        yield
    finally:
        _threads.reset(token)


def by_bands(part: Callable[[slice], Array], window: Sequence[int]) -> Array:
    """The planes ``(..., h, w)`` on a ``window``, from a function that gives some of their rows."""
    height, rows = window[0], max(PIXELS // window[1], 1)
    if height < LEAST_BANDS * rows:
        return part(slice(0, height))
    first = part(slice(0, rows))
    out = np.empty((*first.shape[:-2], height, first.shape[-1]), first.dtype)
    out[..., :rows, :], errors = first, np.geterr()

    def fill(top: int) -> None:
        with np.errstate(**errors):
            out[..., top : top + rows, :] = part(slice(top, min(top + rows, height)))

    with ThreadPoolExecutor(threads := _threads.get()) as pool:
        list((pool.map if threads > 1 else map)(fill, range(rows, height, rows)))
    return out


def banded(function: Callable[..., Array], *stacks: Array) -> Array:
    """A pointwise ``function`` of ``stacks`` that end in one window."""
    return by_bands(lambda rows: function(*(a[..., rows, :] for a in stacks)), stacks[0].shape[-2:])
