"""Independent tasks side by side, one on each core."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from operator import call
from typing import Any

from fastchill.support.limits import release_memory
from fastchill.support.progress import halted_by
from fastchill.support.workers import Worker

LEAST_VALUES = 2**21  # in all tasks, whose work repays the start of a process


class Pool(ExitStack):
    """So many ``cores``, for tasks from a ``module`` that hold so many ``values`` together.

    A fifth of a task is Python's own work, for which threads take turns. So on a large scene this
    process keeps one core, and each other gets a `Worker`.
    """

    def __init__(self, cores: int, values: int, module: str) -> None:
        super().__init__()
        self._cores, self._halt = cores, threading.Event()
        # Each thread keeps its way to a core, as the C library keeps freed memory by thread.
        self._own, ways = threading.local(), list[Callable[..., Any]]()
        threads = ThreadPoolExecutor(
            cores, "fastchill-region", lambda: setattr(self._own, "way", ways.pop())
        )
        self._threads = self.enter_context(threads)
        self.callback(self._halt.set)
        for _ in range(cores - 1 if values >= LEAST_VALUES and os.name == "posix" else 0):
            ways.append(worker := Worker(module))
            self.callback(worker.end)
        ways += [call] * (cores - len(ways))

    def _run(self, task: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        with halted_by(self._halt):
            return self._own.way(task, *arguments)

    def each(
        self, task: Callable[..., Any], arguments: Iterable[tuple[Any, ...]]
    ) -> Iterator[tuple[int, Any]]:
        """Yield the index and the result for each of the ``arguments``, in any order.

        Those are drawn only as they are needed.
        """
        if self._cores == 1:
            yield from enumerate(task(*own) for own in arguments)
            return
        release_memory()  # the threads cannot reuse what this one has freed
        running: dict[Future[Any], int] = {}

        def leaving(most: int) -> Iterator[tuple[int, Any]]:
            while len(running) > most:
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    yield running.pop(future), future.result()

        for index, own in enumerate(arguments):
            running[self._threads.submit(self._run, task, own)] = index
            yield from leaving(self._cores)
        yield from leaving(0)
