"""What the model and the settings ask of the solver."""

import pytest

import fastchill as fc
from fastchill.inference.choice import Request
from fastchill.settings import Settings

DEFAULT, BASE = fc.Model.recommended(), fc.Model()


@pytest.mark.parametrize(
    ("model", "settings", "is_sequence", "is_full"),
    [
        (DEFAULT, {}, False, False),
        (DEFAULT, {"method": "laplace", "temperature": 1.0}, False, False),
        (DEFAULT, {"temperature": 0.01}, False, False),
        (DEFAULT, {"temperature": 0.1}, False, True),
        (DEFAULT, {"method": "local-laplace"}, False, True),
        (DEFAULT, {"coarse_to_fine": "coiflet"}, False, True),
        (DEFAULT, {"solver": "full"}, False, True),
        (DEFAULT, {"solver": "reduced", "temperature": 1.0}, False, False),
        (fc.Model.recommended(jacobian="finite-difference"), {}, False, True),
        (fc.Model(slip=True), {}, False, False),
        (fc.Model(robust=True), {}, False, True),
        (BASE, {}, False, True),
        (BASE, {}, True, False),
    ],
)
def test_the_rule(model, settings, is_sequence, is_full):
    assert Request(model, Settings.checked(**settings), is_sequence).needs_full == is_full


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fastchill.FastchillWarning")
def test_rain_in_few_colours_takes_no_more_work_than_any_scene(shared):
    folder = shared / "reports" / "transparent-rain"
    result = fc.estimate(folder / "a.png", folder / "b.png")
    usable = result.quality_flag == 0
    assert result.diagnostics.operator_count < 10_000 and usable.mean() > 0.3
    assert abs(result.displacement[0] + 1j * result.displacement[1])[
        usable
    ].mean() == pytest.approx(3.4, abs=0.5)
