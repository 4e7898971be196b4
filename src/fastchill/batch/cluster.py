"""Where tasks run: in this process, or wherever Dask puts them."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import islice
from types import ModuleType
from typing import Any

from fastchill.errors import InputError
from fastchill.support.checks import require, whole_number

PATIENCE = 5  # seconds for a scheduler to answer
WORKER_PATIENCE = 60  # and for its first worker to appear
LOOPBACK = "127.0.0.1"


class InProcess:
    """Runs each task when its result is asked for."""

    slots = 1  # tasks that can run at once
    sharers = 1  # of them on one host

    def each(
        self, task: Callable[..., Any], arguments: Iterable[tuple[Any, ...]]
    ) -> Iterator[tuple[Any, Any]]:
        """Yield ``(arguments, result)`` for each of the ``arguments``, in any order."""
        for one in arguments:
            yield one, task(*one)


class OnDask(InProcess):
    """Runs tasks through a Dask client, which repeats those of a worker that dies."""

    def __init__(self, distributed: ModuleType, client: Any) -> None:
        self._distributed, self._client = distributed, client
        hosts: Counter[str] = Counter()
        for address, threads in client.nthreads().items():
            hosts[address.rpartition(":")[0]] += threads
        self.slots, self.sharers = hosts.total(), max(hosts.values())

    def each(
        self, task: Callable[..., Any], arguments: Iterable[tuple[Any, ...]]
    ) -> Iterator[tuple[Any, Any]]:
        waiting = iter(arguments)
        running: dict[Any, tuple[Any, ...]] = {}
        finishing = self._distributed.as_completed(loop=self._client.loop)
        try:
            while True:
                # Only so many at a time, or finished results would pile up on the workers.
                for one in islice(waiting, self.slots + 1 - len(running)):
                    # Given the arguments, Dask would search them for its own collections.
                    future = self._client.submit(partial(task, *one), pure=False)
                    running[future] = one
                    finishing.add(future)
                if not running:
                    return
                future = next(finishing)
                yield running.pop(future), future.result()
        except self._distributed.KilledWorker:
            raise InputError(
                "A task killed several workers; give them more memory, or use --tile."
            ) from None
        except CancelledError:
            raise ConnectionError(
                "The Dask cluster went away; repeat the command to resume."
            ) from None


@contextmanager
def executor(workers: int | None, scheduler: str | None) -> Iterator[InProcess]:
    """A local cluster of ``workers``, the cluster of ``scheduler``, or this process."""
    if workers is None and scheduler is None:
        yield InProcess()
        return
    if workers is not None and scheduler is not None:
        raise InputError("Give workers for a local cluster or a scheduler for another; not both.")
    distributed = require("distributed", "Running on a cluster", "dask")
    with ExitStack() as stack:
        if scheduler is None:
            cluster = distributed.LocalCluster(
                n_workers=whole_number("workers", workers, 1),
                threads_per_worker=1,
                host=LOOPBACK,
                # Dask serves HTTP even with no dashboard, and by default on every interface.
                dashboard_address=f"{LOOPBACK}:0",
                worker_dashboard_address=f"{LOOPBACK}:0",
                scheduler_kwargs={"dashboard": False},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
            client = distributed.Client(stack.enter_context(cluster), set_as_default=False)
        else:
            try:
                client = distributed.Client(scheduler, timeout=PATIENCE, set_as_default=False)
            except (OSError, ValueError, AssertionError):
                raise InputError(
                    f"No Dask scheduler answers at {scheduler}. Check the address, or start one "
                    "with: dask scheduler"
                ) from None
        stack.callback(client.close)
        try:
            client.wait_for_workers(1, timeout=WORKER_PATIENCE)
        except TimeoutError:
            raise InputError(
                f"The scheduler has no workers; start some with: dask worker {scheduler}"
            ) from None
        yield OnDask(distributed, client)
