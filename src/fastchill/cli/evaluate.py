"""The commands that compare estimates with known motion."""

import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fastchill.cli.run import chosen_model, chosen_settings, given, reader_for
from fastchill.errors import FastchillWarning, InputError
from fastchill.estimation import estimate
from fastchill.evaluation import criteria, experiments, reproduction, slip_fit
from fastchill.evaluation.cases import case_from, read_case, shipped_case, simulated_case
from fastchill.evaluation.comparison import comparison
from fastchill.evaluation.layer_board import real_table, simulated_table
from fastchill.evaluation.scoreboard import entries, scoreboard_table
from fastchill.evaluation.simulation import Case
from fastchill.evaluation.tables import markdown_table
from fastchill.geo.geometry import applied
from fastchill.model.parameters import Model
from fastchill.references.calibration import Calibration
from fastchill.references.motion import motion_on
from fastchill.results.result import load
from fastchill.storage.files import check_outputs, output_folder
from fastchill.support.checks import whole_number

QUICK_BUDGET, PAPER_BUDGET = 200, 1000


def score(options: Namespace) -> None:
    """Print a result's criteria."""
    result = load(options.result, options.time, options.level)
    scores = criteria.score(result, truth := motion_on(options.truth, result.geometry, "The truth"))
    curve = {name: scores.pop(name) for name in list(scores) if name.endswith("%")}
    notes = {"expected": "mean expected error", "calibrated": "mean calibrated error"}
    notes["coverage"] = "coverage of 90 % ellipses"
    rows = [(notes.get(name, f"{name} endpoint error"), value) for name, value in scores.items()]
    print(markdown_table(["Criterion (errors in pixels)", "Value"], rows))
    if result.geometry.wind_names and (spread := result.wind_covariance) is not None:
        miss = applied(result._to_wind, result.displacement - truth)
        known = np.isfinite(miss[0])
        true, stated, _, inside = criteria.honesty(miss[:, known], spread[..., known])
        print(f"\nWind error {true:.2f} m/s, stated {stated:.2f}; 90 % ellipses hold {inside:.0%}")
    if curve:
        shares = [f"{share:.0%}" for share in criteria.KEPT_SHARES]
        ranked = {"by expected error": "best", "by true error": "ideal"}
        lines = [[text, *(curve[f"{key} {s}"] for s in shares)] for text, key in ranked.items()]
        print(f"\n{markdown_table(['Sparsification: vectors kept', *shares], lines)}")


def compare(options: Namespace) -> None:
    """Print how a result differs from other people's winds."""
    print(
        comparison(
            load(options.result, options.time, options.level), options.reference, options.usable
        )
    )
    print("In m/s. The ellipses leave out the reference's own error.")


def calibrate(options: Namespace) -> None:
    """Learn a calibration, and show how it does on pairs that it has not seen."""
    groups = [[case] if Path(case).exists() else case.split(",") for case in options.inputs]
    references = options.reference or [None]
    if len(references) not in (1, len(groups)):
        raise InputError(f"Give one --reference for all {len(groups)} cases, or one for each.")
    check_outputs([options.output], [*np.concatenate(groups), *filter(None, references)])
    readers = [reader_for(paths, options) for paths in groups]
    scale = given(options, ("interval", "pixel_size"))
    scale["around"] = options.before, options.after
    cases = [
        case_from(reader, options.time, references[index % len(references)], **scale)
        for index, reader in enumerate(readers)
    ]
    pairs = []
    for reader, case in zip(readers, cases, strict=True):
        model, settings = chosen_model(options, reader), chosen_settings(options) | case.further
        pairs.append((estimate(case.first, case.second, model, **settings), case.displacement))
    learned = Calibration.fit(pairs)
    learned.save(options.output)
    rows = []
    for index, (name, (result, truth)) in enumerate(zip(options.inputs, pairs, strict=True)):
        scores = criteria.score(learned.apply(result), truth)
        try:
            others = Calibration.fit(pairs[:index] + pairs[index + 1 :])
            unseen = criteria.score(others.apply(result), truth)["calibrated"]
        except InputError:  # too few vectors are left
            unseen = np.nan
        rows.append([name, scores["standard"], scores["expected"], scores["calibrated"], unseen])
    print(markdown_table(["Case", "True error", "Expected", "Calibrated", "Left out"], rows))
    print(f"Wrote {options.output}")


def scoreboard(options: Namespace) -> None:
    """Print accuracy and honesty on the reference pairs."""
    model = Model() if options.model == "base" else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FastchillWarning)  # the table has a column for them
        pairs = [
            (e, estimate(e.case.first, e.case.second, model, **e.case.further))
            for e in entries(Path(options.folder), (options.before, options.after))
        ]
        print(scoreboard_table(pairs), flush=True)
        if model is None:  # the base model has one layer
            for table in (simulated_table, real_table):
                print(f"\n{table(Path(options.folder))}", flush=True)


def fit_slip(options: Namespace) -> None:
    """Print the constants of the slip's law, and how it does on sources that it has not seen."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FastchillWarning)
        pairs = list(slip_fit.wind_pairs(Path(options.folder)))
    print(slip_fit.report(pairs))


def reproduce(options: Namespace) -> None:
    """Redo the paper's experiments."""
    size = whole_number("size", options.size or (40 if options.quick else 128), 8)
    cases = _stand_ins(options.cases, size)
    seeds = whole_number("seeds", options.seeds or (1 if options.quick else 3), 1)
    folder = output_folder(options.output)
    budget = QUICK_BUDGET if options.quick else PAPER_BUDGET
    reproduction.reproduce(cases, folder, budget, seeds, lambda text: print(text, flush=True))
    print(f"Wrote tables.md and the figures to {folder}")


def _stand_ins(paths: Sequence[str], size: int) -> dict[str, Case]:
    if len(paths) == 1 and Path(paths[0]).is_dir():
        paths = [f"{paths[0]}/{name}.npz" for name in ("era5-advected", "era5-wind-350")]
    if len(paths) > 3:
        raise InputError("The paper has three experiments; give at most three case files.")
    named = [(Path(path).stem, read_case([path])) for path in paths]
    if not named:
        named = [
            ("simulated", simulated_case(size)),
            ("shipped ERA5", shipped_case()),
        ]
    if len(named) == 2:
        named.append((f"{named[1][0]} with gaps and noise", experiments.degraded(named[1][1])))
    return {
        f"{name} (stand-in {number})": experiments.cropped(case, size)
        for number, (name, case) in enumerate(named, 1)
    }
