"""From the user's stacks to the scene that the engine sees."""

from typing import NamedTuple

from fastchill.model.nodata import mark, mark_undeclared
from fastchill.model.observations import Units, without_spikes
from fastchill.model.parameters import Model
from fastchill.model.scene import Scene
from fastchill.support.types import Array


class Prepared(NamedTuple):
    """The stacks in the user's units, and their ``scene``, unless no channel shows a pattern."""

    first: Array
    second: Array
    units: Units
    scene: Scene | None
    notes: list[str]


def prepared(
    first: Array, second: Array, model: Model, nodata: float | str, guess: Array | None
) -> Prepared:
    """Set what is no data to NaN, in place, and standardise the rest."""
    notes, shares = [], {}
    if nodata == "auto" and model.robust:
        shares = mark_undeclared((first, second))
    elif not isinstance(nodata, str) and not mark((first, second), nodata):
        notes.append(f"nodata={nodata:g} occurs in neither image; give it in their decoded units.")
    notes += [
        f"The constant {value:g} cuts through the pattern, so it was taken for no data: "
        f"{share:.1%} of the values. If it is data, pass nodata='none' (--nodata none)."
        for value, share in shares.items()
    ]
    a, b = (without_spikes(first), without_spikes(second)) if model.robust else (first, second)
    units, scene = Units.of(a, b), None
    if units.usable.any():
        scene = Scene(units.standardise(a), units.standardise(b), model.boundary, guess)
    return Prepared(first, second, units, scene, notes)
