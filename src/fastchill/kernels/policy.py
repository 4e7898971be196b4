"""How kernels are compiled, and how many threads run them."""

import os
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache
from typing import Any

import numba
from numba.extending import register_jitable

from fastchill.support import cgroups
from fastchill.support.types import Record


def _cache_is_writable() -> bool:
    try:
        numba.njit(cache=True)(_cache_is_writable)
    except RuntimeError:  # a read-only install with no writable home
        return False
    return True


# The fastmath flags leave out "nnan" and "ninf": a diverging state must show as one.
SERIAL: Record = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
}
OPTIONS: Record = {**SERIAL, "cache": _cache_is_writable()}
# For functions that only kernels call: without wrappers for Python, they compile faster.
# Their vectors are laid out by hand, which reassociation would undo.
_BY_HAND = {**SERIAL, "fastmath": {"contract", "nsz"}}
helper: Any = register_jitable(**_BY_HAND)
inlined: Any = register_jitable(forceinline=True, **_BY_HAND)

_workqueue_lock = threading.RLock()


def allowed_threads() -> int:
    """The cores this process may use, within Numba's own limit."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, numba.config.NUMBA_NUM_THREADS)


def default_threads() -> int:
    """`allowed_threads`, within what OpenMP's variable, SLURM and control groups grant."""
    limits = [allowed_threads(), *cgroups.core_limits()]
    for name in ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"):
        with suppress(ValueError):
            limits.append(int(os.environ.get(name, "").partition(",")[0]))
    return min(limit for limit in limits if limit > 0)


@cache
def kernels_are_thread_safe() -> bool:
    """Whether two Python threads may be inside parallel kernels at once."""
    numba.get_num_threads()  # starts the threading layer
    return numba.threading_layer() != "workqueue"


def exclusive_if_needed() -> AbstractContextManager[object]:
    """Take turns where Numba's fallback layer would abort on concurrent use."""
    return nullcontext() if kernels_are_thread_safe() else _workqueue_lock


@contextmanager
def kernel_threads(count: int | None) -> Iterator[None]:
    """Run the calling thread's kernels on up to ``count`` threads, or else `default_threads`."""
    with exclusive_if_needed():
        before = numba.get_num_threads()
        numba.set_num_threads(min(count or default_threads(), allowed_threads()))
        try:
            yield
        finally:
            numba.set_num_threads(before)
