"""What a checkpoint records of a run, and looking inside one."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from fastchill import __version__
from fastchill.errors import CheckpointError
from fastchill.inference.image import ImageGivenMotion
from fastchill.inference.maps import Maps
from fastchill.inference.modes import (
    Canvas,
    FullMode,
    KnotCanvas,
    LayeredCanvas,
    Mode,
    PixelCanvas,
    ReducedMode,
)
from fastchill.inference.search import Search
from fastchill.model.energy import Energy
from fastchill.model.knots import Knots
from fastchill.model.observations import Units
from fastchill.model.parameters import Model, Parameters, typical
from fastchill.model.priors.motion import MotionPrior
from fastchill.model.priors.roughness import Roughness
from fastchill.model.reduced.hessian import Sums
from fastchill.model.scene import Scene
from fastchill.regions.cutting import SIDE, Layout
from fastchill.regions.joining import Sheet, assembled, numbered
from fastchill.results.diagnostics import UNFINISHED, Diagnostics
from fastchill.results.samples import RegionalSamples, Samples
from fastchill.sampling.health import Digest
from fastchill.settings import GROUND, Settings
from fastchill.storage.checkpoint_format import CheckpointFile
from fastchill.support.types import Array, Frames, PathLike, Record, Window

IMAGE_ARRAYS = ("sightings", "weight", "motion")
MAP_PREFIX = "map_"


def fingerprint(values: Array) -> str:
    """A hash of ``values``. Every NaN counts as the same."""
    return hashlib.sha256(
        np.where(np.isnan(values), np.nan, values).astype("<f8", "C").data
    ).hexdigest()


def identity(frames: Frames, guess: Array | None, model: Model, settings: Settings) -> Record:
    """What must be the same for a checkpoint to be resumed."""
    first, second = frames[0], frames[1]
    others = [[time, fingerprint(frames[time])] for time in sorted(frames.keys() - {0, 1})]
    images: Record = {"shape": first.shape, "the frames before and after": others or None}
    for name, values in (("first", first), ("second", second), ("the first guess", guess)):
        images[f"the values of {name}"] = None if values is None else fingerprint(values)
    record = {"images": images, "model": asdict(model), "settings": asdict(settings)}
    return dict(json.loads(json.dumps(record)))


def findings(mode: Mode, units: Units) -> tuple[Record, dict[str, Array]]:
    """The MAP search's outcome: a JSON record, and arrays."""
    record: Record = {
        "fastchill_version": __version__,
        "draw_shape": list(mode.drawn(mode.state).shape),
        "units": {name: value.tolist() for name, value in asdict(units).items()},
        "parameters": _parameters_record(mode.parameters),
        "search": asdict(mode.search),
    }
    if isinstance(mode, FullMode):
        scene = mode.energy.scene
        arrays = {"weights": mode.energy.weights, "first": scene.first, "second": scene.second}
        arrays |= {} if scene.guess is None else {"guess": scene.guess}
    else:
        record["grid"], image = mode.canvas.knots.grid, mode.canvas.image
        arrays = {name: getattr(image, name) for name in IMAGE_ARRAYS}
        arrays |= mode.sums._asdict()
        if roughness := image.parameters.motion.roughness:
            arrays["roughness"] = roughness.on(mode.canvas.knots)
        if isinstance(canvas := mode.canvas, LayeredCanvas):
            record["layers"] = [_parameters_record(own.image.parameters) for own in canvas.layers]
            arrays["dominant"] = canvas.dominant
            for n, own in enumerate(canvas.layers):
                arrays |= {f"layer{n}_motion": own.motion} | _named(own.maps, f"layer{n}_")
    for name, values in arrays.items():  # the format has these in double precision
        if name in ("first", "second") or name.endswith("motion"):
            arrays[name] = np.asarray(values, float)
    return record, {"state": mode.state, **arrays, **_named(mode.canvas.maps)}


def _named(maps: Maps, prefix: str = "") -> dict[str, Array]:
    return {prefix + MAP_PREFIX + name: a for name, a in maps._asdict().items() if a is not None}


def _stored_maps(file: CheckpointFile, prefix: str = "") -> Maps:
    names = {own: f"{prefix}{MAP_PREFIX}{own}" for own in Maps._fields}
    return Maps(**{own: file.data.read(f"mode/{n}") for own, n in names.items() if n in file.mode})


def _parameters_record(parameters: Parameters) -> Record:
    (motion,) = parameters.layers
    return {
        "scale": [motion.scale, *parameters.image_scale.tolist()],
        "hurst": [motion.hurst, *parameters.image_hurst.tolist()],
        "noise": parameters.noise.tolist(),
        "slip_law": parameters.slip_law.tolist(),
        "ratio": [motion.ratio],
        "change": motion.change,
    }


