"""What `fastchill.estimate` returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from fastchill.arrays import Array
from fastchill.diagnostics import Diagnostics
from fastchill.io.files import PathLike
from fastchill.io.geometry import Geometry, carried
from fastchill.model.parameters import Model
from fastchill.observables import exceedance_bound
from fastchill.sampling.moments import mean_length

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from fastchill.samples import Samples


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """Motion and its error, on the grid of ``first``. Errors are ``None`` for ``method="map"``.

    Attributes:
        displacement: ``(2, h, w)`` pixels, along columns and then rows, towards larger indices.
        expected_error: ``(h, w)`` pixels: the mean length of a vector's error.
        covariance: ``(2, 2, h, w)`` pixels squared.
        image: ``(k, h, w)``: the second stack, denoised and with its gaps filled.
        image_error: ``(k, h, w)``: its mean absolute error, in the images' units.
        residual: ``(k, h, w)``: ``first`` less the warped ``image``; NaN where unseen.
        seen_first: ``(k, h, w)``: where ``first`` has a value.
        seen_second: ``(k, h, w)``: where ``second`` has one.
        tracked: ``(h, w)``: where both ends of the vector are seen, in some channel.
        calibrated_error: ``expected_error`` with what no image can show, given a calibration.
        calibrated_covariance: Likewise for ``covariance``.
        geometry: The images' coordinates, times and interval.
        model: Every parameter used. It can be passed to the next pair.
        diagnostics: Convergence, Monte Carlo error and cost.
        settings: The run's settings, by name.
        samples: The stored samples, if any were kept.
    """

    displacement: Array
    expected_error: Array | None
    covariance: Array | None
    image: Array
    image_error: Array | None
    residual: Array
    seen_first: Array
    seen_second: Array
    tracked: Array
    model: Model
    diagnostics: Diagnostics
    settings: dict[str, Any]
    geometry: Geometry
    calibrated_error: Array | None = None
    calibrated_covariance: Array | None = None
    samples: "Samples | None" = field(default=None)

    def __repr__(self) -> str:
        size = " x ".join(map(str, self.image.shape))
        state = "converged" if self.diagnostics.converged else "not converged"
        return f"<fastchill.Result: {size}, {self.settings['method']}, {state}>"

    @property
    def wind(self) -> Array:
        """``(2, h, w)`` m/s: east and north, or along x and y where north is unknown."""
        matrix = self.geometry.to_wind(self.displacement)
        return np.einsum("abij,bij->aij", matrix, self.displacement)

    @property
    def wind_error(self) -> Array | None:
        """``(h, w)`` m/s: the mean length of the wind's error, calibrated if the result is."""
        spread = self.covariance if self.calibrated_error is None else self.calibrated_covariance
        if spread is None:
            return None
        return mean_length(carried(self.geometry.to_wind(self.displacement), spread))

    @property
    def jensen_bound(self) -> Array | None:
        """``(h, w)`` pixels: the rms error. It bounds the mean one, whatever the distribution."""
        return None if self.covariance is None else np.sqrt(np.trace(self.covariance))

    def exceedance_bound(self, threshold: float) -> Array | None:
        """``(h, w)``: a bound on the probability of an error of ``threshold`` pixels or more."""
        error = self.expected_error
        return None if error is None else exceedance_bound(error, threshold)

    def to_xarray(self) -> "xr.Dataset":
        """Everything but the samples, as the dataset that `save` writes."""
        from fastchill.result_file import to_dataset

        return to_dataset(self)

    def save(self, path: PathLike) -> None:
        """Write a netCDF file. An earlier file is replaced only once the new one is whole."""
        from fastchill.io.netcdf import write_netcdf

        write_netcdf(path, self.to_xarray())

    def plot(self, path: PathLike | None = None, *, barbs: bool = False) -> "Figure":
        """Draw the vectors over the image, the error map and the gaps; save them if ``path``."""
        from fastchill.plot import plot_result

        return plot_result(self, path, barbs)

    def export(self, path: PathLike, *, spacing: int = 1, max_error: float | None = None) -> int:
        """Write vectors as ``.csv`` or ``.flo``, and return their number.

        Each square of ``spacing`` pixels gives its most reliable vector. Those whose error is above
        ``max_error`` are left out; it is in m/s where there are winds, and in pixels otherwise.
        """
        from fastchill.export import export

        return export(self, path, spacing, max_error)
