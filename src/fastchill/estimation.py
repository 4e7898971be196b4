"""The driver: from two images to a result."""

import signal
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import asdict
from typing import Any

from fastchill import assembly
from fastchill.arrays import Array
from fastchill.calibration import Calibration
from fastchill.checkpoint import findings, identity, stored_mode, stored_samples
from fastchill.checks import real_number, whole_number
from fastchill.diagnostics import Diagnostics
from fastchill.errors import FastchillWarning, InputError
from fastchill.inference.chilled import ChilledSampler
from fastchill.inference.ensemble import finished_chains
from fastchill.inference.local_laplace import local_moments
from fastchill.inference.mode import Mode, find_mode
from fastchill.inputs import located_stacks
from fastchill.io.checkpoint_format import CheckpointFile
from fastchill.io.checkpoint_store import CheckpointStore
from fastchill.io.files import PathLike
from fastchill.kernels.policy import allowed_threads, kernel_threads
from fastchill.model.observations import Units, without_spikes
from fastchill.model.parameters import Model, Parameters
from fastchill.model.scene import Scene
from fastchill.progress import Progress
from fastchill.reference import first_guess_on
from fastchill.result import Result
from fastchill.samples import Samples
from fastchill.sampling.adaptation import StepSize
from fastchill.sampling.health import Digest
from fastchill.sampling.store import MemoryStore, Store
from fastchill.settings import SAMPLING_METHODS, Settings


def estimate(
    first: Any,
    second: Any = None,
    model: Model | None = None,
    method: str = "hmc",
    temperature: float = 1e-6,
    chains: int | None = None,
    draws: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    *,
    interval: Any = None,
    pixel_size: Any = None,
    first_guess: Any = None,
    calibration: Calibration | PathLike | None = None,
    checkpoint_every: float = 60.0,
    thin: int | None = None,
    warmup: int = 0,
    step: float | None = None,
    leapfrog_steps: int | None = None,
    target_acceptance: float | None = None,
    preconditioner: str = "multilevel",
    preconditioner_hurst: float = 0.5,
    start: str = "limit",
    coarse_to_fine: str = "pyramid",
    map_evaluations: int | None = None,
) -> Result:
    """Estimate the motion ``d`` with ``first(p) = second(p + d(p))``, and its error.

    Args:
        first: Images ``(h, w)`` or ``(k, h, w)``, at least 8 x 8. NaN, infinite and masked values
            are missing. A DataArray, Dataset or file brings its coordinates and time along.
        second: The later images, of the same shape. Leave it out if ``first`` has a time axis.
        model: Parameters left unset are learned. ``None`` is `Model.recommended`.
        method: ``"hmc"``, ``"mala"``, ``"random-walk"``, ``"laplace"``, ``"local-laplace"``
            or ``"map"``.
        temperature: The chains' temperature, in (0, 1].
        chains: Independent chains; 32 by default. More lower the error map's noise fastest.
        draws: Kept draws per chain; by default 2, but 12 for MALA and 100 for the random walk.
        seed: The same seed gives the same bits on one machine.
        threads: At most this many cores; by default all that the process may use.
        checkpoint: An HDF5 file to save to, and to resume from if it exists.
        progress: Whether to show a bar; by default only on a terminal.
        interval: Seconds between the images, or text such as ``"5min"``; overrules their times.
        pixel_size: Metres per pixel, or per column and per row; overrules the coordinates.
        first_guess: The prior's mean motion: pixels ``(2, h, w)``, an earlier result, or a file or
            Dataset with winds.
        calibration: A `Calibration`, or its file; adds ``calibrated_error`` to the result.
        checkpoint_every: Seconds between saves of a running chain.
        thin: Store every ``thin``-th draw in ``result.samples``, or none if 0. The default is 1
            with a checkpoint and 0 without, where samples would be held in memory.
        warmup: Transitions that each chain discards first, adapting its step.
        step: A fixed step. By default a pilot chain finds one.
        leapfrog_steps: Gradients per HMC transition; 6 by default.
        target_acceptance: By default 0.8 for HMC, 0.6 for MALA and 0.25 for the random walk.
        preconditioner: ``"multilevel"``, the paper's ``"fbm"``, or ``"none"``.
        preconditioner_hurst: The Hurst exponent of the ``"fbm"`` preconditioner.
        start: Start chains from draws of the zero-temperature ``"limit"``, or at the ``"map"``.
        coarse_to_fine: Find large motion on an image ``"pyramid"``, or by ``"coiflet"`` expansion.
        map_evaluations: Stop the MAP's final descent after this many gradients.

    Raises:
        InputError: The images, a setting or the checkpoint cannot be used.
        OSError: The checkpoint cannot be written.

    Warns:
        FastchillWarning: The run has not converged, or a channel shows nothing.
    """
    settings = Settings.checked(
        method,
        temperature,
        chains,
        draws,
        seed,
        warmup,
        step,
        leapfrog_steps,
        target_acceptance,
        preconditioner,
        preconditioner_hurst,
        start,
        coarse_to_fine,
        map_evaluations,
        int(checkpoint is not None) if thin is None else thin,
    )
    save_every = real_number("checkpoint_every", checkpoint_every, 0.0)
    cores = allowed_threads()
    threads = cores if threads is None else min(whole_number("threads", threads, 1), cores)
    if not isinstance(model, Model | None):
        raise InputError(f"model must be a fastchill.Model or None; got {model!r}.")
    first, second, geometry = located_stacks(first, second, interval, pixel_size)
    model = model or Model.recommended(boundary=geometry.boundary)
    given = Parameters.of(model, len(first))
    guess = None if first_guess is None else first_guess_on(first_guess, geometry)
    if calibration is not None:
        if not isinstance(calibration, Calibration):
            calibration = Calibration.load(calibration)
        calibration.check_fits(model, method)
    with ExitStack() as stack:
        stack.enter_context(kernel_threads(threads))
        cleaned = [without_spikes(images) if model.robust else images for images in (first, second)]
        units = Units.of(*cleaned)
        if units.usable.any():
            if units.dropped:
                warnings.warn(
                    f"Dropped channel {', '.join(map(str, units.dropped))}: blank or wholly missing "
                    "in one of the images, so it shows no motion.",
                    FastchillWarning,
                    stacklevel=2,
                )
            scene = Scene(
                units.standardise(cleaned.pop(0)),
                units.standardise(cleaned.pop()),
                model.boundary,
                guess,
            )
            store = None
            if checkpoint is not None:
                run = identity(first, second, guess, model, settings)
                store = stack.enter_context(CheckpointStore(checkpoint, run, save_every))
                stack.enter_context(_sigterm_as_exit())
            bar = stack.enter_context(closing(Progress(progress)))
            found = _run(first, second, scene, units, model, given, settings, threads, store, bar)
        else:
            found = assembly.blank_fields(first, second, guess, model, settings)
    result = assembly.placed(found, geometry, settings)
    if calibration is not None:
        result = calibration.apply(result)
    if problems := result.diagnostics.problems:
        message = (
            f"This run has not converged to a result you can rely on: {'. Also, '.join(problems)}."
        )
        warnings.warn(message, FastchillWarning, stacklevel=2)
    return result


