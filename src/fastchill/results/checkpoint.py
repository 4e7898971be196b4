"""What a checkpoint records of a run, and looking inside one."""

import hashlib
import json
from dataclasses import asdict
from functools import cached_property

import numpy as np

from fastchill import __version__
from fastchill.inference.mode import Mode, Search
from fastchill.model.energy import Energy
from fastchill.model.observations import Units
from fastchill.model.parameters import Model, Parameters
from fastchill.model.scene import Scene
from fastchill.results.diagnostics import Diagnostics
from fastchill.results.samples import Samples
from fastchill.sampling.health import Digest
from fastchill.settings import Settings
from fastchill.storage.checkpoint_format import CheckpointFile
from fastchill.support.types import Array, PathLike, Record


def fingerprint(values: Array) -> str:
    """A hash of ``values``. Every NaN counts as the same."""
    return hashlib.sha256(
        np.where(np.isnan(values), np.nan, values).astype("<f8", "C").data
    ).hexdigest()


def identity(
    first: Array, second: Array, guess: Array | None, model: Model, settings: Settings
) -> Record:
    """What must be the same for a checkpoint to be resumed."""
    images: Record = {"shape": first.shape}
    for name, values in (("first", first), ("second", second), ("the first guess", guess)):
        images[f"the values of {name}"] = None if values is None else fingerprint(values)
    record = {"images": images, "model": asdict(model), "settings": asdict(settings)}
    return dict(json.loads(json.dumps(record)))


def findings(mode: Mode, units: Units) -> tuple[Record, dict[str, Array]]:
    """The MAP search's outcome: a JSON record, and arrays."""
    energy = mode.energy
    record = {
        "fastchill_version": __version__,
        "draw_shape": [len(mode.state), *energy.scene.window],
        "units": {name: value.tolist() for name, value in asdict(units).items()},
        "parameters": {name: value.tolist() for name, value in asdict(energy.parameters).items()},
        "search": asdict(mode.search),
    }
    return record, {"state": mode.state, "weights": energy.weights, "first": energy.scene.first}


def stored_mode(file: CheckpointFile, scene: Scene) -> Mode:
    """The reverse of `findings`."""
    height, width = file.data.layout["mode/state"].shape[1:]
    scene.lay_out((height, width))
    scene.first[...] = file.data.read("mode/first")  # with any change of gain taken out
    energy = Energy(
        scene, Parameters(**_arrays(file, "parameters")), file.data.read("mode/weights")
    )
    return Mode(energy, file.data.read("mode/state"), Search(**file.run["search"]))


def _arrays(file: CheckpointFile, key: str) -> dict[str, Array]:
    return {name: np.array(values) for name, values in file.run[key].items()}


def stored_samples(file: CheckpointFile, mean_deviation: Array) -> Samples:
    """The samples that ``file`` has committed."""
    _, height, width = file.run["draw_shape"]
    return Samples(
        file.read_sample,
        file.sample_counts(),
        file.data.read("mode/state")[:, :height, :width],
        mean_deviation,
        Settings.checked(**file.run["settings"]).spread_factor,
        Units(**_arrays(file, "units")),
    )


class Checkpoint:
    """A read-only view of a checkpoint. It takes no lock, so the run may still be writing.

    Attributes:
        settings: The run's settings, by name.
        model: The model, with every learned parameter.
        draws_done: The draws that each chain has saved.
    """

    def __init__(self, path: PathLike) -> None:
        self._file = file = CheckpointFile.open(path)
        self._settings = Settings.checked(**file.run["settings"])
        self._units = Units(**_arrays(file, "units"))
        learned = self._units.from_engine(Parameters(**_arrays(file, "parameters")))
        self.settings: Record = asdict(self._settings)
        self.model = learned.written_into(Model(**file.run["model"]))
        self.draws_done = tuple(file.entry(index)[1] for index in range(file.chains))

    @property
    def finished(self) -> bool:
        """Whether every chain has all its draws."""
        return all(done == self._settings.draws for done in self.draws_done)

    @cached_property
    def _digest(self) -> Digest:
        digest = Digest(tuple(self._file.run["draw_shape"]), self._settings)
        for index in range(self._file.chains):
            if found := self._file.read_chain(index):
                digest.add(found[0])
                digest.pilot_count = found[1]["operator_count"]
        return digest

    @property
    def diagnostics(self) -> Diagnostics:
        """The diagnostics of what is saved so far."""
        search = Search(**self._file.run["search"])
        return Diagnostics.of(search, self._digest, self._units.dropped, finished=self.finished)

    @property
    def samples(self) -> Samples:
        """The stored samples, read from the file as they are asked for."""
        return stored_samples(self._file, self._digest.pool.mean)
