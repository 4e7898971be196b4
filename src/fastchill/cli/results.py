"""The commands that look at what a run has stored, or make something of it."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import xarray as xr

from fastchill import tracing
from fastchill.outputs.export import Export
from fastchill.outputs.paths import format_of_paths
from fastchill.products.vectors import Choice
from fastchill.results.loading import load, stored_pairs
from fastchill.results.result import Result
from fastchill.storage.files import check_outputs
from fastchill.storage.netcdf import write_netcdf


def plot(options: Namespace) -> None:
    """Draw a result."""
    output = options.output or Path(options.result).with_suffix(".png")
    check_outputs([output], [options.result])
    names = ("barbs", "panel", "density", "layer", "pressure", "usable", "scale")
    style = {name: getattr(options, name) for name in names}
    load(options.result, options.time, options.level).plot(output, **style)
    print(f"Wrote {output}")


def export(options: Namespace) -> None:
    """Write the vectors of a result, or of a batch's pairs."""
    check_outputs([options.output], [options.result])
    limits = options.spacing, options.max_error, options.usable, options.centre, options.average
    wanted = Export(*limits, Choice.of(options.layer, options.pressure))
    count = wanted.write(stored_pairs(options.result, options.time, options.level), options.output)
    print(f"Wrote {count} {'averages' if options.average else 'vectors'} to {options.output}")


def _write(options: Namespace, made: Callable[[Result], xr.Dataset]) -> None:
    check_outputs([options.output], [options.result])
    result = load(options.result, options.time, options.level)
    write_netcdf(options.output, made(result._with(_threads=None)))
    print(f"Wrote {options.output}")


def kinematics(options: Namespace) -> None:
    """Write divergence and vorticity."""
    _write(options, lambda result: result.kinematics(options.scale))


def nowcast(options: Namespace) -> None:
    """Write the images after a pair."""
    more = {"steps": options.steps, "members": options.members, "seed": options.seed}
    _write(options, lambda result: result.nowcast(options.lead, **more))


def interpolate(options: Namespace) -> None:
    """Write images within a pair."""
    more = {"members": options.members, "seed": options.seed}
    _write(options, lambda result: result.interpolate(options.at, **more))


def trajectories(options: Namespace) -> None:
    """Follow the air through results."""
    format_of_paths(options.output)
    check_outputs([options.output], [own for own in options.results if not Path(own).is_dir()])
    names = ("pixels", "layer", "pressure", "backward", "seed")
    more = {name: getattr(options, name) for name in names}
    (found := tracing.trajectories(options.results, options.places, **more)).save(options.output)
    print(f"{found}\nWrote {options.output}")
