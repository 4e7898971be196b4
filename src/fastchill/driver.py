"""The driver: from two stacks to a result, with chains run and checkpointed."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import asdict, dataclass
from typing import Any

from fastchill import assembly
from fastchill.arrays import Array
from fastchill.calibration import Calibration
from fastchill.checkpoint import findings, identity, stored_mode, stored_samples
from fastchill.checks import real_number, whole_number
from fastchill.diagnostics import Diagnostics
from fastchill.errors import InputError
from fastchill.inference.chilled import ChilledSampler
from fastchill.inference.ensemble import finished_chains
from fastchill.inference.local_laplace import local_moments
from fastchill.inference.mode import Mode, find_mode
from fastchill.io.checkpoint_format import CheckpointFile
from fastchill.io.checkpoint_store import CheckpointStore
from fastchill.io.files import PathLike
from fastchill.io.geometry import Geometry
from fastchill.kernels.policy import allowed_threads, kernel_threads
from fastchill.model.observations import Units, without_spikes
from fastchill.model.parameters import Model, Parameters
from fastchill.model.scene import Scene
from fastchill.progress import Progress
from fastchill.result import Result
from fastchill.samples import Samples
from fastchill.sampling.adaptation import StepSize
from fastchill.sampling.health import Digest
from fastchill.sampling.store import MemoryStore, Store
from fastchill.settings import SAMPLING_METHODS, Settings


@dataclass(frozen=True)
class Job:
    """What is to be done with a pair, checked. `fastchill.estimate` documents each field."""

    settings: Settings
    model: Model | None = None
    threads: int | None = None
    calibration: Calibration | None = None
    checkpoint: PathLike | None = None
    checkpoint_every: float = 60.0
    progress: bool | None = False

    def __post_init__(self) -> None:
        real_number("checkpoint_every", self.checkpoint_every, 0.0)
        if self.threads is not None:
            whole_number("threads", self.threads, 1)
        if not isinstance(self.model, Model | None):
            raise InputError(f"model must be a fastchill.Model or None; got {self.model!r}.")
        if not isinstance(self.calibration, Calibration | None):
            object.__setattr__(self, "calibration", Calibration.load(self.calibration))
        if self.calibration:
            self.calibration.check_fits(self.model or Model.recommended(), self.settings.method)

    def run(
        self,
        first: Array,
        second: Array,
        geometry: Geometry,
        guess: Array | None = None,
        hint: Array | None = None,
    ) -> Result:
        """Estimate from two stacks. ``guess`` is the prior's mean, and ``hint`` only a start."""
        model = self.model or Model.recommended(boundary=geometry.boundary)
        given = Parameters.of(model, len(first))
        with ExitStack() as stack:
            stack.enter_context(
                kernel_threads(min(self.threads or allowed_threads(), allowed_threads()))
            )
            scene, units = _standardised(first, second, model, guess)
            if scene is None:
                found = assembly.blank_fields(first, second, guess, model, self.settings)
                return self.finished(found, geometry)
            store = None
            if self.checkpoint is not None:
                run = identity(first, second, guess, model, self.settings)
                store = stack.enter_context(
                    CheckpointStore(self.checkpoint, run, self.checkpoint_every)
                )
                stack.enter_context(_sigterm_as_exit())
            bar = stack.enter_context(closing(Progress(self.progress)))
            began = time.perf_counter()
            if store and store.saved:
                mode = stored_mode(store.saved, scene)
            else:
                mode = find_mode(
                    scene, model, units.to_engine(given), self.settings, hint, bar.stage
                )
                if store:
                    store.begin(*findings(mode, units))
            seconds = {"map": time.perf_counter() - began}
            digest, samples = self._sample(mode, model, units, store, bar)
            mean, moments = scene.crop(mode.state), None
            if digest.histories:
                mean = mean + self.settings.spread_factor * digest.pool.mean
                moments = digest.pool.covariance() * digest.pool.predictive_factor()
            elif self.settings.method == "local-laplace":
                bar.stage("inverting neighbourhoods")
                moments = local_moments(mode)
            seconds["errors"] = time.perf_counter() - began - seconds["map"]
            found = assembly.fields(first, second, units, mode, mean, moments)
        learned = given.filled_from(units.from_engine(mode.energy.parameters))
        found["diagnostics"] = Diagnostics.of(mode.search, digest, units.dropped, seconds=seconds)
        return self.finished(
            {**found, "model": learned.written_into(model), "samples": samples}, geometry
        )

    def finished(self, found: dict[str, Any], geometry: Geometry) -> Result:
        """The result that holds what was ``found``."""
        result = assembly.placed(found, geometry, self.settings)
        return self.calibration.apply(result) if self.calibration else result

    def _sample(
        self,
        mode: Mode,
        model: Model,
        units: Units,
        checkpoint: CheckpointStore | None,
        bar: Progress,
    ) -> tuple[Digest, Samples | None]:
        settings, centre = self.settings, mode.energy.scene.crop(mode.state)
        digest = Digest(centre.shape, settings)
        if settings.method not in SAMPLING_METHODS:
            return digest, None
        memory = MemoryStore(0 if checkpoint else settings.chains, settings.kept, centre.shape)
        store: Store = checkpoint or memory
        sampler = ChilledSampler(mode, settings, model.jacobian == "finite-difference")
        if store.pilot is None:
            bar.stage("adapting the step")
            size, count = sampler.tuned_step()
            store.pilot = {"size": asdict(size), "operator_count": count}
        size, digest.pilot_count = StepSize(**store.pilot["size"]), store.pilot["operator_count"]
        bar.count(settings.chains * settings.draws)
        with closing(finished_chains(sampler, size, store, bar.advance)) as chains:
            for chain in chains:
                digest.add(chain)
                del chain  # before the next one grows
        if not settings.kept:
            return digest, None
        if checkpoint:
            return digest, stored_samples(CheckpointFile.open(checkpoint.path), digest.pool.mean)
        counts, factor = (settings.kept,) * settings.chains, settings.spread_factor
        return digest, Samples(memory.read_sample, counts, centre, digest.pool.mean, factor, units)


def _standardised(
    first: Array, second: Array, model: Model, guess: Array | None
) -> tuple[Scene | None, Units]:
    """The scene that the engine sees, unless no channel shows a pattern."""
    if model.robust:
        first, second = without_spikes(first), without_spikes(second)
    units = Units.of(first, second)
    if not units.usable.any():
        return None, units
    return Scene(units.standardise(first), units.standardise(second), model.boundary, guess), units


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
