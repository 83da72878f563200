"""Map panels with axes in km."""

from __future__ import annotations

from collections.abc import Sequence
from io import BytesIO

import numpy as np
import pyproj
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LightSource
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bedres.grids.grid import Grid

Limits = tuple[float, float]

NO_VALUE = "0.85"
MOST_DOTS = 30_000

_HEIGHTS = {"geoid": "Heights above the geoid", "ellipsoid": "Heights above the ellipsoid"}
_ZERO = {"geoid": "Sea level", "ellipsoid": "0 m on the ellipsoid"}
_FOOT_INCHES = 0.55


def limits(*fields: np.ndarray, centred: bool = False) -> Limits:
    """Return colour limits that hold all but the extremes of every field."""
    values = np.concatenate([field[np.isfinite(field)] for field in fields])
    low, high = np.percentile(values, [0.5, 99.5]).tolist() if len(values) else (0.0, 0.0)
    if centred:
        high = max(-low, high, 1.0)
        return -high, high
    return low, max(high, low + 1)


def extent(grid: Grid) -> tuple[float, float, float, float]:
    """Return the west, east, south and north edges in km."""
    west, south, east, north = (edge / 1000 for edge in grid.bounds)
    return west, east, south, north


def frame(axes: Axes, grid: Grid, title: str) -> None:
    """Make axes show the whole grid."""
    west, east, south, north = extent(grid)
    axes.set(xlim=(west, east), ylim=(south, north), aspect="equal", facecolor=NO_VALUE)
    axes.set(xlabel="x (km)", ylabel="y (km)")
    # With a height given, Matplotlib need not lay out every tick to find one.
    axes.set_title(title, y=1)
    axes.locator_params(nbins=4)
    axes.ticklabel_format(useOffset=False)


def colour_bar(axes: Axes, colours: ScalarMappable, unit: str = "m") -> None:
    bar = axes.inset_axes((1.03, 0, 0.04, 1))
    bar.set_title("", y=1)
    axes.figure.colorbar(colours, cax=bar, label=unit)


def panel(
    axes: Axes,
    grid: Grid,
    values: np.ndarray,
    title: str,
    span: Limits,
    colours: str = "viridis",
    *,
    shaded: bool = False,
    unit: str = "m",
) -> None:
    """Draw a field that covers the grid, at any resolution."""
    image = axes.imshow(values, colours, vmin=span[0], vmax=span[1], extent=extent(grid))
    if shaded and min(values.shape) > 1:
        cell = grid.spacing * grid.cols / values.shape[1]
        relief = LightSource().hillshade(np.ma.masked_invalid(values), 2, cell, cell)
        axes.imshow(relief, "gray", alpha=0.3, extent=extent(grid))
    frame(axes, grid, title)
    colour_bar(axes, image, unit)


def contour(
    axes: Axes, grid: Grid, values: np.ndarray, level: float, label: str, colour: str, width: float
) -> list[Artist]:
    """Draw where a field crosses a level. Return an entry for the key, if it does anywhere."""
    if min(values.shape) < 2 or not ((values < level).any() and (values > level).any()):
        return []
    axes.contour(
        values,
        [level],
        colors=colour,
        linewidths=width,
        origin="upper",
        extent=extent(grid),
    )
    return [Line2D([], [], color=colour, linewidth=width, label=label)]


def ice_edge(axes: Axes, grid: Grid, ice: np.ndarray) -> list[Artist]:
    return contour(axes, grid, ice.astype(float), 0.5, "Edge of grounded ice", "black", 0.7)


def zero_height(datum: str) -> str:
    """Name a height of zero, which is sea level only above the geoid."""
    return _ZERO.get(datum, "0 m: sea level, if on the geoid")


def sea_level(axes: Axes, grid: Grid, heights: np.ndarray, datum: str) -> list[Artist]:
    return contour(axes, grid, heights, 0, zero_height(datum), "#ff4f9a", 1.2)


def dots(
    axes: Axes, x: np.ndarray, y: np.ndarray, label: str, colour: str, size: float = 1.5
) -> list[Artist]:
    """Mark positions given in metres, thinned if very many. Return an entry for the key."""
    if not len(x):
        return []
    step = 1 + len(x) // MOST_DOTS
    axes.plot(x[::step] / 1000, y[::step] / 1000, "o", color=colour, markersize=size, mew=0)
    return [Line2D([], [], color=colour, linestyle="", marker="o", markersize=4, label=label)]


def coloured_dots(
    axes: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, label: str
) -> list[Artist]:
    """Mark measurements in the colours of a `panel`, with a dark rim around each line of them."""
    if not len(x):
        return []
    step, size = 1 + len(x) // MOST_DOTS, float(np.clip(200 / len(x) ** 0.5, 2.5, 6))
    x, y, image = x[::step] / 1000, y[::step] / 1000, axes.images[0]
    axes.plot(x, y, "o", color="0.15", markersize=size + 1, mew=0)
    axes.scatter(x, y, size**2, image.to_rgba(values[::step]), linewidths=0, zorder=3)
    return [Line2D([], [], color="0.15", linestyle="", marker="o", mfc="white", label=label)]


def reference_systems(grid: Grid, datum: str) -> str:
    crs = pyproj.CRS(grid.crs)
    code = crs.to_authority(min_confidence=90)
    name = crs.name if crs.name != "unknown" else crs.to_json_dict()["conversion"]["method"]["name"]
    name += f" ({':'.join(code)})" if code else ""
    heights = _HEIGHTS.get(datum, "Vertical datum not stated")
    return f"{name}. Cells of {grid.spacing:g} m. {heights}."


class MapFigure(Figure):
    """A notebook shows it, whichever back end of Matplotlib is in use."""

    def _repr_png_(self) -> bytes:
        self.savefig(picture := BytesIO(), format="png")
        return picture.getvalue()


def map_figure(
    grid: Grid, rows: int, cols: int, datum: str | None = None
) -> tuple[Figure, np.ndarray]:
    """Return a figure sized for panels of the grid, and its flat array of axes.

    Given the vertical `datum`, its foot states that and the CRS, and has room for a `key`.
    """
    height = float(np.clip(3 * grid.rows / grid.cols, 1.5, 5.5))
    foot = 0 if datum is None else _FOOT_INCHES
    total = (height + 0.9) * rows + foot
    figure = MapFigure((4.8 * cols, total))
    margins = {"left": 0.17 / cols, "right": 1 - 0.205 / cols, "wspace": 0.6}
    margins |= {"bottom": (0.55 + foot) / total, "top": 1 - 0.35 / total}
    layout = {**margins, "hspace": 0.9 / height}
    if datum is not None:
        text = reference_systems(grid, datum)
        figure.text(0.5, 0.08 / total, text, ha="center", size=9, color="0.3", parse_math=False)
    return figure, figure.subplots(rows, cols, squeeze=False, gridspec_kw=layout).ravel()


def key(figure: Figure, entries: Sequence[Artist]) -> None:
    """Explain, once each, the lines and dots on the panels of a `map_figure`."""
    handles = list({entry.get_label(): entry for entry in entries}.values())
    if handles:
        place = 0.5, 0.2 / figure.get_figheight()
        figure.legend(
            handles=handles,
            loc="lower center",
            bbox_to_anchor=place,
            ncols=len(handles),
            frameon=False,
            fontsize=9,
        )