def _stored_parameters(file: CheckpointFile, layer: int | None = None) -> Parameters:
    record = file.run["parameters"] if layer is None else file.run["layers"][layer]
    record = {"ratio": [1.0], "change": [], **record}  # version 1 lacks those
    (scale, *scales), (hurst, *hursts) = record["scale"], record["hurst"]
    motion = MotionPrior(scale, hurst, record["ratio"][0], tuple(map(tuple, record["change"])))
    channels = map(np.array, (scales, hursts, record["noise"], record["slip_law"]))
    return Parameters((motion,), *channels)


def stored_mode(file: CheckpointFile, scene: Scene) -> Mode:
    """The reverse of `findings`."""
    search = Search(**file.run["search"])
    if isinstance(canvas := _stored_canvas(file), KnotCanvas):
        return ReducedMode(canvas, scene.timeline, Sums(*_mode_arrays(file, *Sums._fields)), search)
    state, weights = _mode_arrays(file, "state", "weights")
    # They are stored less what changes without moving; version 1 has only the first.
    second = file.data.read("mode/second") if "second" in file.mode else scene.second
    scene = scene.on((state.shape[1], state.shape[2])).relit(file.data.read("mode/first"), second)
    if "guess" in file.mode:  # with any turn that the search added
        scene = scene.guessing(file.data.read("mode/guess"))
    energy = Energy(scene, _stored_parameters(file), weights)
    return FullMode(energy, state, search, canvas.maps)


def _stored_canvas(file: CheckpointFile) -> Canvas:
    state, (_, height, width) = file.data.read("mode/state"), file.run["draw_shape"]
    maps = _stored_maps(file)
    if "grid" not in file.run:
        return PixelCanvas(state[:, :height, :width], maps)
    (sightings, weight, motion), grid = _mode_arrays(file, *IMAGE_ARRAYS), tuple(file.run["grid"])
    knots, layers = Knots(motion.shape[1:], grid, state.shape[1:]), []
    parameters = _stored_parameters(file)
    if "roughness" in file.mode:
        roughness = Roughness(knots, file.data.read("mode/roughness"))
        parameters = parameters._replace(layers=(replace(parameters.motion, roughness=roughness),))
    image = ImageGivenMotion(sightings, weight, motion, parameters, grid)
    if "layers" not in file.run:
        return KnotCanvas(knots, image, maps)
    for n in range(len(file.run["layers"])):
        own = replace(
            image,
            motion=file.data.read(f"mode/layer{n}_motion"),
            parameters=_stored_parameters(file, n),
        )
        layers.append(KnotCanvas(knots, own, _stored_maps(file, f"layer{n}_")))
    if maps.doubts is not None:
        maps, layers = _named_doubts(maps, layers, file.data.read("mode/dominant"))
    return LayeredCanvas(knots, image, maps, tuple(layers), file.data.read("mode/dominant"))


def _named_doubts(
    maps: Maps, layers: list[KnotCanvas], dominant: Array
) -> tuple[Maps, list[KnotCanvas]]:
    """Version 3 has one stack for all layers: the ownership's doubts, and then any rival's."""
    assert maps.doubts is not None
    ownership, rivals = np.split(maps.doubts, [len(layers) + 4])
    rival = rivals.sum(axis=0)
    layers = [
        replace(own, maps=own.maps.with_rival(rival * (dominant == n)))
        for n, own in enumerate(layers)
    ]
    maps = maps._replace(doubts=None, ownership=ownership)
    return maps.with_rival(rival * (dominant == GROUND)), layers


def _mode_arrays(file: CheckpointFile, *names: str) -> list[Array]:
    return [file.data.read(f"mode/{name}") for name in names]


def _stored_units(file: CheckpointFile) -> Units:
    return Units(**{name: np.array(values) for name, values in file.run["units"].items()})


def stored_samples(
    file: CheckpointFile, mean_deviation: Array, threads: int | None = None
) -> Samples:
    """The samples that ``file`` has committed."""
    return Samples(
        file.read_sample,
        file.sample_counts(),
        _stored_canvas(file),
        mean_deviation,
        Settings.checked(**file.run["settings"]),
        _stored_units(file),
        threads=threads,
    )


def region_path(index: PathLike, number: int) -> Path:
    """The checkpoint of one region, beside the scene's ``index``."""
    return Path(f"{index}.regions", f"{number}.h5")


def index_of_regions(
    layout: Layout, kept: Sequence[Window | None]
) -> tuple[Record, dict[str, Array]]:
    """As `findings`, for a scene whose regions keep theirs. An empty one has nothing ``kept``."""
    windows = [own and [[part.start, part.stop] for part in own] for own in kept]
    record = {"regions": windows, "wraps": layout.wraps, "draw_shape": [2, 1, 1]}
    return record | {"fastchill_version": __version__}, {"state": np.zeros((2, 1, 1))}


