"""The recommended model, first guesses and calibration."""

import json
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import xarray as xr
from files import WIND, on_latitude_longitude, on_projection
from scenes import MODEL, QUICK, endpoint_error, inside_ellipse, shifted, small
from scipy import ndimage

import fastchill as fc
from fastchill.evaluation.simulation import simulate
from fastchill.reference import motion_on


@cache
def clean():
    case = simulate(MODEL, (2, 64, 64), missing=0.15, drift=(2, 1))
    return case, endpoint_error(
        fc.estimate(case.first, case.second, method="map"), case.displacement
    ).mean()


def with_outliers(size):
    def spoil(pair, generator):
        wild = generator.random(pair.shape) < 0.02
        return pair + wild * size * np.nanstd(pair) * generator.normal(size=pair.shape)

    return spoil


@pytest.mark.parametrize(
    "spoil",
    [
        with_outliers(1),
        with_outliers(1000),
        lambda pair, _: (pair + 20) * np.reshape([1, 1.05], (2, 1, 1, 1)),
        lambda pair, generator: np.concatenate([pair, generator.normal(size=(2, 1, 64, 64))], 1),
    ],
)
def test_outliers_gain_and_a_channel_of_noise_cost_little(spoil):
    case, error = clean()
    pair = spoil(np.array([case.first, case.second]), np.random.default_rng(0))
    assert endpoint_error(fc.estimate(*pair, method="map"), case.displacement).mean() < 1.25 * error


def test_a_smooth_source_is_taken_for_slip_not_motion():
    case, _ = clean()
    source = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(2, 64, 64)), (0, 2, 2))
    pair = case.first + 0.3 * source / source.std(), case.second
    ours, base = (fc.estimate(*pair, model, **QUICK) for model in (None, fc.Model()))
    errors = [endpoint_error(result, case.displacement).mean() for result in (ours, base)]
    assert errors[0] < 0.6 * errors[1] and 0.6 < ours.expected_error.mean() / errors[0] < 1.5
    assert (
        ours.diagnostics.slip
        > 0
        == fc.estimate(case.first, case.second, method="map").diagnostics.slip
    )
    again = fc.estimate(*pair, ours.model, "map")
    assert again.model == ours.model and again.diagnostics.learning_rounds == 0
    assert endpoint_error(again, ours.displacement).mean() < 0.25 * errors[0]


@pytest.mark.slow
def test_ellipses_cover_the_truth_where_seen_and_in_gaps():
    seen, gaps = [], []
    for seed in range(12):
        case = simulate(MODEL, (2, 64, 64), missing=0.25, seed=seed)
        result = fc.estimate(case.first, case.second, seed=seed)
        held = inside_ellipse(result, case.displacement)
        seen.extend(held[result.tracked])
        gaps.extend(held[~result.tracked])
    print(f"coverage {np.mean(seen):.3f} where seen, {np.mean(gaps):.3f} in gaps")
    assert 0.85 <= np.mean(seen) <= 0.95 and 0.82 <= np.mean(gaps) <= 0.96


@pytest.fixture(scope="module")
def real_winds(shared):
    paths = sorted(shared.glob("cases/era5-wind-*.npz"))
    return {path.stem: (fc.estimate(path), np.load(path)["displacement"]) for path in paths}


@pytest.mark.slow
def test_real_winds_beat_the_peers_and_rank_well(shared, real_winds):
    peers, ratios = json.loads((shared / "cases/peers.json").read_text()), []
    for name, pair in real_winds.items():
        scores = fc.score(*pair)
        error = scores["standard"]
        ratios.append([error / min(peers[name].values()), scores["best 50%"] / error])
    assert np.all(np.exp(np.log(ratios).mean(axis=0)) <= [0.95, 0.75])


@pytest.mark.slow
@pytest.mark.xfail(strict=True, reason="not reached on two of the four; see docs/errors.md")
def test_a_calibration_carries_to_a_pair_left_out(real_winds):
    pairs = list(real_winds.values())
    for left, (result, truth) in enumerate(pairs):
        scores = fc.score(fc.Calibration.fit(pairs[:left] + pairs[left + 1 :]).apply(result), truth)
        assert 1 / 1.5 <= scores["calibrated"] / scores["standard"] <= 1.5


def test_a_first_guess_is_the_priors_mean():
    y, x = np.indices((40, 40))
    truth = np.array([9 + np.sin(y / 2), -6 + np.cos(x / 2)])
    first, second = shifted((40, 40), *truth)
    first[8:28, 8:28] = np.nan
    guided, alone = (
        fc.estimate(first, second, method="map", first_guess=g) for g in (truth + 0.3, None)
    )
    assert endpoint_error(guided, truth).mean() < min(0.05, endpoint_error(alone, truth).mean() / 5)


def test_an_earlier_result_as_first_guess_warns_of_its_error_bars(tmp_path, recwarn):
    def warns(guess, method="laplace"):
        recwarn.clear()
        fc.estimate(scene, method=method, chains=2, first_guess=guess)
        return any("earlier result" in str(warning.message) for warning in recwarn)

    warnings.simplefilter("always", fc.FastchillWarning)
    scene = on_latitude_longitude().assign_coords(level=((), 350, {"units": "hPa"}))
    result = fc.estimate(scene, method="map")
    result.save(tmp_path / "result.nc")
    forecast().to_netcdf(tmp_path / "forecast.nc")
    assert all(map(warns, (result, result.to_xarray(), tmp_path / "result.nc")))
    assert not warns(tmp_path / "forecast.nc") and not warns(result, "map")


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


