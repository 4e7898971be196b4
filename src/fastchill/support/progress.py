"""The progress bar."""

import threading

from tqdm import tqdm


class Halted(Exception):
    """Ends a run in a thread that signals do not reach."""


class Progress:
    """Names the current stage, then counts draws. Threads may share it.

    Once ``halt`` is set, the next of those raises `Halted`.
    """

    def __init__(self, shown: bool | None, halt: threading.Event | None = None) -> None:
        hidden = None if shown is None else not shown  # None asks tqdm for "on a terminal only"
        self._bar = tqdm(disable=hidden, leave=False, bar_format="{desc} [{elapsed}]")
        self._lock, self._halt = threading.Lock(), halt or threading.Event()

    def stage(self, name: str) -> None:
        """Show what the run is busy with."""
        self.advance(0)
        self._bar.set_description_str(name)

    def count(self, total: int, name: str = "sampling", unit: str = "draw") -> None:
        """Start counting up to ``total``."""
        self._bar.bar_format, self._bar.unit = None, unit
        self._bar.set_description_str(name, refresh=False)
        self._bar.reset(total)

    def advance(self, draws: int) -> None:
        """Count ``draws`` more."""
        if self._halt.is_set():
            raise Halted
        with self._lock:
            self._bar.update(draws)

    def close(self) -> None:
        """Clear the bar."""
        self._bar.close()
