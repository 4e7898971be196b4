"""``fastchill run``."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from fastchill.batch.folder import index_for
from fastchill.batch.inputs import flattened
from fastchill.batch.outcomes import messages, tally, what_was_kept
from fastchill.batch.runner import Batch
from fastchill.cli.arguments import KNOWLEDGE, MODEL, PAPER, SAMPLING, SAVING
from fastchill.errors import FastchillWarning, InputError
from fastchill.estimation import estimate, warn_of
from fastchill.geo.geometry import Geometry
from fastchill.geo.grids import bare_grid
from fastchill.model.observations import varies
from fastchill.model.parameters import Model
from fastchill.readers.pairs import Reader
from fastchill.readers.satellites import scans
from fastchill.readers.series import Series
from fastchill.regions.cutting import SIDE
from fastchill.results.findings import Layer
from fastchill.results.result import Result, load
from fastchill.settings import GROUND, paper_settings
from fastchill.storage.files import check_outputs
from fastchill.storage.layer_format import SEEN
from fastchill.storage.result_format import FLAG_BITS
from fastchill.support.limits import needs_tiles
from fastchill.support.types import Record

NOT_CONVERGED = 3  # the exit status
STRIP = 256  # rows that tell two frames apart, however large they are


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
        options.crop,
        options.mask,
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
    if profiles := flattened(chosen.get("profile")):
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
    model, indices = chosen_model(options, reader), reader.indices(options.time)
    result = None
    _warn_if_stale(reader, min(indices))
    pairs = min(options.before + options.after + 1, len(reader.frames))
    is_shared = options.workers is not None or options.scheduler
    is_large = needs_tiles(reader.shape[0] * pairs, *reader.shape[1:])
    if options.tile is None and not (is_shared or is_large):
        further = reader.further(indices, options.before, options.after)
        first, second = reader.pair(indices)
        result = estimate(first, second, model, **further, **chosen_settings(options))
        del first, second, further  # saving needs the memory
        result.save(options.output)
        print(summary(result))
        report = result.diagnostics
    else:
        if given(options, SAVING):
            raise InputError(
                "A run in tiles or on workers saves each tile and resumes by itself; leave out "
                "--checkpoint."
            )
        arguments = _batch_arguments(options)
        # A sequence gets the regions that it would have in one process.
        if pairs > 1 and str(options.layers) != "1":
            arguments.setdefault("tile", SIDE)
        report = Batch(options.inputs, model=model, **arguments).one(indices, options.output)
        warn_of(report, reader.shape[0])
        print(report.summary())
    if options.plot:
        (result or load(options.output)).plot(options.plot)
    if options.time is None and len(reader.frames) > 2:
        print(f"These are the first two of {len(reader.frames)} times; --time picks others.")
    print("Wrote", " and ".join(given(options, ("output", "plot")).values()))
    return 0 if report.converged else NOT_CONVERGED


def _warn_if_stale(reader: Reader, index: int) -> None:
    """A frame that repeats the one before it is older than its time says."""
    if not index or reader.frames[index - 1].problem:
        return
    top = max(reader.shape[1] - STRIP, 0) // 2
    try:
        earlier, own = (
            reader.image(n, np.s_[top : top + STRIP, :]).to_numpy() for n in (index - 1, index)
        )
    except InputError:  # the run does not need that frame
        return
    if varies(own.reshape(-1, *own.shape[-2:])).any() and np.array_equal(earlier, own, True):
        message = (
            f"Frame {index} repeats frame {index - 1}, as when a feed has not updated. The pair "
            "then spans more than its interval, and the speed is too high. With --time, pick the "
            "first copy of each image."
        )
        warnings.warn(message, FastchillWarning, stacklevel=2)


def _batch_arguments(options: Namespace) -> Record:
    names = ("reader", "var", "crop", "mask", "tile", "workers", "scheduler", "before", "after")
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


def _layer_line(number: int, layer: Layer) -> str:
    is_seen = layer.presence >= SEEN
    line = f"Layer {number}: seen at {is_seen.mean():.0%} of the pixels"
    if not is_seen.any():
        return line
    line += ", mean motion ({:.3g}, {:.3g}) px".format(*layer.displacement[:, is_seen].mean(axis=1))
    if layer.expected_error is not None:
        line += f", expected error {layer.expected_error[is_seen].mean():.3g} px"
    if layer.geometry.wind_names:
        line += f", {np.nanmean(np.hypot(*layer.wind[:, is_seen])):.3g} m/s"
    if layer.air_pressure is not None and np.isfinite(layer.air_pressure).any():
        line += f", at {np.nanmedian(layer.air_pressure):.0f} hPa"
    return line


def summary(result: Result) -> str:
    """A few lines on the scene, the motion and its errors."""
    geometry, (channels, height, width) = result.geometry, result.seen_first.shape
    missing = 1 - (result.seen_first.mean() + result.seen_second.mean()) / 2
    scene = f"{height} x {width} pixels, {channels} channel(s), {missing:.0%} missing"
    if geometry.interval:
        scene += f", {geometry.interval:g} s apart"
    if any(further := (result.diagnostics.frames_before, result.diagnostics.frames_after)):
        scene += ", with {} frame(s) before and {} after".format(*further)
    lines = [scene, f"Mean motion {np.nanmean(np.hypot(*result.displacement)):.3g} px"]
    for name in ("expected_error", "calibrated_error"):
        if (error := getattr(result, name)) is not None:
            lines[-1] += f", {name.replace('_', ' ')} {np.nanmean(error):.3g} px"
    if geometry.wind_names:
        lines.append(f"Mean wind speed {np.nanmean(np.hypot(*result.wind)):.3g} m/s")
        if (error := result.wind_error) is not None:
            lines[-1] += f", error {np.nanmean(error):.3g} m/s"
    else:
        unknown = {"--interval": geometry.interval, "--pixel-size": geometry.metric()}
        needed = " and ".join(flag for flag, value in unknown.items() if value is None)
        lines.append(f"Motion is in pixels only; for winds in m/s give {needed}.")
    if result.air_pressure is not None and result.air_pressure_standard_error is not None:
        pressure, doubt = map(
            np.nanmedian, (result.air_pressure, result.air_pressure_standard_error)
        )
        lines.append(f"Median pressure {pressure:.0f} hPa, error {doubt:.0f} hPa")
        if geometry.level_pressure is None and "wavelength" not in geometry.sensor:
            lines[-1] += "; the band's attribute wavelength, in micrometres, would narrow that"
    if (flag := result.quality_flag) is not None:
        flag = flag[~geometry.off_earth]
        shares = {name: np.mean(flag & bit > 0) for name, bit in FLAG_BITS["quality_flag"].items()}
        why = [f"; {s:.0%} {name.replace('_', ' ')}" for name, s in shares.items() if s >= 0.005]
        lines.append(f"{np.mean(flag == 0):.0%} of the vectors are usable{''.join(why)}")
    if result.dominant_layer is not None:
        lines += [_layer_line(number, layer) for number, layer in enumerate(result.layers)]
        if (ground := np.mean(result.dominant_layer == GROUND)) >= 0.005:
            lines.append(f"The ground, which stands still, leads at {ground:.0%} of the pixels")
    seconds = sum(result.diagnostics.seconds.values())
    return "\n".join([*lines, result.diagnostics.summary(), f"Took {seconds:.1f} s"])
