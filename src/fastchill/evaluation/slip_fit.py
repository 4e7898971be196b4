"""Fitting the slip's law to scenes with true winds, and judging it: ``fastchill fit-slip``."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from fastchill.errors import InputError
from fastchill.estimation import estimate
from fastchill.evaluation.cases import read_case
from fastchill.evaluation.criteria import honesty
from fastchill.evaluation.tables import markdown_table
from fastchill.geo.geometry import applied, carried
from fastchill.results.slip import LAW, SlipLaw, signs_of
from fastchill.sampling.moments import mean_length
from fastchill.support.types import Array

# A source is a day in a region: its files, and its pairs' variables, level and first time.
SOURCES = {
    "era5-siberia.nc": [(v, p, t) for v in ("q t pv", "q") for p in (200, 350) for t in (0, 1)],
    "era5-split/*.nc": [
        ("q", *pick)
        for pick in zip(
            (300, 300, 400, 500, 550, 600, 700, 775, 850, 925),
            (3, 17, 14, 8, 4, 18, 11, 6, 16, 20),
            strict=True,
        )
    ],
    "era5-july.nc": [
        ("q", *pick)
        for pick in zip(
            (80, 90, 95, 100, 105, 110, 115, 120), (4, 15, 8, 19, 11, 6, 17, 13), strict=True
        )
    ],
    "era5-utm/*.nc": [("q t o3", p, 0) for p in (250, 400, 600)]
    + [("q", p, 0) for p in (500, 700, 850)],
    "ifs-forecast.grib": [("q t", 500, 0), ("q t", 700, 4), ("q", 850, 2), ("q", 300, 3)],
    "era5-tropics.nc": [("q", 825, 1), ("q", 825, 4)],
}
FURTHER = (3, 3)  # frames before and after
MOST_POINTS = 2000  # of each pair


class WindPair(NamedTuple):
    """Some of a pair's true wind errors ``miss``, the pattern's covariance and the slip's signs.

    ``reach`` is that of a `SlipLaw` with this pair's correlation length.
    """

    source: str
    is_sequence: bool
    miss: Array
    pattern: Array
    signs: Array
    reach: float


def wind_pairs(folder: Path) -> Iterator[WindPair]:
    """Run the defaults on the `SOURCES` that ``folder`` has: on lone pairs, then on sequences."""
    for around, (pattern, picks) in product(((0, 0), FURTHER), SOURCES.items()):
        paths = sorted(folder.glob(f"files/{pattern}"))
        for names, level, time in picks if paths else ():
            case = read_case(paths, names.split(), {"level": level}, (time, time + 1), around)
            if any(around) and not any(case.further.values()):
                continue
            result = estimate(case.first, case.second, **case.further)
            assert result.covariance is not None
            miss = applied(result._to_wind, result.displacement - case.displacement)
            signs = np.array([*map(result.geometry.refined, signs_of(result))])
            known = np.argwhere(np.isfinite(miss[0]))
            some = (..., *known[:: -(-len(known) // MOST_POINTS)].T)
            yield WindPair(
                Path(Path(pattern).parts[0]).stem,
                any(around),
                miss[some],
                carried(result._to_wind, result.covariance)[some],
                signs[some][:2],
                correlation_length(miss) ** 2 * float(np.nanmean(signs[2])),
            )


def correlation_length(field: Array) -> float:
    """The pixels over which the correlation of ``field`` ``(2, h, w)`` falls to 1/e."""
    lags = np.arange(1, 3 * min(field.shape[1:]) // 4)
    shared = [
        np.mean([np.nanmean(f[:, lag:] * f[:, :-lag]) for f in (field, field.swapaxes(1, 2))])
        for lag in lags
    ]
    falling = np.minimum.accumulate(np.nan_to_num(shared) / np.nanmean(field**2))
    return float(np.interp(-np.exp(-1), np.append(-1, -falling), np.append(0, lags)))


def by_law(pair: WindPair, numbers: Array) -> Array:
    """The wind's covariance under the first two ``numbers`` of a `SlipLaw`."""
    variance = SlipLaw(numbers[0], numbers[1], LAW.reach).variance(*pair.signs)
    return pair.pattern + np.multiply.outer(np.eye(2), variance)


def by_factor(pair: WindPair, numbers: Array) -> Array:
    """The baseline: the pattern's error times a constant."""
    return pair.pattern * numbers[0] ** 2


def _weights(pairs: Sequence[WindPair]) -> list[float]:
    """The pairs of a source are far from independent, so it counts as the root of their number."""
    counts = Counter(pair.source for pair in pairs)
    return [counts[pair.source] ** -0.5 for pair in pairs]


def fitted(pairs: Sequence[WindPair], form: Callable[[WindPair, Array], Array]) -> Array:
    """The numbers of ``form``, by a gamma likelihood of the errors' lengths."""

    def cost(logs: Array) -> float:
        lengths = [(np.hypot(*p.miss), mean_length(form(p, np.exp(logs)))) for p in pairs]
        each = [np.mean(true / stated + np.log(stated)) for true, stated in lengths]
        return float(np.average(each, weights=_weights(pairs)))

    return np.exp(minimize(cost, np.zeros(2), bounds=[(-7, 7)] * 2).x)


def _last(entry: tuple[str, object]) -> tuple[bool, bool]:
    return "sequences" in entry[0], entry[0].startswith("*")


def report(pairs: Sequence[WindPair]) -> str:
    """The law of all ``pairs``, and a table in which each source is judged by the others' law."""
    sources = list(dict.fromkeys(pair.source for pair in pairs))
    if len(sources) < 2:
        raise InputError(f"Two or more of these are needed in files/: {', '.join(SOURCES)}.")
    scores: dict[str, list[list[float]]] = {}
    for source in sources:
        others = [pair for pair in pairs if pair.source != source]
        numbers = {form: fitted(others, form) for form in (by_law, by_factor)}
        for pair in (pair for pair in pairs if pair.source == source):
            row = []
            for form, own in numbers.items():
                true, stated, half, inside = honesty(pair.miss, form(pair, own))
                row += [stated / true, inside, half / true]
            kind = "sequences" if pair.is_sequence else "pairs"
            for name in (f"{source}, {kind}", f"**all {kind}**"):
                scores.setdefault(name, []).append(row)
    rows: list[list[object]] = []
    for source, own in (
        (source, np.array(rows).T) for source, rows in sorted(scores.items(), key=_last)
    ):
        rows.append([source])
        for ratio, inside, half in (own[:3], own[3:]):
            within = f"{np.sum(abs(np.log(ratio)) < np.log(1.5))} of {len(ratio)}"
            rows[-1] += [np.exp(np.log(ratio).mean()), within, f"{inside.mean():.0%}", half.mean()]
    speed, share = fitted(pairs, by_law)
    reach = np.exp(np.average(np.log([pair.reach for pair in pairs]), weights=_weights(pairs)))
    columns = ["Within 1.5", "In ellipse", "Best half"]
    header = ["Left out", "Law / true", *columns, "Constant factor / true", *columns]
    return (
        f"{markdown_table(header, rows)}\n\nspeed {speed:.2f} m/s, share {share:.2f}, reach "
        f"{reach / 1e3:.0f} km; the constant factor is {fitted(pairs, by_factor)[0]:.2f}"
    )