def test_calibration_recovers_a_known_correction():
    case, generator, pairs = small(32), np.random.default_rng(0), []
    result = fc.estimate(case.first, case.second, **QUICK)
    root = np.linalg.cholesky(np.moveaxis(result.covariance, (0, 1), (2, 3)))
    dx, dy = result.displacement
    squeeze = np.sqrt(
        ndimage.gaussian_filter((np.gradient(dx, axis=1) + np.gradient(dy, axis=0)) ** 2, 4)
    )
    for slip, gain, length in [(0.0, 1.2, 0), (1.0, 2, 3)] * 8:
        own, extra = generator.normal(size=(2, 2, 32, 32))
        truth = result.displacement + gain * np.einsum("ijab,bij->aij", root, own)
        scene = replace(result, diagnostics=replace(result.diagnostics, slip=slip))
        pairs.append((scene, truth + length * squeeze * extra))
    learned = fc.Calibration.fit(pairs)
    found = learned.gain, learned.slip_gain, learned.divergence_length
    assert found == pytest.approx((1.2, 2, 3), rel=0.2)


POINTS = "latitude,longitude,u,v\n" + "".join(
    f"{47 + i / 4},{12 + i / 3:.2f},12.5,-7.25\n" for i in range(12)
)


@pytest.mark.parametrize(
    "encode",
    [
        str.encode,
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace(",", ";").replace(".", ",").upper().encode("utf-16"),
        lambda text: f"Sondes, March\n# checked\n{text}0,0,99,99\n47,12,,\n\n".replace(
            ",", " , "
        ).encode(),
    ],
)
def test_calibrating_on_scattered_winds_adds_calibrated_errors(encode, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    on_latitude_longitude().to_netcdf("in.nc")
    (tmp_path / "sondes.csv").write_bytes(encode(POINTS))
    quick = ("--method", "laplace", "--chains", 8)
    assert cli("calibrate", "in.nc", "--reference", "sondes.csv", "-o", "c.json", *quick)[0] == 0
    (tmp_path / "c.json").write_bytes(
        (tmp_path / "c.json").read_text().replace("\n", "\r\n").encode("utf-8-sig")
    )
    assert cli("run", "in.nc", "--calibration", "c.json", "-o", "out.nc", *quick)[0] == 0
    out, result = xr.load_dataset("out.nc"), fc.load("out.nc")
    at_points = np.isfinite(motion_on("sondes.csv", result.geometry)[0])
    assert at_points.sum() == 12
    assert result.wind_error[at_points].mean() == pytest.approx(np.hypot(0.5, 0.25), rel=0.25)
    assert (out.calibrated_error > out.expected_error).all()
    assert (out.eastward_wind_calibrated_standard_error > out.eastward_wind_standard_error).all()


VERSION_1 = {"format": "fastchill calibration", "format_version": 1, "gain": 2, "slip_gain": 3}
VERSION_1["divergence_length"] = 0.5
VERSION_1["extensions"] = ["discount_gaps", "slip", "robust"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (json.dumps(VERSION_1)[:40], "not a usable calibration"),
        ("[]", "lacks"),
        (json.dumps(VERSION_1 | {"gain": -1}), "gain must be"),
        (json.dumps(VERSION_1 | {"gain": "2"}), "gain must be"),
        (json.dumps(VERSION_1 | {"gian": 3}), "gian"),
        (json.dumps(VERSION_1)[:-1] + ', "gain": 3}', "twice"),
        (json.dumps(VERSION_1 | {"format_version": 2}), "Upgrade"),
        (json.dumps(VERSION_1 | {"extensions": []}), "calibrate again"),
    ],
)
def test_a_bad_calibration_is_refused(text, cause, tmp_path):
    (path := tmp_path / "c.json").write_text(json.dumps(VERSION_1))
    assert fc.Calibration.load(path) == fc.Calibration(2, 3, 0.5)
    path.write_text(text)
    with pytest.raises(fc.InputError, match=cause):
        fc.estimate(small().first, small().second, calibration=path)


def test_the_scoreboard_command(cli, tmp_path):
    (tmp_path / "cases").mkdir()
    for seed in (0, 1):
        case = small(seed=seed)
        np.savez(
            tmp_path / f"cases/s{seed}.npz",
            first=case.first,
            second=case.second,
            displacement=case.displacement,
        )
    status, text = cli("scoreboard", tmp_path)
    error = endpoint_error(fc.estimate(case.first, case.second), case.displacement).mean()
    assert status == 0 and f"{error:.3f}" in text.splitlines()[3]


@pytest.mark.parametrize(
    ("line", "cause"),
    [("47,12,-999,-999", "that fast"), ("47,12,calm,0", "'calm'"), ("47,12,3,5,1", "5 cells")],
)
def test_a_bad_point_is_named_by_its_line(line, cause, tmp_path):
    (tmp_path / "points.csv").write_text(f"{POINTS}{line}\n")
    with pytest.raises(fc.InputError, match=f"line 14: .*{cause}"):
        fc.estimate(on_latitude_longitude(), first_guess=tmp_path / "points.csv")
