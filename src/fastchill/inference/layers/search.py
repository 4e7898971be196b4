"""When layers are looked for: in a sequence early, and in a pair once its lone layer is fitted."""

from dataclasses import replace

from fastchill.inference.fitting import Begun, Report
from fastchill.inference.knot_fit import KnotFit
from fastchill.inference.layers.choice import layers_of, stand
from fastchill.inference.layers.fitting import Layers, Stage
from fastchill.inference.layers.mode import layered_mode
from fastchill.inference.layers.starts import dissent, enough
from fastchill.inference.modes import ReducedMode
from fastchill.inference.peaks import Peaks, peaks_of
from fastchill.inference.texture import Texture
from fastchill.model.terms import Background, Terms
from fastchill.model.terms.background import LARGEST_JITTER
from fastchill.support.types import Array


class LayerSearch:
    """For the ``wanted`` number. See `layered_mode` for ``kelvin`` and ``limit``."""

    def __init__(self, wanted: int | str, kelvin: Array | None, limit: int | None) -> None:
        self._wanted, self._kelvin, self._limit = wanted, kelvin, limit
        self._found: list[Layers] = []
        self.goes_on = wanted != 1

    def early(self, begun: Begun, report: Report) -> ReducedMode | None:
        """A sequence's lone layer is slow to finish, and two moving layers make that needless.

        Ground that shakes could pass for a slow one, which must therefore wait for `late`.
        """
        lone = begun.fit
        if not self.goes_on or begun.observed.timeline.count == 1:
            return None
        report("looking for layers")
        # The ground is one of the layers, so its background stays in the scene.
        others = Terms(tuple(term for term in lone.terms.each if not isinstance(term, Background)))
        stage = Stage(lone, Texture(others.corrected(begun.observed)))
        peaks = peaks_of(stage.texture, stage.motion, [lone.match.motions])
        if self._is_worth_trying(lone, peaks):
            self._found = [*filter(None, [layers_of(stage, peaks, self._wanted)])]
        moving = sum(speed > LARGEST_JITTER for own in self._found for speed in own.speeds)
        self.goes_on = bool(self._found) and moving < 2
        return None if self.goes_on else self._mode()

    def late(self, lone: KnotFit, texture: Texture, peaks: Peaks) -> ReducedMode | None:
        """Against the finished ``lone`` layer, whose scene has that ``texture`` and ``peaks``."""
        if not self._is_worth_trying(lone, peaks):
            self._found = []
        elif self._found:
            each = (replace(own, stage=own.stage.against(lone)) for own in self._found)
            self._found = [own for own in each if self._wanted != "auto" or stand(own)]
        else:
            self._found = [*filter(None, [layers_of(Stage(lone, texture), peaks, self._wanted)])]
        return self._mode()

    def _is_worth_trying(self, lone: KnotFit, peaks: Peaks) -> bool:
        votes = dissent(peaks, lone.problem.scene, lone.match.motions)
        return bool(self._wanted != "auto" or votes.sum() >= enough(votes.size))

    def _mode(self) -> ReducedMode | None:
        mode = layered_mode(self._found, self._kelvin, self._limit) if self._found else None
        return mode if mode and (self._wanted != "auto" or mode.is_informed) else None
