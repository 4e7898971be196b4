"""Running the paper's experiments, and writing their tables and figures."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from fastchill.errors import FastchillWarning
from fastchill.estimation import estimate
from fastchill.evaluation import experiments as paper
from fastchill.evaluation.criteria import CRITERIA
from fastchill.evaluation.experiments import Experiment, Run
from fastchill.evaluation.simulation import Case
from fastchill.evaluation.tables import markdown_table
from fastchill.kernels.policy import allowed_threads, kernel_threads
from fastchill.outputs.plot import save_figure
from fastchill.storage.files import write_text
from fastchill.support.types import Array, Record

CHILLED_TEMPERATURES = (1e-6, 1e-2, 1e-4)  # the paper's, for experiments 1 to 3
METHODS = (paper.LAPLACE, *paper.SAMPLERS, paper.DEFAULTS)
Runs = Mapping[str, Sequence[Run]]
"""Each method's run for each seed."""


def reproduce(
    cases: Mapping[str, Case], folder: Path, budget: int, seeds: int, say: Callable[[str], None]
) -> None:
    """Run an experiment on each of three ``cases``, and write the findings into ``folder``."""
    method = f"{budget} gradients a chain; mean of {seeds} seed(s), and one in the sweeps."
    sections = ["# Endpoint errors in pixels", method]
    for number, (title, case) in enumerate(cases.items(), 1):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FastchillWarning)
            ours = estimate(case.first, case.second)
        assert ours.expected_error is not None
        for start, experiment in Experiment.both_starts(case, CHILLED_TEMPERATURES[number - 1]):
            runs = _chains(experiment, paper.SAMPLERS, budget, seeds)
            if number == 1:
                runs |= _chains(experiment, paper.SWEEPS, budget, 1)
            runs[paper.LAPLACE] = [experiment.laplace()]
            runs[paper.DEFAULTS] = [experiment.scored(ours.displacement, ours.expected_error)]
            heading = f"## Experiment {number}: {title}, MAP {start}"
            sections.append("\n\n".join([heading, _table(runs), _claims(runs)]))
            say(sections[-1] + "\n")
            stem = f"experiment-{number}-{start.replace(' ', '-')}"
            save_figure(_curves(runs), folder / f"{stem}-criteria.png")
            save_figure(_maps(runs), folder / f"{stem}-maps.png")
    write_text(folder / "tables.md", "\n\n".join(sections) + "\n")


def _chains(
    experiment: Experiment, methods: Mapping[str, Record], budget: int, seeds: int
) -> dict[str, list[Run]]:
    def run(options: Record, seed: int) -> Run:
        with kernel_threads(1):
            return experiment.chain(options, budget, seed)

    pool = ThreadPoolExecutor(allowed_threads())
    try:
        jobs = {n: [pool.submit(run, o, seed) for seed in range(seeds)] for n, o in methods.items()}
        return {name: [job.result() for job in each] for name, each in jobs.items()}
    finally:
        pool.shutdown(cancel_futures=True)


def _curve(runs: Sequence[Run], criterion: str) -> Array:
    return np.mean([[step[criterion] for step in run.criteria] for run in runs], axis=0)


def _table(runs: Runs) -> str:
    rows = []
    for name in METHODS:
        last = [run.criteria[-1]["2-weighted"] for run in runs[name]]
        expected = np.mean([run.expected_error for run in runs[name]])
        acceptance = np.mean([run.acceptance for run in runs[name]])
        criteria = [_curve(runs[name], criterion)[-1] for criterion in CRITERIA]
        rows.append([name, *criteria, np.ptp(last), expected, acceptance])
    extras = ("range of 2-weighted over seeds", "expected error", "acceptance")
    return markdown_table(["Method", *CRITERIA, *extras], rows)


def _claims(runs: Runs) -> str:
    """The figures that bear on each of the paper's claims."""
    chilled, warm = runs[paper.CHILLED_HMC], runs[paper.WARM_HMC]
    gains = [1 - _curve(chilled, c)[-1] / _curve(runs[paper.LAPLACE], c)[-1] for c in CRITERIA]
    level = _curve(warm, "2-weighted")[-1]
    reached = [
        next(
            (
                str(b)
                for b, v in zip(r[0].budgets, _curve(r, "2-weighted"), strict=True)
                if v <= level
            ),
            "never",
        )
        for r in (chilled, warm)
    ]
    ratios = [_curve(chilled, c)[-1] / _curve(chilled, "standard")[-1] for c in CRITERIA[1:3]]
    lines = [
        f"Gain of chilled HMC over Laplace, by criterion: {', '.join(f'{g:.0%}' for g in gains)}.",
        f"Gradients to reach HMC's last 2-weighted error: chilled {reached[0]}, warm {reached[1]}.",
        f"Chilled HMC's weighted criteria over its standard one: {ratios[0]:.2f}, {ratios[1]:.2f}.",
    ]
    for prefix in ("temperature", "H ="):
        sweep = [
            f"{n}: {_curve(runs[n], '2-weighted')[-1]:.3f}" for n in runs if n.startswith(prefix)
        ]
        lines += [f"2-weighted error at {'; '.join(sweep)}."] * bool(sweep)
    return "\n".join(f"- {line}" for line in lines)


def _curves(runs: Runs) -> Figure:
    """Criteria against budget: the paper's figures 2 to 4."""
    panels = {"Chilled HMC": [(c, paper.CHILLED_HMC, c) for c in CRITERIA]}
    for criterion in ("2-weighted", "sparse"):
        panels[criterion] = [(name, name, criterion) for name in paper.SAMPLERS]
    for title, prefix in (("temperature", "temperature"), ("preconditioner", "H =")):
        if lines := [(name, name, "2-weighted") for name in runs if name.startswith(prefix)]:
            panels[f"2-weighted, by {title}"] = lines
    figure = Figure((4 * len(panels), 4), layout="constrained")
    for panel, (title, lines) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        for label, name, criterion in lines:
            panel.semilogx(runs[name][0].budgets, _curve(runs[name], criterion), label=label)
        panel.set(title=title, xlabel="gradients", ylabel="endpoint error (pixels)")
        panel.legend(fontsize="small")
    return figure


def _maps(runs: Runs) -> Figure:
    """True against expected error, each grey up to its mean plus one deviation, as in the paper."""
    figure = Figure((2.6 * len(METHODS), 5), layout="constrained")
    for panels, name in zip(figure.subplots(2, len(METHODS)).T, METHODS, strict=True):
        maps = {"true": runs[name][0].true_error, "expected": runs[name][0].expected_error}
        for panel, (kind, values) in zip(panels, maps.items(), strict=True):
            top = np.nanmean(values) + np.nanstd(values)
            panel.imshow(values, cmap="gray", vmin=0, vmax=top)
            panel.set_title(f"{name}\n{kind}, 0 to {top:.2g} px", fontsize="small")
            panel.set_axis_off()
    return figure
