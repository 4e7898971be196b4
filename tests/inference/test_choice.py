"""The choice of solver, from a table."""

import pytest

import fastchill as fc
from fastchill.inference.choice import Evidence, Request, choose
from fastchill.settings import Settings

DEFAULT, BASE = fc.Model.recommended(), fc.Model()
CONSERVED, FINE, WIDENED, LARGE = {"slip": 1.9}, {"spacing": 2.4}, {"by": 1.4}, {"fits": False}
# Model, settings, what the scene shows; then the solver, and words of its note and of its problem.
TABLE = [
    (DEFAULT, {}, {}, "reduced", "", ""),
    (DEFAULT, {}, LARGE, "reduced", "", ""),
    (DEFAULT, {}, CONSERVED, "full", "", ""),
    (DEFAULT, {}, FINE, "full", "", ""),
    (DEFAULT, {}, CONSERVED | FINE | {"uneven": 2.0}, "reduced", "", ""),
    (DEFAULT, {}, CONSERVED | {"spacing": 12.0}, "reduced", "", ""),
    (DEFAULT, {}, {"slip": 0.0, "spacing": 12.0}, "full", "", ""),
    (DEFAULT, {}, CONSERVED | WIDENED, "reduced", "", ""),
    (DEFAULT, {}, CONSERVED | WIDENED | LARGE, "reduced", "", ""),
    (DEFAULT, {}, CONSERVED | LARGE, "reduced", "pattern, and the memory allows no other", ""),
    (DEFAULT, {"method": "laplace", "temperature": 1.0}, {}, "reduced", "", ""),
    (DEFAULT, {"temperature": 0.01}, {}, "reduced", "", ""),
    (DEFAULT, {"temperature": 0.1}, {}, "full", "", ""),
    (DEFAULT, {"method": "local-laplace"}, {}, "full", "", ""),
    (DEFAULT, {"method": "local-laplace"}, WIDENED, "full", "", "leave out what matters"),
    (DEFAULT, {"coarse_to_fine": "coiflet"}, {}, "full", "", ""),
    (DEFAULT, {"solver": "full"}, {}, "full", "", ""),
    (DEFAULT, {"solver": "full"}, WIDENED, "full", "", "leave out what matters"),
    (DEFAULT, {"solver": "reduced"}, {}, "reduced", "", ""),
    (DEFAULT, {"solver": "reduced"}, CONSERVED | WIDENED, "reduced", "tracers are conserved", ""),
    (DEFAULT, {"solver": "reduced"}, FINE, "reduced", "finer than its knots", ""),
    (DEFAULT, {"solver": "reduced", "temperature": 1.0}, FINE, "reduced", "warm chains", ""),
    (fc.Model.recommended(jacobian="finite-difference"), {}, {}, "full", "", ""),
    (fc.Model(slip=True), {}, {}, "reduced", "", ""),
    (fc.Model(slip=True), {}, CONSERVED | WIDENED, "full", "", ""),
    (fc.Model(robust=True), {}, WIDENED, "full", "", "leave out what matters"),
    (BASE, {}, WIDENED, "full", "", ""),
    (BASE, {}, {"is_sequence": True}, "reduced", "", ""),
    (BASE, {}, {"is_sequence": True} | CONSERVED, "full", "", ""),
    (BASE, {}, {"is_sequence": True} | CONSERVED | WIDENED, "reduced", "", ""),
]


def chosen(
    model, settings, slip=5.0, spacing=8.0, by=1.2, fits=True, uneven=1.0, is_sequence=False
):
    request = Request(model, Settings.checked(**settings), is_sequence)
    return choose(request, Evidence(slip, spacing, lambda: by, fits, uneven))


@pytest.mark.parametrize(("model", "settings", "scene", "solver", "note", "problem"), TABLE)
def test_the_table(model, settings, scene, solver, note, problem):
    choice = chosen(model, settings, **scene)
    assert choice.solver == solver
    for texts, words in ((choice.notes, note), (choice.problems, problem)):
        assert [words in text for text in texts] == [True] * bool(words)


def test_the_costly_evidence_is_not_asked_for_where_the_reduced_solver_stands_anyway():
    assert chosen(DEFAULT, {}, by=None).solver == "reduced"
    assert chosen(DEFAULT, {"solver": "reduced"}, slip=0.0, by=None).solver == "reduced"
