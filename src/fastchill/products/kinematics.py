"""The divergence and vorticity of a layer's wind ``v``, on any map.

    divergence = (d(adj(M) v)_column / d column + d(adj(M) v)_row / d row) / det M
    vorticity  = (d(M' v)_row / d column - d(M' v)_column / d row) / det M

``M`` holds the metres east and north per column and per row. These are the flux out of a pixel and
the circulation around it, over its signed area, so the map's factors and the rows' order are in.
"""

from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy import ndimage, sparse

from fastchill.errors import InputError
from fastchill.geo.geometry import determinant
from fastchill.observables import slope_along
from fastchill.products.draws import DRAWS, Blocks, ErrorFields
from fastchill.products.vectors import Vectors
from fastchill.storage.layer_format import AXIS, DOMINANT, PREFIX, is_layered, layers_in
from fastchill.support.types import Array

NAMES = {"divergence": "divergence_of_wind", "vorticity": "atmosphere_upward_relative_vorticity"}
BLOCKS_ACROSS = 5  # the scale
NARROWEST, WIDEST = 0.5, 8.0  # blocks: the window's Gaussian, which would grow endlessly at a pole
LEAST_COVER = 0.5  # of the window, by usable vectors
FEW_DRAWS, POOLED = 16, 3  # errors of differences are nearly white, so 3 x 3 pixels can share draws
Slopes = Callable[[Array], Array]
"""From planes ``(n, h, w)`` to ``(2, n, h, w)``: their slopes along columns, and along rows."""


def _gaussian_along(width: Array, axis: int) -> sparse.csr_array:
    """Smooths a flattened plane, by each point's own ``width``. What falls outside is lost."""
    reach = int(np.ceil(3 * width.max()))
    steps = np.arange(-reach, reach + 1, dtype=np.int32)
    taps = np.exp(-0.5 * np.square(steps / width.reshape(-1, 1), dtype=np.float32))
    taps /= taps.sum(axis=1, keepdims=True)
    places = np.indices(width.shape, np.int32)[axis].reshape(-1, 1) + steps
    point, tap = np.nonzero((places >= 0) & (places < width.shape[axis]) & (taps > 1e-3))
    source = point + steps[tap] * (width.shape[1] if axis == 0 else 1)
    return sparse.csr_array((taps[point, tap].astype(float), (point, source)), (width.size,) * 2)


class _Planes:
    """Fits a plane by least squares around each block, under a Gaussian of those ``widths``."""

    def __init__(self, blocks: Blocks, usable: Array, widths: Array) -> None:
        self._passes = [_gaussian_along(own, axis) for axis, own in enumerate(widths)]
        self._weight = blocks.sums(usable) / blocks.side**2
        self._places = x, y = blocks.means(np.indices(usable.shape)[::-1], usable)
        self.cover = self._sums(np.ones((1, *blocks.shape)))[0]
        self._middle = mx, my = self.means(self._places)
        xx, yy, xy = self.means(np.array([x * x, y * y, x * y])) - [mx * mx, my * my, mx * my]
        self._inverse = np.array([[yy, -xy], [-xy, xx]]) / (xx * yy - xy * xy)

    def _sums(self, planes: Array) -> Array:
        columns = (self._weight * planes).reshape(len(planes), -1).T
        return np.asarray(self._passes[0] @ (self._passes[1] @ columns)).T.reshape(planes.shape)

    def means(self, planes: Array) -> Array:
        """Under the window."""
        return self._sums(planes) / self.cover

    def slopes(self, planes: Array) -> Array:
        """Per pixel; see `Slopes`."""
        mean, *moments = np.split(
            self.means(np.concatenate([planes, *self._places[:, None] * planes])), 3
        )
        return np.einsum("abij,bnij->anij", self._inverse, moments - self._middle[:, None] * mean)


def _differences(planes: Array) -> Array:
    return np.array([slope_along(planes, axis) for axis in (-1, -2)])


def _derived(wind: Array, metric: Array, area: Array, slopes: Slopes) -> Array:
    """``(2, h, w)``, as in the equations above."""
    ((a, b), (c, d)), (u, v) = metric, wind
    across, down = slopes(np.array([d * u - b * v, a * v - c * u, a * u + c * v, b * u + d * v]))
    return np.array([across[0] + down[1], across[3] - down[2]]) / area


def _spread(errors: ErrorFields, count: int, *operator: Array | Slopes) -> Array:
    squares = (_derived(own, *operator) ** 2 for own in errors.totals(count))  # type: ignore[arg-type]
    return np.asarray(sum(squares)) / count


