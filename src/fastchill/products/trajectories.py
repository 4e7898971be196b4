"""Trajectories through consecutive pairs, as the rows of a table."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage

from fastchill.errors import InputError
from fastchill.geo import timing
from fastchill.geo.geolocation import unit_vectors
from fastchill.geo.geometry import Geometry
from fastchill.geo.grids import check_same_grid
from fastchill.products.parcels import FLAGGED, OUTSIDE, Flow, Parcel, flows_in
from fastchill.products.vectors import Choice, numbers_in
from fastchill.storage.result_format import geometry_of
from fastchill.support.types import Array, Record, Time

LAST, GAP = "no further pair", "gap in time"


@dataclass
class _Trajectory:
    """A ``parcel`` from the ``start`` of that number, and the ``points`` that it has left.

    ``parallax`` is the degrees east and north from where it is seen to the place beneath it.
    """

    start: int
    parcel: Parcel
    parallax: Array
    points: list[Record] = field(default_factory=list)


def _parallax(flow: Flow, place: Array) -> Array:
    vectors, at = flow.vectors, flow.pixel(place)
    if vectors.positions is None or vectors.geometry.positions is None:
        return np.zeros(2)
    beneath, seen = (
        np.array([np.broadcast_to(own, vectors.usable.shape)[at] for own in both], float)
        for both in (vectors.positions, vectors.geometry.positions)
    )
    return np.nan_to_num((beneath - seen + 180) % 360 - 180)


class _Level:
    """The trajectories on one level of a batch; or all, if the images have none."""

    def __init__(self, grid: Geometry, backward: bool) -> None:
        self._grid, self._way = grid, -1 if backward else 1
        self.all: list[_Trajectory] = []
        self._time: Time = None
        self._step = 0

    def begin(
        self, flows: list[Flow], starts: Array, on_earth: bool, choice: Choice, seed: int
    ) -> None:
        """In each chosen layer that is usable at a start; a start without any is told so."""
        if on_earth and not self._grid.is_placed:
            raise InputError("These images have no place on the Earth; give the starts as pixels.")

        def place_of(shift: Array) -> Array:
            rows_and_columns = self._grid.pixels_at(*(starts[::-1] - shift)) if on_earth else starts
            return np.nan_to_num(rows_and_columns[::-1].T, nan=-np.inf).clip(-1e6, 1e6)

        plain = place_of(np.zeros((2, 1)))
        if not any(map(flows[0].is_inside, plain)):
            raise InputError(
                "No start lies in the scene. Give latitude and then longitude, in degrees; or row "
                "and then column."
            )
        found: dict[int, list[tuple[Flow, Array, Array]]] = {n: [] for n in range(len(plain))}
        for flow in flows:
            if choice.layers is None or flow.number in choice.layers:
                shifts = np.array([_parallax(flow, own) for own in plain])
                places = place_of(shifts.T) if shifts.any() else plain
                is_within = np.broadcast_to(choice.within(flow.vectors), self._grid.grid.shape)
                for n, place in enumerate(places):
                    is_open = flow.is_inside(place) and not flow.obstacle(place)
                    if is_open and is_within[flow.source(place)]:
                        found[n].append((flow, place, shifts[n]))
        for n, each in found.items():
            for flow, place, shift in each:
                generator = np.random.default_rng([seed, n, int(flow.number)])
                self.all.append(own := _Trajectory(n, Parcel(place, generator), shift))
                self._advance(own, flow, flows)
            if not each:
                parcel = Parcel(plain[n], np.random.default_rng(seed))
                parcel.end = (
                    FLAGGED
                    if flows[0].is_inside(plain[n]) and flows[0].obstacle(plain[n]) != OUTSIDE
                    else OUTSIDE
                )
                self.all.append(own := _Trajectory(n, parcel, np.zeros(2)))
                own.points.append(self._point(own, flows[0].vectors.geometry, 0))
        self._passed(flows[0].vectors.geometry)

    def follow(self, dataset: xr.Dataset, geometry: Geometry) -> None:
        """Through the next pair. One that overlaps the last is passed over."""
        going, time = [own for own in self.all if not own.parcel.end], self._time_of(geometry, 0)
        if time is not None and self._time is not None and not timing.are_one(time, self._time):
            is_later = self._way * timing.seconds_between(self._time, time) > 0
            for own in going if is_later else ():
                own.parcel.end = GAP
            return
        flows = flows_in(dataset, self._way < 0) if going else []
        for own in going:
            if flow := own.parcel.layer_among(flows):
                own.points.pop()
                self._advance(own, flow, flows)
        self._passed(geometry)

    def _passed(self, geometry: Geometry) -> None:
        self._time, self._step = self._time_of(geometry, 1), self._step + 1

    def _time_of(self, geometry: Geometry, end: int) -> Time:
        return geometry.times and geometry.times[:: self._way][end]

    def _advance(self, own: _Trajectory, flow: Flow, flows: list[Flow]) -> None:
        geometry, has_errors = flow.vectors.geometry, flow.vectors.budget is not None
        here = self._point(own, geometry, 0, has_errors)
        carrier = own.parcel.advance(flow, flows)
        layer = {"layer": flow.number, "pressure_hPa": carrier.pressure}
        wind = dict(zip("uv", carrier.wind, strict=True)) if geometry.wind_names else {}
        own.points += [here | layer | wind, self._point(own, geometry, 1, has_errors) | layer]

    def _point(
        self, own: _Trajectory, geometry: Geometry, end: int, has_errors: bool = False
    ) -> Record:
        parcel, point = own.parcel, {"step": self._step + end, "time": self._time_of(geometry, end)}
        point |= {"column": parcel.place[0], "row": parcel.place[1]}
        if has_errors:
            apart = parcel.members - parcel.place[:, None]
            point |= zip(
                ("xx", "xy", "yx", "yy"),
                (apart @ apart.T).flat / np.float64(apart.shape[1]),
                strict=True,
            )
        if geometry.level_pressure is not None:
            point["pressure_hPa"] = geometry.level_pressure
        elif (level := geometry.level) is not None:
            point["level"] = level.item()
        return point

    def rows(self) -> Iterator[list[Record]]:
        """Of each trajectory."""
        for own in self.all:
            about = {"start": own.start, "east": own.parallax[0], "north": own.parallax[1]}
            ends = [""] * (len(own.points) - 1) + [own.parcel.end or LAST]
            yield [
                point | about | {"end": end} for point, end in zip(own.points, ends, strict=True)
            ]


def _located(table: pd.DataFrame, grid: Geometry) -> pd.DataFrame:
    """With places on the Earth, and spreads in kilometres, as far as the ``grid`` tells them."""
    (height, width), wraps = grid.grid.shape, grid.boundary == "periodic-x"
    if wraps:
        table["column"] %= width
    is_outside = ~table.row.between(-0.5, height - 0.5) | ~table.column.between(-0.5, width)
    table.loc[is_outside, ["row", "column"]] = np.nan
    at = np.nan_to_num([table.row.clip(0, height - 1), table.column.clip(0, width - (not wraps))])

    def sampled(planes: Iterable[Array]) -> Array:
        each = (np.broadcast_to(own, (height, width)) for own in planes)
        values = [ndimage.map_coordinates(own, at, float, 1, "grid-wrap") for own in each]
        return np.where(is_outside, np.nan, values)

    if grid.positions is not None:
        x, y, z = sampled(unit_vectors(*grid.positions))
        table["latitude"] = np.degrees(np.arctan2(z, np.hypot(x, y))) + table.north
        table["longitude"] = (np.degrees(np.arctan2(y, x)) + table.east + 180) % 360 - 180
    if "xx" in table:
        spread, metric = table[["xx", "xy", "yx", "yy"]].to_numpy().reshape(-1, 2, 2), grid.metric()
        if metric is not None:
            kilometres = sampled([*metric[0], *metric[1]]).T.reshape(-1, 2, 2) / 1e3
            spread = kilometres @ spread @ kilometres.swapaxes(1, 2)
        unit = "px" if metric is None else "km"
        x, y = np.sqrt([spread[:, 0, 0], spread[:, 1, 1]])
        table[f"spread_{unit}"] = np.hypot(x, y)
        table[f"x_spread_{unit}"], table[f"y_spread_{unit}"] = x, y
        table["spread_correlation"] = spread[:, 0, 1] / np.maximum(x * y, 1e-300)
    names = ["trajectory", "start", "step", "time", "latitude", "longitude", "pressure_hPa"]
    names += ["level", "layer", "row", "column", "u", "v", *table.filter(like="spread"), "end"]
    return table[[name for name in names if name in table]].dropna(axis=1, how="all")


def traced(
    pairs: Iterable[xr.Dataset],
    starts: Array,
    on_earth: bool,
    choice: Choice,
    backward: bool,
    seed: int,
) -> pd.DataFrame:
    """From ``starts`` ``(2, n)``, through ``pairs`` in the order in which the parcels meet them."""
    levels: dict[object, _Level] = {}
    grid = None
    for dataset in pairs:
        geometry = geometry_of(dataset)
        check_same_grid((grid := grid or geometry).grid, geometry.grid, "a later pair")
        if (geometry.interval or 0) < 0:
            raise InputError("A pair runs back in time. Run it forward, and trace it backward.")
        if (key := None if geometry.level is None else geometry.level.item()) in levels:
            levels[key].follow(dataset, geometry)
            continue
        if geometry.level_pressure is not None and not choice.holds(geometry.level_pressure):
            continue
        choice.check_among(numbers_in(dataset))
        levels[key] = _Level(grid, backward)
        levels[key].begin(flows_in(dataset, backward), starts, on_earth, choice, seed)
    if grid is None or not levels:
        raise InputError(
            "There is no finished pair to follow, or none at that pressure; give results, a batch "
            "or its folder."
        )
    each = enumerate(rows for level in levels.values() for rows in level.rows())
    table = pd.DataFrame([row | {"trajectory": number} for number, rows in each for row in rows])
    return _located(table.astype({"layer": "Int64"} if "layer" in table else {}), grid)
