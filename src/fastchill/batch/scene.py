"""One pair of a batch: a survey, then a coarse motion, then its tiles."""

from collections.abc import Callable

from fastchill.batch.cluster import InProcess
from fastchill.batch.parts import Parts
from fastchill.batch.tasks import Contents, Pair
from fastchill.driver.region import Region
from fastchill.support.types import Record


class SceneRun:
    """Does a ``pair``, whose tiles an ``executor`` runs.

    Attributes:
        contents: Those of each tile.
    """

    def __init__(self, pair: Pair, executor: InProcess) -> None:
        self._pair, self._each, cores = pair, executor.each, pair.layout.cores
        found = self._each(pair.survey, ((core,) for core in cores))
        self.contents: list[Contents] = [
            own for _, own in sorted(found, key=lambda done: cores.index(done[0][0]))
        ]

    def complete(
        self, parts: Parts, key: str, advanced: Callable[[int], None], check: Callable[[], None]
    ) -> tuple[list[Record], bool]:
        """Do the tiles that ``parts`` lacks. Returns all tiles' attributes, and if any was new.

        No tile is kept unless the inputs pass the ``check``.
        """
        count, surveys = len(self.contents), [own.survey for own in self.contents]
        missing = [index for index in range(count) if parts.attributes(key, index) is None]
        advanced(count - len(missing) if missing else 0)
        work: list[tuple[Region | None]] = [(None,)] * len(missing)
        if missing and count > 1:
            ((_, coarse),) = self._each(self._pair.coarse, [(surveys,)])
            work = [(Region(coarse, index, surveys[index].shows),) for index in missing]
        for (region,), data in self._each(self._pair.tile, work):
            check()
            parts.save(key, region.number if region else 0, data)
            advanced(1)
        return [parts.attributes(key, index) or {} for index in range(count)], bool(missing)
