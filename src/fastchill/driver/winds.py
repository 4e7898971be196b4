"""What makes a motion a wind: its height, its slip and its flags."""

from dataclasses import replace

import numpy as np

from fastchill.heights.tracers import Moving
from fastchill.heights.variables import Planes, heights_of
from fastchill.inference.maps import NO_MAPS
from fastchill.inference.modes import Canvas, LayeredCanvas, chosen
from fastchill.references.profile import Profile
from fastchill.results.findings import Findings, Found
from fastchill.results.quality import error_flag, height_flagged, speed_notes, tracking_flag
from fastchill.results.quality_index import quality_index
from fastchill.results.result import Layer, Result
from fastchill.results.slip import slip_of
from fastchill.settings import GROUND
from fastchill.storage.layer_format import SEEN
from fastchill.support.types import Array


def as_wind(
    result: Result, profile: Profile | None, canvas: Canvas | None, is_stale: bool
) -> Result:
    """``result``, from that ``canvas``. If a feed ``is_stale``, no vector is usable."""
    geometry, maps = result.geometry, canvas.maps if canvas else NO_MAPS
    notes = (*result.diagnostics.notes, *geometry.notes(), *speed_notes(result))
    notes += profile.notes if profile else ()
    run = {"model": result.model, "diagnostics": replace(result.diagnostics, notes=notes)}
    views = {"brightness_temperature": geometry.temperature}
    views["satellite_zenith_angle"] = geometry.zenith_angle()
    result = result._with(**run, **views)
    result = result._with(quality_flag=tracking_flag(result, maps.mismatch, is_stale))
    if not isinstance(canvas, LayeredCanvas):
        moving = _moving(result, np.ones(geometry.grid.shape, np.float32), maps.information)
        return _of_one(result, heights_of([result], [moving], profile)[0] if profile else {})[0]
    found, each = [], []
    for layer, own in zip(result.layers, canvas.layers, strict=True):
        layer = layer._with(**run, **views)
        found.append(layer._with(quality_flag=tracking_flag(layer, own.maps.mismatch, is_stale)))
        each.append(_moving(layer, layer.presence, own.maps.information))
    heights = heights_of(found, each, profile) if profile else [{} for _ in found]
    layers, added = zip(*map(_of_one, found, heights), strict=True)
    # Taken across the edge of a layer, these would mix two heights and two winds.
    planes = {name: chosen(canvas.dominant, [own[name] for own in added]) for name in added[0]}
    result = result._with(**planes, _layers=tuple(map(_only_where_seen, layers)))
    # What is no wind as its layer's is none as the pixel's.
    flag = chosen(canvas.dominant, [np.asarray(layer.quality_flag) for layer in layers], 0)
    result = result._with(quality_flag=error_flag(result) | flag)
    return _highest_first(result, canvas.dominant) if profile else result


def _moving(layer: Findings, presence: Array, information: Array | None) -> Moving:
    return Moving(
        np.nan_to_num(layer.displacement.astype(np.float32), copy=False), presence, information
    )


def _of_one(found: Found, heights: Planes) -> tuple[Found, Planes]:
    """One layer as a wind at its ``heights``; and all new planes, but for the flag."""
    found = found._with(**heights)
    found = found._with(quality_flag=height_flagged(found))
    slip = slip_of(found)
    found, added = found._with(**slip), heights | slip
    if (index := quality_index(found)) is not None:
        added["quality_index"] = index
    return found._with(quality_index=index, quality_flag=error_flag(found)), added


def _only_where_seen(layer: Layer) -> Layer:
    """Elsewhere the temperature is another layer's, so it has no height."""
    if layer.tracer_temperature is None:
        return layer
    names = ("air_pressure", "air_pressure_standard_error", "tracer_temperature", "tracer_height")
    is_seen = layer.presence >= SEEN
    return layer._with(**{name: np.where(is_seen, getattr(layer, name), np.nan) for name in names})


def _highest_first(result: Result, dominant: Array) -> Result:
    """With its layers in the order of their median pressures. One that has none comes last."""
    each = (np.asarray(layer.air_pressure) for layer in result.layers)
    order = np.argsort(
        [np.nanmedian(p) if np.isfinite(p).any() else np.inf for p in each], kind="stable"
    )
    return result._with(
        _layers=tuple(result.layers[n] for n in order),
        dominant_layer=np.array([*np.argsort(order), GROUND], np.int8)[dominant],
        samples=result.samples and result.samples._renumbered(order.tolist()),
    )
