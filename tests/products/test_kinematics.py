"""Divergence and vorticity, against closed forms and MetPy."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from files import MAPPINGS
from scipy import ndimage
from winds import RADIUS, layered, made, on_earth, two_decks

import fastchill as fc

INNER = np.s_[..., 1:-1, 1:-1]


def wavy(east, north):
    x, y = np.radians(east), np.radians(north)
    return 20 + 8 * np.sin(6 * x) * np.cos(5 * y), 10 * np.cos(4 * x + 1) * np.sin(7 * y)


def projected(mapping, x, y, units):
    axes = {"y": ("y", y, {"units": units}), "x": ("x", x, {"units": units})}
    return xr.DataArray(np.zeros((len(y), len(x))), axes | {"crs": ((), 0, mapping)}, ("y", "x"))


POLAR = {
    "grid_mapping_name": "polar_stereographic",
    "straight_vertical_longitude_from_pole": 0.0,
    "latitude_of_projection_origin": 90.0,
    "standard_parallel": 60.0,
}
STEPS = np.arange(40.0)
GRIDS = {
    "north up": on_earth((40, 40), 60, 170, 0.5),
    "south up": on_earth((40, 40), -60, 20, -0.5),
    "lambert": projected(MAPPINGS["lambert"], 1500 + 30 * STEPS, 900 - 30 * STEPS, "km"),
    "geostationary": projected(
        MAPPINGS["geostationary"], 0.05 + 4e-4 * STEPS, 0.1 - 4e-4 * STEPS, "rad"
    ),
    "over the pole": projected(POLAR, 40 * STEPS - 790, 40 * STEPS - 790, "km"),
}


@pytest.mark.parametrize("scale", [None, "200km"])
@pytest.mark.parametrize("grid", GRIDS)
def test_a_turning_and_spreading_sphere_on_any_map(grid, scale):
    def wind(east, north):
        return 30 * np.cos(np.radians(north)), -10 * np.cos(np.radians(north))

    result = made(wind, GRIDS[grid], covariance=None)
    found, sine = result.kinematics(scale), np.sin(np.radians(result.latitude))
    sine = sine[:, None] if sine.ndim == 1 else sine
    for name, speed in (("vorticity", 30), ("divergence", 10)):
        ratio = (found[name].values / (2 * speed * sine / RADIUS))[5:-5, 5:-5]
        np.testing.assert_allclose(ratio, 1, atol=0.02)
    assert result.divergence_error is None and "vorticity_error" not in found


@pytest.mark.parametrize("grid", ["north up", "south up"])
def test_they_are_metpys(grid):
    calc = pytest.importorskip("metpy.calc")
    layer = made(wavy, GRIDS[grid]).layers[0]
    sphere = {"grid_mapping_name": "latitude_longitude", "earth_radius": RADIUS}
    winds = layer.to_xarray()[["eastward_wind", "northward_wind"]].reset_coords(drop=True)
    u, v = winds.metpy.assign_crs(sphere).values()
    for ours, theirs in ((layer.divergence, calc.divergence), (layer.vorticity, calc.vorticity)):
        expected = theirs(u, v).metpy.dequantify().values
        np.testing.assert_allclose(ours[INNER], expected[INNER], atol=1e-3 * abs(expected).max())


@pytest.mark.parametrize("north", [0.5, 60.5])
def test_a_scale_is_the_same_length_at_any_latitude(north):
    def wind(east, latitude):  # waves of 150 km along the parallels
        return np.sin(
            2 * np.pi * RADIUS * np.radians(east) * np.cos(np.radians(north - 0.5)) / 150e3
        ), 0

    result = made(wind, on_earth((56, 240), north, 0), covariance=None)
    sharp, smooth = (
        np.ptp(result.kinematics(own).divergence[28, 50:-50].values) for own in (None, 60)
    )
    assert smooth / sharp == pytest.approx(np.exp(-((2 * np.pi * 60 / 150) ** 2) / 24), abs=0.02)


@pytest.mark.parametrize("scale", [None, "40km"])
def test_their_errors_are_those_of_whole_draws(scale):
    result = made((10, 0), on_earth((48, 48)), pattern=0.2)
    width = 40 / 2 / np.sqrt(12) if scale else 0
    u, v = np.moveaxis(
        ndimage.gaussian_filter(result.wind_draws(150, seed=5), width, axes=(2, 3)), 1, 0
    )
    (uy, ux), (vy, vx) = (np.gradient(own, -2001.6, 2001.6, axis=(1, 2)) for own in (u, v))
    found, middle = result.kinematics(scale), np.s_[..., 16:-16, 16:-16]
    for name, draws in (("divergence", ux + vy), ("vorticity", vx - uy)):
        stated = found[f"{name}_error"].values[middle].mean()
        assert stated == pytest.approx(draws[middle].std(), rel=0.15)


def test_the_edge_of_a_layer_is_no_front_and_a_flagged_wind_has_no_share(tmp_path, cli):
    result = two_decks()
    result.save(tmp_path / "in.nc")
    assert cli("kinematics", tmp_path / "in.nc", "--scale", "30km", "-o", tmp_path / "k.nc")[0] == 0
    for found in (xr.load_dataset(tmp_path / "k.nc"), result.to_xarray(kinematics=True)):
        assert found.divergence.count() > 0.95 * found.divergence.size
        assert abs(found.divergence).max() < 1e-7 and found.divergence.units == "s-1"
        assert found.layer_vorticity_error[0, :, 40:].isnull().all()
    assert "divergence" not in result.to_xarray()
    spoilt = made(lambda east, north: (10 + 50 * (east > 11), 0))
    spoilt = layered((spoilt, spoilt.longitude <= 11))
    assert abs(spoilt.kinematics(30).divergence).max() < 1e-7


@pytest.mark.parametrize(
    ("scale", "words"),
    [("60kg", "optional unit"), (-5, "between 0"), (500, "wider than the scene")],
)
def test_a_bad_scale_is_refused(scale, words):
    with pytest.raises(fc.InputError, match=words):
        made((1, 0)).kinematics(scale)


@pytest.mark.slow
def test_errors_at_60_km_are_true_of_a_cloud_model(shared):
    """A part of what scripts/products.py measures."""
    script = runpy.run_path(str(Path(__file__).parents[2] / "scripts/products.py"))
    each = [
        script["of_sky"](shared / "skies", case) for case in ("convection", "three-decks", "trades")
    ]
    for name in ("average", "divergence", "vorticity"):
        stated, true, _ = sum(own[name] for own in each)
        assert 1 / 1.5 < np.sqrt(stated / true) < 1.5, name
