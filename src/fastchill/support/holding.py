"""Settings of the whole process that hold while any run is on."""

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache

from threadpoolctl import ThreadpoolController

# glibc's options, with their values during a run and after it. The latter are those that it
# reaches by itself once large blocks have been freed.
TRIM_THRESHOLD, MMAP_THRESHOLD, MMAP_MAX = -1, -3, -4
DURING = {MMAP_MAX: 0, TRIM_THRESHOLD: -1}
AFTER = {MMAP_MAX: 2**16, MMAP_THRESHOLD: 2**25, TRIM_THRESHOLD: 2**26}

_lock, _undo, _runs = threading.Lock(), ExitStack(), [0]
_libraries = cache(ThreadpoolController)


def _tell_malloc(options: dict[int, int]) -> None:
    if any(name.startswith("MALLOC_") for name in os.environ):  # the user has chosen
        return
    with suppress(AttributeError, OSError, TypeError):
        for option, value in options.items():
            _c_library().mallopt(option, value)


@cache
def _c_library() -> ctypes.CDLL:
    return ctypes.CDLL(None)


@contextmanager
def run_settings() -> Iterator[None]:
    """BLAS keeps to one thread, as its own would spin on the kernels' cores. And freed planes are
    used again, as new pages from the system cost more than the arithmetic on them."""
    with _lock:
        if not _runs[0]:
            _undo.enter_context(_libraries().limit(limits=1, user_api="blas"))
            _undo.callback(_tell_malloc, AFTER)
            _tell_malloc(DURING)
        _runs[0] += 1
    try:
        yield
    finally:
        with _lock:
            _runs[0] -= 1
            if not _runs[0]:
                _undo.close()
