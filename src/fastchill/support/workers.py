"""A process that runs tasks for this one.

The standard pools either fork, which threaded libraries do not survive, or run the user's script
again in each worker.
"""

import os
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from queue import SimpleQueue
from typing import Any

from fastchill.errors import InputError

# glibc then keeps freed planes for reuse, as new pages cost more than the arithmetic on them.
REUSING = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(2**40)}


class Worker:
    """It imports a ``module`` at once, while its first task is being prepared."""

    def __init__(self, module: str) -> None:
        self._pipe, theirs = Pipe()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(theirs.fileno()), module],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env={**REUSING, **os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path))},
                process_group=0,  # Ctrl-C is for this process, which then ends the worker
            )

    def __call__(self, task: Callable[..., Any], *arguments: Any) -> Any:
        """What the ``task`` returns there; or raise what it raises."""
        try:
            self._pipe.send((task, arguments))
            result, error = self._pipe.recv()
        except (EOFError, ConnectionError):
            raise InputError(
                "A worker process ended abruptly, as when memory runs out. Use fewer --threads."
            ) from None
        if error:
            raise error
        return result

    def end(self) -> None:
        """At once, whatever it is doing."""
        self._process.kill()
        self._process.wait()


def _serve(pipe: Connection, module: str) -> None:
    tasks: SimpleQueue[tuple[Callable[..., Any], tuple[Any, ...]]] = SimpleQueue()

    def listen() -> None:
        """Also during a task, so that a parent that is killed takes its workers with it."""
        try:
            with suppress(EOFError, ConnectionError):
                while True:
                    tasks.put(pipe.recv())
        except Exception:
            traceback.print_exc()
        os._exit(1)

    import_module(module)
    threading.Thread(target=listen, daemon=True).start()
    while True:
        task, arguments = tasks.get()
        try:
            pipe.send((task(*arguments), None))
        except Exception as error:
            error.add_note(f"In a worker:\n{traceback.format_exc()}")
            pipe.send((None, error))


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])), sys.argv[2])
