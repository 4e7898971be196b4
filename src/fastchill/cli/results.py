"""The commands that look at what a run has stored."""

from argparse import Namespace
from pathlib import Path

from fastchill.results.checkpoint import Checkpoint
from fastchill.results.result import load
from fastchill.storage.files import check_outputs


def inspect(options: Namespace) -> None:
    """Print a checkpoint's progress and diagnostics."""
    stored = Checkpoint(options.path)
    settings, done = stored.settings, stored.draws_done
    state = "finished" if stored.finished else "unfinished"
    print(f"{options.path}: {settings['method']}, {state}")
    print(
        f"{sum(done)} of {len(done) * settings['draws']} draws; "
        f"{done.count(settings['draws'])} of {len(done)} chains complete; "
        f"{len(stored.samples)} samples stored"
    )
    print(stored.model)
    print(stored.diagnostics.summary())


def plot(options: Namespace) -> None:
    """Draw a result."""
    output = options.output or Path(options.result).with_suffix(".png")
    check_outputs([output], [options.result])
    load(options.result, options.time, options.level).plot(output, barbs=options.barbs)
    print(f"Wrote {output}")


def export(options: Namespace) -> None:
    """Write a result's vectors."""
    check_outputs([options.output], [options.result])
    limits = {"spacing": options.spacing, "max_error": options.max_error}
    count = load(options.result, options.time, options.level).export(options.output, **limits)
    print(f"Wrote {count} vectors to {options.output}")
