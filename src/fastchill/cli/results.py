"""The commands that look at what a run has stored."""

from argparse import Namespace
from pathlib import Path

from fastchill.outputs.export import export_vectors
from fastchill.results.result import load, stored_pairs
from fastchill.storage.files import check_outputs


def plot(options: Namespace) -> None:
    """Draw a result."""
    output = options.output or Path(options.result).with_suffix(".png")
    check_outputs([output], [options.result])
    load(options.result, options.time, options.level).plot(output, barbs=options.barbs)
    print(f"Wrote {output}")


def export(options: Namespace) -> None:
    """Write the vectors of a result, or of a batch's pairs."""
    check_outputs([options.output], [options.result])
    pairs = stored_pairs(options.result, options.time, options.level)
    limits = options.spacing, options.max_error, options.usable, options.centre
    print(f"Wrote {export_vectors(pairs, options.output, *limits)} vectors to {options.output}")
