"""Independent tasks side by side, one on each core."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from operator import call
from queue import SimpleQueue
from typing import Any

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
        self._threads = self.enter_context(ThreadPoolExecutor(cores, "fastchill-region"))
        self.callback(self._halt.set)
        self._idle: SimpleQueue[Callable[..., Any]] = SimpleQueue()  # the way to each free core
        for core in range(cores):
            if core and values >= LEAST_VALUES and os.name == "posix":
                self._idle.put(worker := Worker(module))
                self.callback(worker.end)
            else:
                self._idle.put(call)

    def _run(self, task: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        core = self._idle.get()
        try:
            with halted_by(self._halt):
                return core(task, *arguments)
        finally:
            self._idle.put(core)

    def each(
        self, task: Callable[..., Any], arguments: Iterable[tuple[Any, ...]]
    ) -> Iterator[tuple[int, Any]]:
        """Yield the index and the result for each of the ``arguments``, in any order.

        Those are drawn only as they are needed.
        """
        if self._cores == 1:
            yield from enumerate(task(*own) for own in arguments)
            return
        running: dict[Future[Any], int] = {}

        def leaving(most: int) -> Iterator[tuple[int, Any]]:
            while len(running) > most:
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    yield running.pop(future), future.result()

        for index, own in enumerate(arguments):
            running[self._threads.submit(self._run, task, own)] = index
            yield from leaving(self._cores)
        yield from leaving(0)
