"""The standard profile."""

import numpy as np
import pytest
import xarray as xr
from radiances import KELVIN, LEVELS, SOUNDING
from scenes import QUICK
from series import FLAGS, thermal
from winds import on_earth

import fastchill as fc
from fastchill.geo.geometry import Geometry
from fastchill.references.profile import profile_on


def standard(north, date):
    grid = xr.DataArray(np.zeros((8, 8)), None if north is None else on_earth((8, 8), north))
    profile = profile_on("standard", Geometry(grid, date and (np.datetime64(date),) * 2))
    return profile.kelvin[0, 0, [*profile.levels].index(500)], profile.doubt


def test_it_goes_by_latitude_and_by_each_hemispheres_season():
    summer, winter = "2024-07-25", "2024-01-25"
    assert standard(0, summer)[0] == standard(0, winter)[0] == 264
    assert standard(45, summer)[0] == pytest.approx(262, abs=0.1)
    assert standard(45, winter)[0] == pytest.approx(247, abs=0.1)
    assert standard(-60, summer)[0] == pytest.approx(standard(60, winter)[0], abs=0.1)
    doubts = [standard(*own)[1] for own in ((0, summer), (45, summer), (45, None), (None, None))]
    assert doubts == sorted(set(doubts))


@pytest.mark.slow
def test_its_doubt_covers_real_air(shared):
    ratios = []
    for name, level in (
        ("era5-siberia.nc", 350),
        ("era5-europe.nc", 700),
        ("ifs-forecast.grib", 500),
    ):
        pair = fc.read(shared / "files" / name, var="t", select={"level": level})
        geometry = Geometry.of(*pair, None, None)
        profile, stride = profile_on("standard", geometry), geometry.coarse[1]
        kelvin = profile.kelvin[..., abs(profile.levels - level) <= 50].mean(axis=-1)
        ratios.append(
            profile.doubt
            / np.sqrt(np.nanmean((kelvin - pair[0].values[0, ::stride, ::stride]) ** 2))
        )
    assert min(ratios) > 0.65 and max(ratios) < 2


def test_its_heights_are_less_sure_and_span_the_true_airs(tmp_path):
    (path := tmp_path / "air.csv").write_text(SOUNDING)
    source = thermal(2).assign_attrs(wavelength=11.2)
    source = source.copy(
        data=np.interp(450, LEVELS[::-1], KELVIN[::-1]) + (source - 255).values / 8
    )
    known, usual = (fc.estimate(source, profile=own, **QUICK) for own in (path, "standard"))
    doubt = np.median(usual.air_pressure_standard_error)
    assert doubt > 1.2 * np.median(known.air_pressure_standard_error)
    assert abs(np.median(usual.air_pressure - known.air_pressure)) < 1.5 * doubt
    with pytest.raises(fc.InputError, match="give it alone"):
        fc.estimate(source, profile=["standard", path])


@pytest.mark.slow
def test_a_batch_takes_it_and_keeps_its_pairs(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    thermal(3).to_netcdf("in.nc", engine="h5netcdf")
    command = "batch", "in.nc", "--profile", "standard", "-o", "standard/", *FLAGS
    assert cli(*command)[0] == 0 and "2 kept" in cli(*command)[1]
    assert all(
        np.isfinite(fc.load(own).air_pressure).all() for own in tmp_path.glob("standard/*.nc")
    )


def test_a_scene_that_is_far_colder_than_the_usual_ground_casts_doubt_on_it():
    grid, doubts = xr.DataArray(np.zeros((8, 8)), on_earth((8, 8))), []
    for warmest, band in ((298, 11.2), (275, 11.2), (245, 6.2)):
        seen = {"temperature": np.linspace(220, warmest, 64), "sensor": {"wavelength": band}}
        doubts.append(profile_on("standard", Geometry(grid, **seen)).doubt)
    assert doubts[0] == doubts[2] < 4 and doubts[1] > 10
