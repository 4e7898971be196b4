"""Results whose winds and errors are set, for the tests of what is made from them."""

import numpy as np
import xarray as xr
from files import START

import fastchill as fc
from fastchill.geo.geometry import Geometry
from fastchill.results.diagnostics import Diagnostics

RADIUS = 6_371_229.0


def on_earth(shape=(64, 80), north=1.0, west=10.0, step=0.018):
    """Pixels of about 2 km, north up."""
    return {"lat": north - step * np.arange(shape[0]), "lon": west + step * np.arange(shape[1])}


def made(wind, axes=None, *, pair=0, seconds=600, pattern=0.05, slip=2.0, length=60e3, **more):
    """``wind`` is (u, v) or a function of longitude and latitude. ``pattern`` is in pixels."""
    grid = axes if isinstance(axes, xr.DataArray) else None
    if grid is None:
        axes = axes or on_earth()
        grid = xr.DataArray(np.zeros([*map(len, axes.values())]), axes)
    times = tuple(START + np.timedelta64(seconds * (pair + n), "s") for n in (0, 1))
    geometry, ones = Geometry(grid, times, seconds, channels=(("ir", "K"),)), np.ones(grid.shape)
    places = np.broadcast_arrays(*geometry.positions) if geometry.positions else None
    wind = np.array([own * ones for own in (wind(*places) if callable(wind) else wind)])
    motion = geometry.per_interval(wind)
    for _ in range(4):
        motion = geometry.per_interval(wind, motion)
    image = np.random.default_rng(pair).normal(250, 5, (1, *grid.shape))
    fields = {
        "displacement": motion,
        "covariance": np.multiply.outer(np.eye(2), pattern**2 * ones),
        "expected_error": pattern * np.sqrt(np.pi / 2) * ones,
        "slip_error": slip * ones,
        "slip_length": length * ones,
        "quality_flag": np.zeros(grid.shape, np.int16),
        "tracked": ones > 0,
        **dict.fromkeys(("seen_first", "seen_second"), ones[None] > 0),
        **dict.fromkeys(("first_image", "image", "image_error", "residual"), image),
        "model": fc.Model(),
        "diagnostics": Diagnostics(True, ()),
        "settings": {"method": "hmc"},
        "geometry": geometry,
    }
    return fc.Result(**fields | more)


def at_height(result, hpa, shear=1.0):
    """``shear`` is the m/s in each component that the doubt in that height adds."""
    ones = np.ones(result.tracked.shape)
    return result._with(
        air_pressure=hpa * ones,
        air_pressure_standard_error=30 * ones,
        tracer_temperature=250 * ones,
        height_flag=np.zeros(ones.shape, np.int8),
        shear_covariance=np.multiply.outer(np.eye(2), shear**2 * ones),
    )


def layered(*each):
    """From pairs of a result and where it is seen. The first that is seen dominates."""
    layers = []
    for own, seen in each:
        seen = np.broadcast_to(seen, own.tracked.shape)
        flagged = own._with(quality_flag=own.quality_flag | np.int16(64) * ~seen)
        layers.append(flagged._as_layer(seen.astype(np.float32)))
    dominant = np.argmax([own.presence for own in layers], axis=0).astype(np.int8)
    names = ("displacement", "quality_flag", "air_pressure")
    planes = {
        name: np.choose(dominant, [getattr(own, name) for own in layers])
        for name in names
        if getattr(layers[0], name) is not None
    }
    return each[0][0]._with(**planes, _layers=tuple(layers), dominant_layer=dominant)


def two_decks(axes=None, **options):
    """A westerly at 250 hPa over the western half, and a southerly at 850 everywhere."""
    high = at_height(made((20, 0), axes, **options), 250)
    low = at_height(made((0, 6), axes, **options), 850)
    width = high.tracked.shape[1]
    return layered((high, np.arange(width) < width // 2), (low, True))
