"""The picture of a result: vectors over the image, the error map and any gaps."""

from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib import cm, colormaps, colors, patches
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from fastchill.errors import InputError
from fastchill.geo.geometry import Geometry
from fastchill.outputs.canvas import Canvas
from fastchill.outputs.vectors import Vectors, by_layer
from fastchill.storage.files import replacing
from fastchill.storage.layer_format import is_layered, layers_in
from fastchill.support.types import Array, PathLike, Record

VECTORS_ACROSS = 24
KNOTS = 3600 / 1852  # per m/s
# After Okabe and Ito's palette for colour-blind readers.
ARROWS, FLAGGED = "#FFA64D", "0.75"
LAYERS = ("#56B4E9", ARROWS, "#2FD6A0")
HEIGHTS, PRESSURES = (
    colors.LinearSegmentedColormap.from_list(
        "height", ["#7FD4FF", "#5CE6A8", "#F0E442", "#FF8A3D"]
    ),
    (150, 950),
)
BAR: Record = {"location": "bottom", "shrink": 0.6, "aspect": 30}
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


def _draw_vectors(panel: Axes, canvas: Canvas, dataset: xr.Dataset, barbs: bool) -> None:
    """Draw vectors along the motion as it appears on the page, as long as its speed.

    Each layer has a colour; the vectors of a lone one are coloured by their height, if it is known.
    """
    stride = max(round(max(canvas.shape) / VECTORS_ACROSS), 1)
    some = (slice(stride // 2, None, stride),) * 2
    page, by_height = canvas.on_page(*np.indices(canvas.shape)[:, *some]), None
    if is_layered(dataset):
        keys = [
            patches.Patch(color=LAYERS[n], label=_layer_name(own, n))
            for n, own in enumerate(layers_in(dataset))
        ]
        panel.figure.legend(handles=keys, loc="outside upper left", ncols=len(keys), frameon=False)
    elif "air_pressure" in dataset.data_vars:
        by_height = cm.ScalarMappable(colors.Normalize(*PRESSURES), HEIGHTS)
        bar = panel.figure.colorbar(by_height, ax=panel, label="pressure (hPa)", **BAR)
        bar.ax.invert_xaxis()
    parts, speeds = [], []
    for own, layer, shown in by_layer(dataset):
        result = Vectors(own)
        dx, dy = canvas.on_page(*result.displacement[::-1][:, *some])
        angle = np.arctan2(
            np.sign(canvas.steps[1]) * canvas.aspect * dy, np.sign(canvas.steps[0]) * dx
        )
        u, v = result.speed[some] * [np.cos(angle), np.sin(angle)]
        palette = colors.to_rgba_array(LAYERS if is_layered(dataset) else ARROWS)
        colours = palette[np.broadcast_to(layer, canvas.shape)[some]]
        if by_height:
            colours = by_height.to_rgba(own.air_pressure.to_numpy()[some])
        colours[~result.usable[some]] = colors.to_rgba(FLAGGED)
        positions = result.geometry.positions
        southern = np.broadcast_to(0.0 if positions is None else positions[1], canvas.shape) < 0
        known = np.isfinite(u) & shown[some]
        parts.append([values[known] for values in (*page, u, v, colours, southern[some])])
        speeds.append(result.speed[shown])
    x, y, u, v, colours, southern = map(np.concatenate, zip(*parts, strict=True))
    if barbs:
        style: Record = {"length": 5.5, "linewidth": 0.9, "color": colours}
        panel.barbs(x, y, KNOTS * u, KNOTS * v, flip_barb=southern, zorder=3, **style)
        return
    typical = float(f"{max(np.nanpercentile(np.concatenate(speeds), 90), 1e-6):.1g}")
    scale: Record = {"scale": typical * VECTORS_ACROSS, "scale_units": "width"}
    arrows = panel.quiver(x, y, u, v, color=colours, width=0.005, zorder=3, **scale)
    key = f"{typical:g} {result.units}"
    panel.quiverkey(arrows, 0.95, 1.03, typical, key, labelpos="W", color=ARROWS)


def _layer_name(layer: xr.Dataset, number: int) -> str:
    if "air_pressure" not in layer.data_vars or layer.air_pressure.isnull().all():
        return f"layer {number}"
    return f"layer {number}, {np.nanmedian(layer.air_pressure):.0f} hPa"


def _backdrop(dataset: xr.Dataset, geometry: Geometry) -> tuple[Array, str, str]:
    """The image to draw, its name, and its colours. Cold is white, as forecasters know it."""
    if "brightness_temperature" in dataset:
        return dataset.brightness_temperature.to_numpy(), "brightness temperature", "gray_r"
    image = dataset.image.to_numpy()
    shown = next((c for c, plane in enumerate(image) if np.nanstd(plane) > 0), 0)
    return image[shown], geometry.channels[shown][0] if geometry.channels else "image", "gray"


def plot_result(dataset: xr.Dataset, path: PathLike | None = None, barbs: bool = False) -> Figure:
    """Draw a result, and save the picture if ``path`` is given."""
    result = Vectors(dataset)
    canvas, geometry, error = Canvas(result.geometry), result.geometry, result.error
    if barbs and not geometry.wind_names:
        raise InputError("Barbs need winds in m/s; run again with --interval and --pixel-size.")
    barbs |= "air_pressure" in dataset.data_vars and bool(geometry.wind_names)
    seen = (dataset[name].any("channel").to_numpy() for name in ("seen_first", "seen_second"))
    gaps = 3.0 - next(seen) - 2 * next(seen)
    has_gaps = bool(gaps[~geometry.off_earth].any())
    height, width = canvas.shape[::-1] if canvas.swapped else canvas.shape
    count, tall = (
        1 + (error is not None) + has_gaps,
        np.clip(6 * canvas.aspect * height / width, 2, 8),
    )
    figure = Figure((7 * count, float(tall) + 2.2), layout="constrained")
    panels = figure.subplots(1, count, squeeze=False)[0]

    image, name, greys = _backdrop(dataset, geometry)
    low, high = np.nanpercentile(image, [1, 99])
    # Grey vectors need a backdrop that keeps clear of their shade.
    shades = colors.ListedColormap(colormaps[greys](np.linspace(0, 1, 256)) * [0.55, 0.55, 0.55, 1])
    canvas.show(panels[0], image, "", cmap=shades, vmin=low, vmax=high)
    heading = f"Wind (knots) over {name}" if barbs else f"Motion over {name}"
    heading += "; grey is flagged" * bool((~result.usable & ~geometry.off_earth).any())
    panels[0].set_title(heading, loc="left", parse_math=False, fontsize="medium")
    _draw_vectors(panels[0], canvas, dataset, barbs)
    if error is not None:
        title = "Wind error" if "slip_error" in dataset else "Expected error"
        title, top = (
            "Calibrated error" if result.is_calibrated else title,
            np.nanpercentile(error, 99),
        )
        drawn = canvas.show(panels[1], error, title, cmap="viridis", vmin=0, vmax=top)
        figure.colorbar(drawn, label=result.units, extend="max", **BAR)
    if has_gaps:
        palette = colors.ListedColormap(list(GAPS.values())).with_extremes(bad="0.8")
        canvas.show(panels[-1], gaps, "Gaps", cmap=palette, vmin=0, vmax=3, interpolation="nearest")
        keys = [patches.Patch(facecolor=c, edgecolor="0.5", label=text) for text, c in GAPS.items()]
        figure.legend(handles=keys, loc="lower right", ncols=4, frameon=False, title="missing in")
    for panel in panels:
        panel.set_anchor("S")
        canvas.add_map(panel)
    if geometry.times:
        span = " to ".join(str(time)[:19].replace("T", " ") for time in geometry.times)
        source = " ".join(geometry.sensor.get(key, "") for key in ("platform", "band"))
        label = f"{source} {span} UTC".strip()
        figure.supxlabel(label, x=0.03, ha="left", parse_math=False, fontsize="medium")
    if path is not None:
        save_figure(figure, path)
    return figure
