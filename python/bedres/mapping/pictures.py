"""Map panels with axes in km, and the quick-look picture that is saved beside a bed."""

from __future__ import annotations

from collections.abc import Mapping
from math import ceil
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LightSource
from matplotlib.figure import Figure

from bedres.console import log
from bedres.grid import Grid, Window
from bedres.outputs import replacing

_SIGNATURE = "bedres quick-look"
_PIXELS = 800

Limits = tuple[float, float]


class Preview:
    """Collects every n-th cell of some layers, so that a picture of any grid fits in memory."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.step = grid, ceil(max(grid.shape) / _PIXELS)
        self.layers: dict[str, np.ndarray] = {}

    def add(self, window: Window, layers: Mapping[str, np.ndarray]) -> None:
        step = self.step
        target = Window(*(ceil(edge / step) for edge in window)).slices
        shape = [ceil(size / step) for size in self.grid.shape]
        for name, values in layers.items():
            if name not in self.layers:
                self.layers[name] = np.full(shape, np.nan, np.float32)
            self.layers[name][target] = values[
                -window.top % step :: step, -window.left % step :: step
            ]


def limits(*fields: np.ndarray, centred: bool = False) -> Limits:
    """Return colour limits that hold all but the extremes of every field."""
    values = np.concatenate([field[np.isfinite(field)] for field in fields])
    low, high = np.percentile(values, [0.5, 99.5]).tolist() if len(values) else (0.0, 0.0)
    if centred:
        high = max(-low, high, 1.0)
        return -high, high
    return low, max(high, low + 1)


def panel(
    axes: Axes,
    grid: Grid,
    values: np.ndarray,
    title: str,
    span: Limits,
    colours: str = "viridis",
    *,
    shaded: bool = False,
) -> None:
    """Draw a field in metres that covers the grid, at any resolution."""
    west, south, east, north = (edge / 1000 for edge in grid.bounds)
    extent = west, east, south, north
    image = axes.imshow(values, colours, vmin=span[0], vmax=span[1], extent=extent)
    if shaded and min(values.shape) > 1:
        cell = grid.spacing * grid.cols / values.shape[1]
        relief = LightSource().hillshade(np.ma.masked_invalid(values), 2, cell, cell)
        axes.imshow(relief, "gray", alpha=0.3, extent=extent)
    axes.set(title=title, xlabel="x (km)", ylabel="y (km)", facecolor="0.85")
    axes.locator_params(nbins=4)
    axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label="m")


def map_figure(grid: Grid, rows: int, cols: int) -> tuple[Figure, np.ndarray]:
    """Return a figure sized for panels of the grid, and its flat array of axes."""
    height = float(np.clip(3 * grid.rows / grid.cols, 1.5, 5.5))
    figure = Figure((4.8 * cols, (height + 0.9) * rows))
    margins = {"left": 0.17 / cols, "right": 1 - 0.205 / cols, "wspace": 0.6}
    margins |= {"bottom": 0.55 / figure.get_figheight(), "top": 1 - 0.35 / figure.get_figheight()}
    layout = {**margins, "hspace": 0.9 / height}
    return figure, figure.subplots(rows, cols, squeeze=False, gridspec_kw=layout).ravel()


def save_quicklook(path: Path, preview: Preview, overwrite: bool) -> None:
    """Draw the prior, the bed, their difference and the error. Only a quick-look is replaced."""
    if path.exists() and not (path.is_file() and (overwrite or _is_quicklook(path))):
        log.warning("%s: exists and is not a quick-look, so none is saved.", path)
        return
    bed, correction, sigma = (preview.layers[name] for name in ("bed", "correction", "errbed"))
    grid, heights = preview.grid, limits(bed, bed - correction)
    figure, axes = map_figure(grid, 2, 2)
    panel(axes[0], grid, bed - correction, "Prior", heights, shaded=True)
    panel(axes[1], grid, bed, "Bed", heights, shaded=True)
    panel(axes[2], grid, correction, "Bed less prior", limits(correction, centred=True), "RdBu_r")
    panel(axes[3], grid, sigma, "Error, one sigma", (0, limits(sigma)[1]), "magma")
    with replacing(path) as draft:
        figure.savefig(draft, format="png", dpi=110, metadata={"Software": _SIGNATURE})


def _is_quicklook(path: Path) -> bool:
    with path.open("rb") as file:
        return _SIGNATURE.encode() in file.read(256)
