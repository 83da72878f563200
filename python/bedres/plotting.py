"""Map panels with axes in km."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LightSource
from matplotlib.figure import Figure

from bedres.grid import Grid

Limits = tuple[float, float]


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
