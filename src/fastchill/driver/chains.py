"""Running a method's chains around a MAP."""

from contextlib import closing
from dataclasses import asdict

from fastchill.geo.geometry import Geometry
from fastchill.inference.chilled import ChilledSampler
from fastchill.inference.ensemble import finished_chains
from fastchill.inference.modes import Mode
from fastchill.kernels.policy import alone_if_few, most_threads
from fastchill.model.observations import Units
from fastchill.model.parameters import Model
from fastchill.results.checkpoint import stored_samples
from fastchill.results.samples import Samples
from fastchill.sampling.adaptation import StepSize
from fastchill.sampling.health import Digest
from fastchill.sampling.store import MemoryStore, Store
from fastchill.settings import SAMPLING_METHODS, Settings
from fastchill.storage.checkpoint_format import CheckpointFile
from fastchill.storage.checkpoint_store import CheckpointStore
from fastchill.support.progress import Progress


def sample(
    mode: Mode,
    model: Model,
    settings: Settings,
    units: Units,
    geometry: Geometry,
    checkpoint: CheckpointStore | None,
    bar: Progress,
) -> tuple[Digest, Samples | None]:
    """Run the chains that the store lacks. Returns their digest, and any samples kept."""
    digest = Digest(shape := mode.drawn(mode.state).shape, settings)
    if settings.method not in SAMPLING_METHODS:
        return digest, None
    memory = MemoryStore(0 if checkpoint else settings.chains, settings.kept, shape)
    store: Store = checkpoint or memory
    sampler = ChilledSampler(mode, settings, model.jacobian == "finite-difference")
    if store.pilot is None:
        bar.stage("adapting the step")
        with alone_if_few(8 * mode.state.size):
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
    mean, threads = digest.pool.mean, most_threads()
    if checkpoint:
        return digest, stored_samples(CheckpointFile.open(checkpoint.path), mean, threads)
    kept = memory.read_sample, (settings.kept,) * settings.chains, mode.canvas
    return digest, Samples(*kept, mean, settings, units, geometry.pixel_axes, threads=threads)
