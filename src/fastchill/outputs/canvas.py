"""A scene's pixels on the page, with lines of latitude and longitude, and coasts."""

from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.image import AxesImage

from fastchill.geo import axes
from fastchill.geo.geometry import Geometry
from fastchill.support.types import Array, Record

LINES: Record = {"colors": "#56B4E9", "linewidths": 0.6, "linestyles": "solid"}
COAST = "#FFFFFF"


def coastlines() -> Array:
    """Longitudes and latitudes ``(2, n)``, with NaN between lines, if Cartopy has them at hand."""
    with suppress(ImportError):
        import cartopy
        from cartopy.io.shapereader import Reader

        for scale, key in product(("50m", "110m", "10m"), ("pre_existing_data_dir", "data_dir")):
            name = f"shapefiles/natural_earth/physical/ne_{scale}_coastline.shp"
            if (path := Path(cartopy.config[key], name)).exists():
                lines = [
                    part
                    for line in Reader(path).geometries()
                    for part in getattr(line, "geoms", [line])
                ]
                return np.concatenate([[*line.coords, (np.nan, np.nan)] for line in lines]).T
    return np.zeros((2, 0))


class Canvas:
    """Draws in pixel coordinates, turned so that north is up and east is right."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry, self.shape = geometry, geometry.grid.shape
        metric = self._geometry.metric() if self._geometry.pixel_size is None else None
        # Without a metric, rows run down the page as in any image.
        usual = np.diag([1.0, -1.0]) if metric is None else np.nanmedian(metric, axis=(2, 3))
        self.swapped = abs(usual[0, 1] * usual[1, 0]) > abs(usual[0, 0] * usual[1, 1])
        self.steps = (usual[0, 1], usual[1, 0]) if self.swapped else (usual[0, 0], usual[1, 1])
        self.aspect = float(np.clip(abs(self.steps[1] / self.steps[0]), 0.25, 4))
        self._coast: Array | None = None

    def show(self, panel: Axes, values: Array, title: str, **style: Any) -> AxesImage:
        values = np.ma.masked_array(values, self._geometry.off_earth | ~np.isfinite(values))
        drawn = panel.imshow(values.T if self.swapped else values, origin="lower", **style)
        panel.set_aspect(self.aspect)
        panel.set_title(title, parse_math=False, fontsize="medium")
        for along, axis in enumerate((panel.xaxis, panel.yaxis)):
            axis.set_inverted(self.steps[along] < 0)
            self._label(axis, int(along == self.swapped))
        return drawn

    def _label(self, axis: Axis, index: int) -> None:
        grid = self._geometry.grid
        axis.set_major_locator(ticker.MaxNLocator(5, integer=True))
        if grid.dims[index] not in grid.coords:
            axis.set_label_text(("row", "column")[index])
            return
        source = grid[grid.dims[index]]
        values, last = source.to_numpy(), source.size - 1
        axis.set_major_formatter(lambda at, _: f"{values[int(np.clip(at, 0, last))]:.4g}")
        is_angle = axes.role(source) in ("latitude", "longitude")
        units = "degrees" if is_angle else source.attrs.get("units")
        axis.set_label_text(
            f"{source.name} ({units})" if units else str(source.name), parse_math=False
        )

    def on_page(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        """The page's x and y."""
        return (rows, columns) if self.swapped else (columns, rows)

    def add_map(self, panel: Axes) -> None:
        """Draw the lines and coasts. They take the place of the axes' own ticks."""
        coarse, stride = self._geometry.coarse
        if coarse.positions is None or coarse.off_earth.all():
            return
        limits = {"xlim": panel.get_xlim(), "ylim": panel.get_ylim()}
        east, north = np.broadcast_arrays(*coarse.positions)
        middle = np.angle(np.nanmean(np.exp(1j * np.radians(east))), deg=True)
        is_plain = 1 in coarse.positions[0].shape
        east = (
            np.unwrap(east, period=360, axis=int(not self.swapped))
            if is_plain
            else middle + (east - middle + 180) % 360 - 180
        )
        x, y = self.on_page(*(stride * np.indices(east.shape)))
        for along, (degrees, letters) in enumerate(((east, "WE"), (north, "SN"))):
            levels = ticker.MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(
                np.nanmin(degrees), np.nanmax(degrees)
            )
            jumps = np.hypot(*np.gradient(degrees)) > 45  # across the seam around a pole
            panel.contour(
                x, y, np.ma.masked_where(jumps | np.isnan(degrees), degrees), levels, **LINES
            )
            page = degrees.T if self.swapped else degrees
            edge = page[-int(self.steps[1] < 0)] if along == 0 else page[:, -int(self.steps[0] < 0)]
            ticks = {}
            for level in levels:
                for i in np.flatnonzero((edge[:-1] - level) * (edge[1:] - level) <= 0)[:1]:
                    value = (level + 180) % 360 - 180
                    place = stride * (i + (level - edge[i]) / (edge[i + 1] - edge[i] or 1))
                    ticks[place] = (
                        f"{abs(value):g}\u00b0{letters[int(value > 0)] * bool(value % 180)}"
                    )
            axis = (panel.xaxis, panel.yaxis)[along]
            axis.set_ticks([*ticks], [*ticks.values()])
            axis.set_label_text("")
        if self._coast is None:
            self._coast = stride * coarse.pixels_at(*coastlines())
        panel.plot(*self.on_page(*self._coast), color=COAST, linewidth=0.7)
        panel.set(**limits)
