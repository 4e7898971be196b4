"""Settings of the whole process that hold while any run is on."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock, _undo, _runs = threading.Lock(), ExitStack(), [0]
_libraries = cache(ThreadpoolController)


@contextmanager
def run_settings() -> Iterator[None]:
    """BLAS keeps to one thread, as its own would spin on the kernels' cores."""
    with _lock:
        if not _runs[0]:
            _undo.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _runs[0] += 1
    try:
        yield
    finally:
        with _lock:
            _runs[0] -= 1
            if not _runs[0]:
                _undo.close()
