"""One pair of a batch: a survey, then a coarse motion and a shared model, then its tiles."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fastchill.batch.cluster import InProcess
from fastchill.batch.parts import Parts
from fastchill.batch.tasks import Coarse, Pair, pooled
from fastchill.model.observations import SMALLEST_SIDE
from fastchill.model.parameters import Parameters
from fastchill.support.types import Record, Window

COARSE_SIDE = 256
LEARNING_TILES = 8


class SceneRun:
    """Does a ``pair`` with that many ``channels`` on the tiles around ``cores``."""

    def __init__(
        self, pair: Pair, channels: int, cores: Sequence[Window], executor: InProcess
    ) -> None:
        self._pair, self._cores, self._each = pair, cores, executor.each
        self._channels, self._shape = channels, pair.extent[:2]
        wanted = max(-(-max(self._shape) // COARSE_SIDE), 2)
        self._factor = max(min(wanted, min(self._shape) // SMALLEST_SIDE), 1)
        self.images = [""] * len(cores)  # a hash of the two images on each core
        self._seen = np.zeros(len(cores))  # the share of each core; 0 if it shows nothing

    def survey(self) -> list[str] | None:
        """Look at every tile. Returns what identifies their contents, unless the pair is blank."""
        blocks = [-(-size // self._factor) for size in self._shape]
        totals, counts = np.zeros(
            (2, 2 + sum(map(len, self._pair.around)), self._channels, *blocks)
        )
        keys = [""] * len(self._cores)
        for (core, _), found in self._each(
            self._pair.survey, ((c, self._factor) for c in self._cores)
        ):
            index = self._cores.index(core)
            keys[index], self._seen[index] = found.key, found.varies * max(found.seen, 1e-9)
            self.images[index] = found.images
            place = [
                slice(part.start // self._factor, -(-part.stop // self._factor)) for part in core
            ]
            totals[..., *place] += found.totals
            counts[..., *place] += found.counts
        means = totals / np.where(counts > 0, counts, np.nan)
        self._means = dict(zip(found.times, means, strict=True))
        return keys if self._seen.any() else None

    def complete(
        self, parts: Parts, key: str, advanced: Callable[[int], None], check: Callable[[], None]
    ) -> tuple[list[Record], bool]:
        """Do the tiles that ``parts`` lacks. Returns all tiles' attributes, and if any was new.

        No tile is kept unless the inputs pass the ``check``.
        """
        count = len(self._cores)
        missing = [index for index in range(count) if parts.attributes(key, index) is None]
        advanced(count - len(missing) if missing else 0)
        pair, coarse = self._shared() if missing and count > 1 else (self._pair, None)
        work = ((i, self._cores[i], not self._seen[i], coarse) for i in missing)
        for (index, *_), data in self._each(pair.tile, work):
            check()
            parts.save(key, index, data)
            advanced(1)
        return [parts.attributes(key, index) or {} for index in range(count)], bool(missing)

    def _shared(self) -> tuple[Pair, Coarse]:
        """The pair with one model for all its tiles, and the coarse motion that they start from."""
        pair, job = self._pair, self._pair.job
        with_errors = job.settings.method != "map" and not self._seen.all()
        ((_, coarse),) = self._each(pair.coarse, [(self._means, self._factor, with_errors)])
        assert job.model is not None
        given = Parameters.of(job.model, self._channels)
        is_set = given.complete and given.motion.is_set
        if is_set and not (job.model.slip and np.isnan(given.slip_law).any()):
            return pair, coarse
        # Tiles that are well covered, spread evenly over the scene.
        covered = np.flatnonzero(self._seen >= self._seen.max() / 2)
        picks = np.unique(
            ((np.arange(LEARNING_TILES) + 0.5) * len(covered) / LEARNING_TILES).astype(int)
        )
        work = [(self._cores[index], coarse) for index in covered[picks]]
        models = sorted(
            self._each(pair.learned, work), key=lambda done: self._cores.index(done[0][0])
        )
        shared = Parameters.of(
            pooled([model for _, model in models], self._channels), self._channels
        )
        model = given.filled_from(shared).written_into(job.model)
        return replace(pair, job=replace(job, model=model)), coarse
