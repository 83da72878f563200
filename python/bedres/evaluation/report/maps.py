"""The report's maps. Within a holdout, every method is drawn with the same colour limits."""

from __future__ import annotations

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from bedres.evaluation.holdout import BLOCK, Holdout
from bedres.evaluation.report.result import Result
from bedres.evaluation.scorecard import PRIOR
from bedres.overview import Overview
from bedres.plotting import limits, map_figure, panel

_ZONES = {"Buffer": "#ffffff", "Train core": "#bcd7ea", "Test core": "#fbd9b0"}
_MOST_DOTS = 30_000


class Maps:
    """The colour limits fit the leading method and most others, but not one that is far off."""

    def __init__(self, result: Result) -> None:
        self._grid = result.holdout.region.grid.subgrid(result.holdout.frame)
        self._maps = {name: result.measured[name].maps for name in result.drawn}
        own = result.measured[PRIOR].maps
        self._prior, self._reference = own["bed"], own.get("reference")
        drawn = list(self._maps.values()) or [own]
        self._heights = limits(self._prior, drawn[0]["bed"], own.get("reference", self._prior))
        changes = [limits(maps["bed"] - self._prior, centred=True)[1] for maps in drawn]
        self._change = max(changes[0], float(np.median(changes)))
        self._sigmas = 0.0, limits(*(maps["errbed"] for maps in drawn))[1]

    def draw(self, method: str) -> Figure:
        """Draw prediction, prior, difference and stated error. A reference gets a second row."""
        bed, sigma = self._maps[method]["bed"], self._maps[method]["errbed"]
        grid, prior, other = self._grid, self._prior, self._reference
        columns = 4 if np.isfinite(sigma).any() else 3
        figure, axes = map_figure(grid, 1 if other is None else 2, columns)
        span = -self._change, self._change
        panel(axes[0], grid, bed, "Prediction", self._heights, shaded=True)
        panel(axes[1], grid, prior, "Prior", self._heights, shaded=True)
        panel(axes[2], grid, bed - prior, "Prediction less prior", span, "RdBu_r")
        if columns == 4:
            panel(axes[3], grid, sigma, "Stated error, one sigma", self._sigmas, "magma")
        if other is not None:
            below, widest = (
                axes[columns:],
                max(self._change, limits(prior - other, centred=True)[1]),
            )
            span = -widest, widest
            panel(below[0], grid, bed - other, "Prediction less reference", span, "RdBu_r")
            panel(below[1], grid, prior - other, "Prior less reference", span, "RdBu_r")
            panel(below[2], grid, other, "Reference", self._heights, shaded=True)
            for unused in below[3:]:
                unused.set_visible(False)
        return figure


def layout(holdout: Holdout) -> Figure:
    """Draw the cores of the first fold on the ice, and its flight lines."""
    grid, fold = holdout.region.grid, holdout.folds[0]
    overview = Overview(grid)
    for block in grid.window.blocks(BLOCK):
        zone = 2 * fold.core(block) + (fold.split.train_core(block) if fold.split else 0)
        overview.add(
            block, {"zone": np.where(holdout.region.read("mask", block) > 0, zone, np.nan)}
        )
    height = float(np.clip(5 * grid.rows / grid.cols, 2, 5))
    figure = Figure((7.5, height + 0.6), layout="compressed")
    axes = figure.subplots()
    west, south, east, north = (edge / 1000 for edge in grid.bounds)
    colours, extent = ListedColormap(list(_ZONES.values())), (west, east, south, north)
    axes.imshow(
        overview.layers["zone"], colours, vmin=0, vmax=2, extent=extent, interpolation="none"
    )
    zones = _ZONES if fold.split else {"Scored ice": _ZONES["Test core"]}
    handles: list = [
        Patch(facecolor=colour, edgecolor="0.5", label=name)
        for name, colour in (zones | {"No grounded ice": "0.85"}).items()
        if name != "Buffer" or (fold.split and fold.split.buffer)
    ]
    for radar, label, colour in (
        (fold.seen, "Training picks", "#08467d"),
        (fold.withheld, "Withheld picks", "#a63c00"),
    ):
        step = 1 + len(radar) // _MOST_DOTS
        x, y = grid.coordinates(radar.rows[::step], radar.cols[::step])
        handles += axes.plot(x / 1000, y / 1000, ".", color=colour, markersize=1.5, label=label)
    axes.set(xlabel="x (km)", ylabel="y (km)", facecolor="0.85")
    axes.locator_params(nbins=4)
    axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.02, 1), markerscale=6)
    return figure