class _Run:
    """One scene's or region's ``file``."""

    def __init__(self, file: CheckpointFile) -> None:
        self.file, self.units = file, _stored_units(file)
        learned = self.units.from_engine(_stored_parameters(file))
        self.model = learned.written_into(Model(**file.run["model"]))
        self.draws_done = [file.entry(index)[1] for index in range(file.chains)]

    @cached_property
    def digest(self) -> Digest:
        digest = Digest(
            tuple(self.file.run["draw_shape"]), Settings.checked(**self.file.run["settings"])
        )
        for index in range(self.file.chains):
            if found := self.file.read_chain(index):
                digest.add(found[0])
                digest.pilot_count = found[1]["operator_count"]
        return digest

    def diagnostics(self, finished: bool) -> Diagnostics:
        search = Search(**self.file.run["search"])
        return Diagnostics.of(search, self.digest, self.units.dropped, finished=finished)

    def samples(self) -> Samples:
        return stored_samples(self.file, self.digest.pool.mean)


def _sheet(canvas: Canvas, kept: Window) -> Sheet:
    def planes(own: Canvas) -> Record:
        presence = np.ones(own.motion.shape[1:]) if own.maps.presence is None else own.maps.presence
        return {"dx": own.motion[0][kept], "dy": own.motion[1][kept], "presence": presence[kept]}

    if isinstance(canvas, LayeredCanvas):
        return Sheet(planes(canvas), [*map(planes, canvas.layers)], canvas.dominant[kept])
    return Sheet(planes(canvas), [planes(canvas)], None)


class Checkpoint:
    """A read-only view of a checkpoint. It takes no lock, so the run may still be writing.

    Attributes:
        settings: The run's settings, by name.
        model: The model, with every learned parameter.
        draws_done: The draws that each chain has saved.
    """

    def __init__(self, path: PathLike) -> None:
        self._file = file = CheckpointFile.open(path)
        self.settings: Record = asdict(Settings.checked(**file.run["settings"]))
        if "regions" in file.run:
            paths = {n: region_path(path, n) for n, own in enumerate(file.run["regions"]) if own}
            self._runs = {n: _Run(CheckpointFile.open(p)) for n, p in paths.items() if p.exists()}
        else:
            paths, self._runs = {0: Path(path)}, {0: _Run(file)}
        self._is_begun, runs = len(self._runs) == len(paths), self._runs.values()
        given = Model(**file.run["model"])
        self.model = replace(
            typical([own.model for own in runs] or [given]), boundary=given.boundary
        )
        self.draws_done = tuple(
            min((*own.draws_done, 0)[min(n, len(own.draws_done))] for own in runs)
            if self._is_begun
            else 0
            for n in range(file.chains)
        )

    @property
    def finished(self) -> bool:
        """Whether every chain has all its draws."""
        return self._is_begun and all(done == self.settings["draws"] for done in self.draws_done)

    @property
    def diagnostics(self) -> Diagnostics:
        """The diagnostics of what is saved so far."""
        each = [own.diagnostics(self.finished) for own in self._runs.values()]
        if "regions" not in self._file.run:
            return each[0]
        return Diagnostics.of_tiles(each) if each else Diagnostics(False, (UNFINISHED,))

    @property
    def samples(self) -> Samples:
        """The stored samples, read from the file as they are asked for."""
        if "regions" not in (run := self._file.run):
            return self._runs[0].samples()
        if not self._is_begun:
            raise CheckpointError(
                f"Some regions of {self._file.path} have not begun: {UNFINISHED}."
            )
        layout = Layout.of(run["images"]["shape"][1:], SIDE, run["wraps"])
        regions = [self._runs[n].samples() if own else None for n, own in enumerate(run["regions"])]
        kept = [own and (slice(*own[0]), slice(*own[1])) for own in run["regions"]]
        sheets = []
        for samples, part, core in zip(regions, kept, layout.cores, strict=True):
            size = [own.stop - own.start for own in layout.speaks_for(core)]
            empty = PixelCanvas(np.full((2, *size), np.nan), Maps(presence=np.zeros(size)))
            sheets.append(
                _sheet(empty, np.s_[:, :]) if samples is None else _sheet(samples._canvas, part)
            )
        numbers = numbered(layout, sheets.__getitem__)
        whole, layers, _ = assembled(
            layout, sheets.__getitem__, numbers, 1 + max(map(max, numbers))
        )
        centres = [np.array([own["dx"], own["dy"]]) for own in (whole, *layers)]
        return RegionalSamples(layout, regions, kept, numbers, centres)
