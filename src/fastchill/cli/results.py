"""The commands that look at what a run has stored."""

from argparse import Namespace
from pathlib import Path

from fastchill.results.result import load
from fastchill.storage.files import check_outputs


def plot(options: Namespace) -> None:
    """Draw a result."""
    output = options.output or Path(options.result).with_suffix(".png")
    check_outputs([output], [options.result])
    load(options.result, options.time, options.level).plot(output, barbs=options.barbs)
    print(f"Wrote {output}")


def export(options: Namespace) -> None:
    """Write a result's vectors."""
    check_outputs([options.output], [options.result])
    limits = {"spacing": options.spacing, "max_error": options.max_error, "usable": options.usable}
    count = load(options.result, options.time, options.level).export(options.output, **limits)
    print(f"Wrote {count} vectors to {options.output}")
