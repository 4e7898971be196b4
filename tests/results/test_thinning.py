"""What an export keeps stands for the whole field, and what is flagged for what is no wind."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scenes import QUICK, shifted
from scipy.spatial import KDTree
from series import forecast, thermal

import fastchill as fc
from fastchill.outputs.thinning import thinned


@pytest.mark.parametrize("seed", range(5))
def test_picks_are_seen_central_and_apart(seed):
    generator = np.random.default_rng(seed)
    side, seen = int(generator.integers(2, 12)), shifted((45, 61), 0, 0, seed)[0]
    seen = seen > np.median(seen)
    picks = np.argwhere(thinned(seen, side))
    assert seen[*picks.T].all() and len(np.unique(picks // side, axis=0)) == len(picks)
    assert KDTree(picks).query(picks, [2])[0].min() >= side / 2
    assert KDTree(picks).query(np.argwhere(seen))[0].max() < 2 * side


def test_thinned_goes_winds_are_as_fast_as_all(shared, tmp_path):
    paths = sorted(shared.glob("files/goes16/*"))
    result = fc.estimate(*fc.read(*paths, crop="400:912,900:1412"), layers=1, **QUICK)
    result.export(tmp_path / "out.csv", spacing=32, usable=True)
    speed = np.hypot(*result.wind)[result.quality_flag == 0].mean()
    assert pd.read_csv(tmp_path / "out.csv").speed.mean() == pytest.approx(speed, rel=0.02)


@pytest.mark.filterwarnings("ignore:Kept")
def test_pairs_with_other_variables_share_one_table(tmp_path, cli):
    fc.run_batch(thermal(3)[:2], tmp_path / "out.nc", **QUICK)
    fc.run_batch(thermal(3)[1:], tmp_path / "out.nc", profile=forecast([0, 3]), **QUICK)
    assert cli("export", tmp_path / "out.nc", "-o", tmp_path / "out.csv")[0] == 0
    (_, plain), (_, placed) = pd.read_csv(tmp_path / "out.csv").groupby("time")
    assert plain.pressure_hPa.isna().all() and placed.pressure_hPa.between(100, 1000).all()
    assert [plain.dx.median(), placed.dx.median()] == pytest.approx([1, 1], abs=0.1)


def test_a_speed_that_no_wind_has_is_flagged():
    with pytest.warns(fc.FastchillWarning, match="no wind is"):
        result = fc.estimate(*shifted((32, 32), 2, 0), interval=10, pixel_size=1000, method="map")
    assert (result.quality_flag & 256).all()


@pytest.mark.filterwarnings("ignore::fastchill.FastchillWarning")
@pytest.mark.parametrize("band", ["C08", "C14"])
def test_skies_that_have_nothing_in_common_give_no_usable_vector(band, shared):
    """As frames that are hours apart. A smooth motion makes a few spots of them alike."""
    skies = [xr.load_dataset(p)[band][0].values for p in sorted(shared.glob("clouds/scene*"))[-3:]]
    for first, second in (
        (skies[0], skies[1]),
        (skies[1], skies[2]),
        (skies[2], skies[2][::-1, ::-1]),
    ):
        assert fc.estimate(first, second, interval="6h", pixel_size=2000).quality_flag.all()
