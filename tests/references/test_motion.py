"""First guesses, and reference winds at points."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from files import POINTS, WIND, on_latitude_longitude, on_projection
from scenes import endpoint_error, shifted

import fastchill as fc
from fastchill.references.motion import motion_on


def test_a_first_guess_is_the_priors_mean():
    y, x = np.indices((40, 40))
    truth = np.array([9 + np.sin(y / 2), -6 + np.cos(x / 2)])
    first, second = shifted((40, 40), *truth)
    first[8:28, 8:28] = np.nan
    guided, alone = (
        fc.estimate(first, second, method="map", first_guess=g) for g in (truth + 0.3, None)
    )
    assert endpoint_error(guided, truth).mean() < min(0.05, endpoint_error(alone, truth).mean() / 5)


@pytest.mark.slow
def test_an_earlier_result_as_first_guess_leaves_the_error_bars_true(tmp_path):
    y, x = np.indices((48, 48))
    truth = np.array([2 + np.sin(y / 6), np.cos(x / 6)])
    first, second = shifted((48, 48), *truth, noise=0.05)
    first[12:36, 12:36] = np.nan
    alone = fc.estimate(first, second)
    alone.save(tmp_path / "result.nc")
    options = {"first_guess": tmp_path / "result.nc", "checkpoint": tmp_path / "run.h5"}
    again = [fc.estimate(first, second, **options) for _ in range(2)]
    fc.run_batch(xr.DataArray([first, second]), tmp_path / "all.nc", first_guess=alone)
    for result in (*again, fc.load(tmp_path / "all.nc")):
        assert result.expected_error.mean() == pytest.approx(alone.expected_error.mean(), rel=0.2)
        assert endpoint_error(result, truth).mean() < 1.3 * result.expected_error.mean()


def forecast(**coordinates):
    """`WIND` on a coarse global grid, between two levels and two times."""
    axes = {"time": np.array(["2024-03-01T06", "2024-03-01T18"], "M8[ns]"), "level": [300, 500]}
    axes |= {"lat": np.arange(-80, 81, 4.0), "lon": np.arange(0, 360, 4.0), **coordinates}
    profile = np.add.outer([-3, 3], [-0.5, 1.5])[..., None, None] + np.zeros((len(axes["lat"]), 90))
    made = xr.Dataset(
        {
            n: (tuple(axes), w + profile, {"units": "m s**-1"})
            for n, w in zip("uv", WIND, strict=True)
        },
        axes,
    )
    made.level.attrs["units"] = "hPa"
    return made


@pytest.mark.parametrize(
    "scene", [lambda: on_latitude_longitude(-4), lambda: on_projection("lambert")]
)
def test_forecast_winds_and_earlier_results_become_pixels(scene, tmp_path):
    result = fc.estimate(scene().assign_coords(level=((), 350, {"units": "hPa"})), method="map")
    forecast().to_netcdf(tmp_path / "forecast.nc")
    result.save(tmp_path / "result.nc")
    for source in (tmp_path / "forecast.nc", tmp_path / "result.nc", result):
        assert np.median(endpoint_error(result, motion_on(source, result.geometry))) < 0.03
    slower = replace(result.geometry, interval=result.geometry.interval / 2)
    np.testing.assert_allclose(motion_on(result, slower), result.displacement / 2, atol=0.01)


@pytest.mark.parametrize(
    ("guess", "cause"),
    [
        (np.zeros((2, 9, 9)), "shape"),
        (np.full((2, 28, 32), np.nan), "no value on 100%"),
        (np.full((2, 28, 32), 1e3), "units"),
        (forecast(lat=np.arange(-80, 0, 4.0)).isel(level=0), "no value"),
        (forecast(time=np.array(["2020", "2021"], "M8[ns]")).isel(level=0), "leaves out"),
        (on_latitude_longitude(), "holds no motion"),
        ("absent.nc", "No such file"),
    ],
)
def test_a_first_guess_that_does_not_fit_is_refused(guess, cause):
    with pytest.raises(fc.InputError, match=cause):
        fc.estimate(on_latitude_longitude(), first_guess=guess)


@pytest.mark.parametrize(
    ("line", "cause"),
    [("47,12,-300,250", "that fast"), ("47,12,calm,0", "'calm'"), ("47,12,3,5,1", "5 cells")],
)
def test_a_bad_point_is_named_by_its_line(line, cause, tmp_path):
    (tmp_path / "points.csv").write_text(f"{POINTS}{line}\n")
    with pytest.raises(fc.InputError, match=f"line 14: .*{cause}"):
        fc.estimate(on_latitude_longitude(), first_guess=tmp_path / "points.csv")