def _run(
    first: Array,
    second: Array,
    scene: Scene,
    units: Units,
    model: Model,
    given: Parameters,
    settings: Settings,
    threads: int,
    checkpoint: CheckpointStore | None,
    bar: Progress,
) -> dict[str, Any]:
    began = time.perf_counter()
    if checkpoint and checkpoint.saved:
        mode = stored_mode(checkpoint.saved, scene)
    else:
        mode = find_mode(scene, model, units.to_engine(given), settings, bar.stage)
        if checkpoint:
            checkpoint.begin(*findings(mode, units))
    found = time.perf_counter()

    shape = scene.crop(mode.state).shape
    digest, samples = Digest(shape, settings), None
    if settings.method in SAMPLING_METHODS:
        memory = MemoryStore(0 if checkpoint else settings.chains, settings.kept, shape)
        _sample(mode, model, settings, checkpoint or memory, threads, bar, digest)
        if settings.kept and checkpoint:
            samples = stored_samples(CheckpointFile.open(checkpoint.path), digest.pool.mean)
        elif settings.kept:
            counts, centre = (settings.kept,) * settings.chains, scene.crop(mode.state)
            factor = settings.spread_factor
            samples = Samples(memory.read_sample, counts, centre, digest.pool.mean, factor, units)
    mean, covariance = scene.crop(mode.state), None
    if settings.method == "local-laplace":
        bar.stage("inverting neighbourhoods")
        covariance = local_moments(mode)
    seconds = {"map": found - began, "errors": time.perf_counter() - found}
    diagnostics = Diagnostics.of(mode.search, digest, units.dropped, seconds=seconds)
    if digest.histories:
        mean, covariance = (
            mean + settings.spread_factor * digest.pool.mean,
            digest.pool.covariance(),
        )
    learned = given.filled_from(units.from_engine(mode.energy.parameters)).written_into(model)
    arrays = assembly.fields(first, second, units, mode, mean, covariance)
    return {**arrays, "model": learned, "diagnostics": diagnostics, "samples": samples}


def _sample(
    mode: Mode,
    model: Model,
    settings: Settings,
    store: Store,
    threads: int,
    bar: Progress,
    digest: Digest,
) -> None:
    sampler = ChilledSampler(mode, settings, model.jacobian == "finite-difference")
    if store.pilot is None:
        bar.stage("adapting the step")
        size, count = sampler.tuned_step()
        store.pilot = {"size": asdict(size), "operator_count": count}
    size, digest.pilot_count = StepSize(**store.pilot["size"]), store.pilot["operator_count"]
    bar.count(settings.chains * settings.draws)
    with closing(finished_chains(sampler, size, store, threads, bar.advance)) as chains:
        for chain in chains:
            digest.add(chain)


@contextmanager
def _sigterm_as_exit() -> Iterator[None]:
    """Let SIGTERM unwind like Ctrl-C, so that chains are saved. A caller's own handler stays."""
    is_ours = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    )

    def leave(number: int, frame: object) -> None:
        raise SystemExit(128 + number)

    if is_ours:
        signal.signal(signal.SIGTERM, leave)
    try:
        yield
    finally:
        if is_ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
