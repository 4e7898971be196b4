"""What makes a motion a wind: its slip, its height and its flags."""

from dataclasses import replace

import numpy as np

from fastchill.driver.heights import heights_of
from fastchill.inference.maps import NO_MAPS, Maps
from fastchill.inference.modes import Canvas, LayeredCanvas, chosen
from fastchill.references.profile import Profile
from fastchill.results.findings import Found, Layer
from fastchill.results.quality import quality_flag, speed_notes
from fastchill.results.quality_index import quality_index
from fastchill.results.result import Result
from fastchill.results.slip import slip_of
from fastchill.storage.layer_format import SEEN
from fastchill.storage.result_format import FLAG_BITS
from fastchill.support.types import Array


def as_wind(result: Result, profile: Profile | None, canvas: Canvas | None, band: int) -> Result:
    """``result``, from that ``canvas``. Its temperature goes with the engine's ``band``."""
    geometry, maps = result.geometry, canvas.maps if canvas else NO_MAPS
    notes = (*result.diagnostics.notes, *geometry.notes(), *speed_notes(result))
    notes += profile.notes if profile else ()
    result = result._with(diagnostics=replace(result.diagnostics, notes=notes))
    views = {"brightness_temperature": geometry.temperature}
    views["satellite_zenith_angle"] = geometry.zenith_angle()
    if not isinstance(canvas, LayeredCanvas):
        heights = heights_of([result], [maps], band, profile)[0] if profile else {}
        return _of_one(result._with(**views), heights, maps)[0]
    run = {name: getattr(result, name) for name in ("model", "diagnostics")} | views
    found, told = [own._with(**run) for own in result.layers], [own.maps for own in canvas.layers]
    each = heights_of(found, told, band, profile) if profile else [{} for _ in found]
    layers, added = zip(*map(_of_one, found, each, told), strict=True)
    # Taken across the edge of a layer, these would mix two heights and two winds.
    planes = {name: chosen(canvas.dominant, [own[name] for own in added]) for name in added[0]}
    result = result._with(**views, **planes)
    unseen = chosen(canvas.dominant, [layer.presence < SEEN for layer in layers], False)
    flag = quality_flag(result, maps.mismatch) | unseen * np.int8(
        FLAG_BITS["quality_flag"]["layer_not_seen"]
    )
    return result._with(quality_flag=flag, _layers=tuple(map(_only_where_seen, layers)))


def _of_one(found: Found, added: dict[str, Array], maps: Maps) -> tuple[Found, dict[str, Array]]:
    """One layer as a wind, with the ``added`` heights; and all new planes, but for the flag."""
    found = found._with(**added, quality_flag=quality_flag(found, maps.mismatch))
    found = found._with(**(slip := slip_of(found)))
    if (index := quality_index(found)) is not None:
        added["quality_index"] = index
    return found._with(quality_index=index), added | slip


def _only_where_seen(layer: Layer) -> Layer:
    """Elsewhere the temperature is another layer's, so it has no height."""
    if layer.tracer_temperature is None:
        return layer
    names = ("air_pressure", "air_pressure_standard_error", "tracer_temperature", "tracer_height")
    is_seen = layer.presence >= SEEN
    return layer._with(**{name: np.where(is_seen, getattr(layer, name), np.nan) for name in names})
