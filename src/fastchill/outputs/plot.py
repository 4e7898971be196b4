"""The picture of a result: vectors over the image, the error map and the gaps."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colors, patches, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from fastchill.errors import InputError
from fastchill.geo import axes
from fastchill.geo.geometry import Geometry
from fastchill.outputs.vectors import Vectors
from fastchill.storage.files import replacing
from fastchill.support.types import Array, PathLike, Record

VECTORS_ACROSS = 20
KNOTS = 3600 / 1852  # per m/s
# From Okabe and Ito's palette for colour-blind readers.
ARROWS = "#D55E00"
GAPS = {"none": "#FFFFFF", "first": "#56B4E9", "second": "#E69F00", "both": "#000000"}


def picture_format(path: PathLike) -> str:
    """The format that ``path``'s suffix asks for."""
    suffix = Path(path).suffix[1:].lower() or "png"
    if suffix not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"Cannot draw a .{suffix} file; end {path} in .png, .pdf or .svg.")
    return suffix


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write ``figure`` whole or not at all."""
    kind = picture_format(path)
    with replacing(path) as file:
        figure.savefig(file, format=kind, dpi=110)


class _Canvas:
    """Draws in pixel coordinates, turned so that north is up and east is right."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry, self.shape = geometry, geometry.grid.shape
        metric = self._geometry.metric() if self._geometry.pixel_size is None else None
        # Without a metric, rows run down the page as in any image.
        usual = np.diag([1.0, -1.0]) if metric is None else np.nanmedian(metric, axis=(2, 3))
        self.swapped = abs(usual[0, 1] * usual[1, 0]) > abs(usual[0, 0] * usual[1, 1])
        self.steps = (usual[0, 1], usual[1, 0]) if self.swapped else (usual[0, 0], usual[1, 1])
        self.aspect = float(np.clip(abs(self.steps[1] / self.steps[0]), 0.25, 4))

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

    def vectors(self, panel: Axes, result: Vectors, barbs: bool) -> None:
        """Draw vectors along the motion as it appears on the page, as long as its speed."""
        speed, units = result.speed, result.units
        stride = max(round(max(self.shape) / VECTORS_ACROSS), 1)
        some = (slice(stride // 2, None, stride),) * 2
        order = slice(None, None, -1 if self.swapped else 1)
        x, y = np.indices(self.shape)[::-1][order][:, *some]
        dx, dy = result.displacement[order][:, *some]
        angle = np.arctan2(np.sign(self.steps[1]) * self.aspect * dy, np.sign(self.steps[0]) * dx)
        u, v = np.ma.masked_invalid(speed[some] * [np.cos(angle), np.sin(angle)])
        if barbs:
            latitude = axes.coordinate(self._geometry.grid, "latitude")
            southern = latitude is not None and bool(latitude.mean() < 0)
            panel.barbs(x, y, KNOTS * u, KNOTS * v, length=5, color=ARROWS, flip_barb=southern)
            return
        typical = float(f"{max(np.nanpercentile(speed, 90), 1e-6):.1g}")
        scale: Record = {"scale": typical * VECTORS_ACROSS, "scale_units": "width"}
        arrows = panel.quiver(x, y, u, v, color=ARROWS, width=0.005, **scale)
        panel.quiverkey(arrows, 0.95, 1.03, typical, f"{typical:g} {units}", labelpos="W")


def plot_result(dataset: xr.Dataset, path: PathLike | None = None, barbs: bool = False) -> Figure:
    """Draw a result, and save the picture if ``path`` is given."""
    result, image = Vectors(dataset), dataset.image.to_numpy()
    canvas, geometry, error = _Canvas(result.geometry), result.geometry, result.error
    title = "Calibrated error" if result.is_calibrated else "Expected error"
    if barbs and not geometry.wind_names:
        raise InputError("Barbs need winds in m/s; run again with --interval and --pixel-size.")
    height, width = canvas.shape[::-1] if canvas.swapped else canvas.shape
    tall = float(np.clip(4.3 * canvas.aspect * height / width, 1.5, 7))
    figure = Figure((10 if error is None else 15, tall + 1.5), layout="constrained")
    figure.get_layout_engine().set(rect=(0, 0, 1, 0.97))  # type: ignore[union-attr, call-arg]
    panels = figure.subplots(1, 2 if error is None else 3)

    shown = next((c for c, plane in enumerate(image) if np.nanstd(plane) > 0), 0)
    name = geometry.channels[shown][0] if geometry.channels else "image"
    low, high = np.nanpercentile(image[shown], [1, 99])
    canvas.show(panels[0], image[shown], "", cmap="gray", vmin=low - (high - low) / 2, vmax=high)
    heading = f"Wind (knots) over {name}" if barbs else f"Motion over {name}"
    panels[0].set_title(heading, loc="left", parse_math=False, fontsize="medium")
    canvas.vectors(panels[0], result, barbs)
    if error is not None:
        top = np.nanpercentile(error, 99)
        drawn = canvas.show(panels[1], error, title, cmap="viridis", vmin=0, vmax=top)
        figure.colorbar(
            drawn, label=result.units, extend="max", location="bottom", shrink=0.6, aspect=30
        )
    gaps = np.asarray(
        3.0 - dataset.seen_first.any("channel") - 2 * dataset.seen_second.any("channel")
    )
    palette = colors.ListedColormap(list(GAPS.values())).with_extremes(bad="0.8")
    canvas.show(panels[-1], gaps, "Gaps", cmap=palette, vmin=0, vmax=3, interpolation="nearest")
    keys = [patches.Patch(facecolor=c, edgecolor="0.5", label=text) for text, c in GAPS.items()]
    figure.legend(handles=keys, loc="lower right", ncols=4, frameon=False, title="missing in")
    for panel in panels:
        panel.set_anchor("S")
    if geometry.times:
        span = " to ".join(str(time)[:19].replace("T", " ") for time in geometry.times)
        figure.text(0.04, 0.05, span)
    if path is not None:
        save_figure(figure, path)
    return figure
