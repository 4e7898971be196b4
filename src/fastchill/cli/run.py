"""``fastchill run``."""

import sys
import time
from argparse import Namespace
from collections.abc import Iterable, Sequence
from dataclasses import replace

from fastchill.batch.folder import index_for
from fastchill.batch.inputs import flattened
from fastchill.batch.outcomes import messages, tally, what_was_kept
from fastchill.batch.runner import Batch
from fastchill.cli.arguments import KNOWLEDGE, MODEL, PAPER, SAMPLING, SAVING
from fastchill.cli.summary import summary
from fastchill.errors import InputError
from fastchill.estimation import estimate, warn_of
from fastchill.geo.geometry import Geometry
from fastchill.geo.grids import bare_grid
from fastchill.kernels.policy import granted
from fastchill.model.parameters import Model
from fastchill.readers.pairs import Reader
from fastchill.readers.region import part_asked
from fastchill.readers.satellites import scans
from fastchill.readers.series import Series
from fastchill.references.motion import joined_paths
from fastchill.regions.cutting import SIDE
from fastchill.results.dataset import write_dataset
from fastchill.results.loading import load, stored_pairs
from fastchill.settings import paper_settings
from fastchill.storage.files import check_outputs
from fastchill.support.limits import needs_tiles
from fastchill.support.types import Record

NOT_CONVERGED = 3  # the exit status


def given(options: Namespace, names: Iterable[str]) -> Record:
    """The flags among ``names`` that the user set."""
    return {name: value for name in names if (value := getattr(options, name, None)) is not None}


def selections(options: Namespace) -> dict[str, str]:
    """The values of ``--select``, with those of a repeated axis joined by commas."""
    chosen: dict[str, list[str]] = {}
    for axis, value in options.select or ():
        chosen.setdefault(axis, []).append(value)
    return {axis: ",".join(values) for axis, values in chosen.items()}


def reader_for(paths: Sequence[str], options: Namespace) -> Reader:
    """The frames of ``paths`` that the flags choose."""
    return Reader(
        Series(scans(paths, options.reader, options.var)),
        options.var,
        selections(options),
        part_asked(options.crop, options.region),
        options.mask,
        options.resolution,
    )


def chosen_model(options: Namespace, reader: Reader) -> Model:
    """The model that ``--model`` names, with the parameters that flags set."""
    precisions, boundary = given(options, PAPER), Geometry(bare_grid(reader.template())).boundary
    if precisions and options.model != "paper":
        raise InputError(
            f"--{next(iter(precisions))} belongs to the paper's model; add --model paper."
        )
    presets = {
        "recommended": Model.recommended(boundary=boundary),
        "base": Model(boundary=boundary),
        "paper": Model.paper(**precisions),
    }
    return replace(presets.get(options.model) or load(options.model).model, **given(options, MODEL))


def chosen_settings(options: Namespace) -> Record:
    """The other arguments of `estimate`."""
    preset = paper_settings(options.method or "hmc") if options.model == "paper" else {}
    names = (*SAMPLING, *SAVING, *KNOWLEDGE, "interval", "pixel_size", "progress")
    chosen = preset | given(options, names)
    if profiles := [own for paths in chosen.get("profile", ()) for own in joined_paths(paths)]:
        chosen["profile"] = profiles if len(profiles) > 1 else profiles[0]
    return chosen


def files_read(options: Namespace) -> list[str]:
    """Everything that the command may read, and so must not overwrite."""
    extras = given(options, ("mask", "model", *KNOWLEDGE))
    return [*options.inputs, *flattened(*extras.values())]


def run(options: Namespace) -> int:
    """Estimate, save and summarise."""
    check_outputs(given(options, ("output", "plot", "checkpoint")).values(), files_read(options))
    if options.plot:
        from fastchill.outputs.plot import picture_format

        picture_format(options.plot)
    reader = reader_for(options.inputs, options)
    model, result, began = chosen_model(options, reader), None, time.perf_counter()
    indices, options.interval = reader.chosen(options.time, options.interval)
    pairs = min(options.before + options.after + 1, len(reader.frames))
    is_shared = options.workers is not None or options.scheduler
    is_large = needs_tiles(reader.shape[0] * pairs, *reader.shape[1:])
    # A sequence's regions go straight to the file, so its size does not set the memory.
    is_streamed = pairs > 1 and max(reader.shape[1:]) > SIDE and not given(options, SAVING)
    if options.tile is None and not (is_shared or is_large or is_streamed):
        further = reader.further(indices, options.before, options.after)
        first, second = reader.pair(indices)
        result = estimate(first, second, model, **further, **chosen_settings(options))
        del first, second, further  # saving needs the memory
        write_dataset(options.output, dataset := result._dataset(), granted(options.threads))
        print(summary(dataset))
        del dataset
        report = result.diagnostics
    else:
        if given(options, SAVING):
            raise InputError(
                "A run in tiles or on workers saves each tile and resumes by itself; leave out "
                "--checkpoint."
            )
        arguments = _batch_arguments(options)
        report = Batch(options.inputs, model=model, **arguments).one(indices, options.output)
        warn_of(report, reader.shape[0])
        for dataset in stored_pairs(options.output, None, None):
            print(summary(dataset))
    print(f"Took {time.perf_counter() - began:.1f} s")
    if options.plot:
        (result or load(options.output)).plot(options.plot)
    if options.time is None and len(reader.frames) > 2:
        print(f"These are the first two images of {len(reader.frames)} times; --time picks others.")
    print("Wrote", " and ".join(given(options, ("output", "plot")).values()))
    return 0 if report.converged else NOT_CONVERGED


def _batch_arguments(options: Namespace) -> Record:
    names = ["reader", "var", "crop", "region", "resolution", "mask", "before", "after"]
    names += ["tile", "workers", "scheduler"]
    return {"select": selections(options), **given(options, names), **chosen_settings(options)}


def batch(options: Namespace) -> int:
    """Run every pair, and name those that are missing."""
    index = index_for(options.output, files_read(options))
    runner = Batch(options.inputs, index, **_batch_arguments(options))
    runner.use_model(chosen_model(options, runner.readers[0]))
    outcomes, removed = runner.every(options.output, options.reuse_model, options.prune)
    for message in messages(outcomes):
        print(f"fastchill: {message}", file=sys.stderr)
    print(*what_was_kept(outcomes), f"{tally(outcomes, removed)} Wrote {options.output}", sep="\n")
    if any(outcome.status == "failed" for outcome in outcomes):
        return 1
    return NOT_CONVERGED * any(outcome.converged is False for outcome in outcomes)