def _on_pixels(vectors: Vectors, metric: Array, with_errors: bool) -> list[Array]:
    """By centred differences. A layer's motion goes on where it is hidden, so they need no edge."""
    found, is_known = [], np.isfinite(vectors.speed)
    found.append(_derived(vectors.wind.astype(float), metric, determinant(metric), _differences))
    if with_errors:
        errors, single = ErrorFields(vectors, Blocks(is_known.shape), is_known), metric.astype("f4")
        variance = _spread(errors, FEW_DRAWS, single, determinant(single), _differences)
        counts = vectors.usable & np.isfinite(variance)
        total, count = ndimage.uniform_filter(
            np.where(counts, [variance, np.ones_like(variance)], 0.0), POOLED, axes=(2, 3)
        )
        found.append(np.sqrt(total / count))
    return found


def _at_scale(vectors: Vectors, metric: Array, scale: float, with_errors: bool) -> list[Array]:
    """By a Gaussian window that has the variance of a square of that side."""
    usable = vectors.usable & np.isfinite(vectors.speed + determinant(metric))
    pixels = scale / np.linalg.norm(metric, axis=0)[::-1]  # down and across
    usual = np.nanmedian(pixels, axis=(1, 2))
    if (usual > usable.shape).any():
        raise InputError(f"A scale of {scale / 1e3:g} km is wider than the scene; take a smaller.")
    blocks = Blocks(usable.shape, max(int(usual.min() / BLOCKS_ACROSS), 1))
    across = blocks.means(pixels, np.isfinite(pixels).all(axis=0)) / blocks.side
    # Averaging over blocks and interpolating between them have a variance of their own.
    variance = across**2 / 12 - (1 - blocks.side**-2) / 4
    planes = _Planes(blocks, usable, np.sqrt(np.clip(variance, NARROWEST**2, WIDEST**2)))
    own = blocks.means(metric, usable)
    operator = own, planes.means(determinant(own)[None]), planes.slopes
    found = [_derived(blocks.means(vectors.wind, usable), *operator)]
    if with_errors:
        found.append(np.sqrt(_spread(ErrorFields(vectors, blocks, usable), DRAWS, *operator)))
    places = (np.indices(usable.shape) + 0.5) / blocks.side - 0.5

    def refined(plane: Array) -> Array:
        return np.asarray(ndimage.map_coordinates(plane, places, order=1, mode="nearest"))

    is_covered = refined(planes.cover) >= LEAST_COVER
    return [np.where(is_covered, [*map(refined, both)], np.nan) for both in found]


def _of_layer(vectors: Vectors, scale: float | None, with_errors: bool) -> dict[str, Array]:
    if not vectors.geometry.wind_names or (metric := vectors.geometry.metric()) is None:
        raise InputError(
            "Divergence and vorticity need winds in m/s; run again with --interval and "
            "--pixel-size."
        )
    with_errors &= vectors.budget is not None
    with np.errstate(divide="ignore", invalid="ignore"):  # at a pole, and where none is usable
        if scale is None:
            found = _on_pixels(vectors, metric, with_errors)
        else:
            found = _at_scale(vectors, metric, scale, with_errors)
    return {
        name + ending: np.where(vectors.usable & np.isfinite(plane), plane, np.nan).astype("f4")
        for ending, both in zip(("", "_error"), found, strict=False)
        for name, plane in zip(NAMES, both, strict=True)
    }


def kinematics(dataset: xr.Dataset, scale: float | None, with_errors: bool = True) -> xr.Dataset:
    """Those of a result, at a ``scale`` in metres. Each pixel takes its dominant layer's."""
    each = [_of_layer(Vectors(own), scale, with_errors) for own in layers_in(dataset)]
    dims, variables = dataset.dx.dims, {}
    for name in each[0]:
        kind, _, error = name.partition("_")
        attrs = {key: own for key, own in dataset.dx.attrs.items() if key == "grid_mapping"}
        attrs |= {"units": "s-1", "long_name": "standard error of " * bool(error) + kind}
        attrs["standard_name"] = NAMES[kind] + " standard_error" * bool(error)
        attrs["comment"] = f"at the scale of {f'{scale / 1e3:g} km' if scale else 'the pixels'}"
        plane = (stack := np.array([own[name] for own in each]))[0]
        if is_layered(dataset):
            variables[PREFIX + name] = xr.Variable((AXIS, *dims), stack, attrs)
            leads = np.equal.outer(range(len(each)), dataset[DOMINANT].to_numpy())
            plane = np.select([*(leads & (dataset.quality_flag.to_numpy() == 0))], [*stack], np.nan)
        variables[name] = xr.Variable(dims, plane, attrs)
    return xr.Dataset(variables)
