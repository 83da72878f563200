"""The report's maps. Within a holdout, every method is drawn with the same colour limits."""

from __future__ import annotations

from string import ascii_uppercase

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from bedres.constants import Z90
from bedres.evaluation.holdout import BLOCK, Holdout
from bedres.evaluation.report.result import Result
from bedres.evaluation.scorecard import PRIOR
from bedres.grids.overview import Overview
from bedres.kernels.kdtree import KDTree
from bedres.output import plotting
from bedres.output.plotting import key, limits, map_figure, panel
from bedres.region.picks import LocatedPicks

SEEN_COLOUR = "#08467d"
WITHHELD_COLOUR = "#d95f02"
_ZONES = {"Buffer": "#ffffff", "Train core": "#bcd7ea", "Test core": "#fbd9b0"}


class Maps:
    """The colour limits fit the leading method and most others, but not one that is far off."""

    def __init__(self, result: Result) -> None:
        self._holdout, self._measured = result.holdout, result.measured
        self._grid, self._datum = result.holdout.region.grid, result.holdout.region.datum
        self._zone, self._distance = _zones_and_distance(result.holdout)
        self._ice = np.isfinite(self._zone)
        own = result.measured[PRIOR].maps
        self._prior, self._reference = own["bed"], own.get("reference")
        drawn = [result.measured[name].maps for name in result.drawn] or [own]
        self._heights = limits(self._prior, drawn[0]["bed"], own.get("reference", self._prior))
        changes = [self._widest(maps["bed"] - self._prior) for maps in drawn]
        self._change = max(changes[0], float(np.median(changes)))
        self._thickest = limits(self._on_ice(drawn[0]["thickness"]))[1]
        self._sigmas = 0.0, limits(*(self._on_ice(maps["errbed"]) for maps in drawn))[1]
        errors = [result.measured[name].error for name in (PRIOR, *result.drawn[:1])]
        self._misfit = max(float(np.percentile(np.abs(errors), 98)), 1.0)

    def _on_ice(self, values: np.ndarray) -> np.ndarray:
        return np.where(self._ice, values, np.nan)

    def _widest(self, difference: np.ndarray) -> float:
        return limits(self._on_ice(difference), centred=True)[1]

    def layout(self) -> Figure:
        """Draw the first fold's cores and picks, the profiles, and the distance to radar."""
        grid, fold = self._grid, self._holdout.folds[0]
        figure, (cores, distance) = map_figure(grid, 1, 2, self._datum)
        self._backdrop(cores, self._zone, list(_ZONES.values()), "Cores, picks and profiles")
        zones = _ZONES if fold.split else {"Scored ice": _ZONES["Test core"]}
        entries: list[Artist] = [
            Patch(facecolor=colour, edgecolor="0.5", label=name)
            for name, colour in zones.items()
            if name != "Buffer" or (fold.split and fold.split.buffer)
        ]
        entries += self._picks(cores, fold.seen, "Training picks", SEEN_COLOUR, 2.2)
        entries += self._picks(cores, fold.withheld, "Withheld picks", WITHHELD_COLOUR, 2.2)
        for letter, profile in zip(ascii_uppercase, self._holdout.profiles, strict=False):
            x, y = (metres / 1000 for metres in grid.coordinates(*profile.stations.T))
            cores.plot(x, y, color="black", linewidth=0.9)
            box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "linewidth": 0.5}
            cores.text(x[0], y[0], letter, ha="center", va="center", size=8, bbox=box)
        span = 0, max(float(np.nanmax(self._distance, initial=0)), grid.spacing / 1000)
        panel(distance, grid, self._distance, "Distance to training radar", span, "BuPu", unit="km")
        key(figure, entries)
        return figure

    def misfit(self, method: str) -> Figure:
        """Draw the method's and the prior's error at each withheld cell, and where sigma fails."""
        own, prior = self._measured[method], self._measured[PRIOR]
        stated = bool(np.isfinite(own.radar["sigma"]).any())
        figure, axes = map_figure(self._grid, 1, 3 if stated else 2, self._datum)
        everywhere = np.ones(len(own.error), bool)
        panels = [
            (f"Prediction less radar: RMSE {own.rmse:.0f} m", own.error, everywhere),
            (f"Prior less radar: RMSE {prior.rmse:.0f} m", prior.error, everywhere),
        ]
        if stated:
            outside = np.abs(own.error) > Z90 * own.radar["sigma"]
            panels.append((f"Outside the 90% interval: {outside.mean():.0%}", own.error, outside))
        x, y = self._grid.coordinates(own.radar["row"], own.radar["col"])
        size = float(np.clip(12_000 / len(x), 4, 12))
        entries: list[Artist] = [Patch(facecolor="white", edgecolor="0.5", label="Grounded ice")]
        for one, (title, error, chosen) in zip(axes, panels, strict=True):
            self._backdrop(one, self._zone, ["white"], title)
            self._close_in(one)
            if len(self._holdout.folds) == 1:
                entries += self._picks(one, self._holdout.folds[0].seen, "Training picks", "0.3", 1)
            shown = np.flatnonzero(chosen)[:: 1 + len(x) // plotting.MOST_DOTS]
            # The largest errors go on top.
            shown = shown[np.argsort(np.abs(error[shown]))]
            marks = one.scatter(
                x[shown] / 1000, y[shown] / 1000, size, error[shown], cmap="coolwarm", linewidths=0
            )
            marks.set(clim=(-self._misfit, self._misfit), zorder=3)
            plotting.colour_bar(one, marks)
        key(figure, entries)
        return figure

    def beds(self, method: str) -> Figure:
        """Draw bed, prior and their difference, then thickness and error, then any reference."""
        maps, grid = self._measured[method].maps, self._grid
        bed, prior, other = maps["bed"], self._prior, self._reference
        figure, axes = map_figure(grid, 2 if other is None else 3, 3, self._datum)
        entries = self._heights_panel(axes[0], bed, "Predicted bed")
        kriged = self._holdout.folds[0].is_rebuilt
        entries += self._heights_panel(axes[1], prior, "Prior, kriged" if kriged else "Prior")
        self._difference(axes[2], bed - prior, "Prediction less prior", self._change)
        thickness, sigma = self._on_ice(maps["thickness"]), self._on_ice(maps["errbed"])
        panel(axes[3], grid, thickness, "Predicted thickness", (0, self._thickest), "Blues")
        if np.isfinite(sigma).any():
            panel(axes[4], grid, sigma, "Stated error, one sigma", self._sigmas, "YlOrBr")
        if other is not None:
            widest = max(self._change, self._widest(prior - other))
            entries += self._heights_panel(axes[6], other, "Reference")
            self._difference(axes[7], bed - other, "Prediction less reference", widest)
            self._difference(axes[8], prior - other, "Prior less reference", widest)
        for one in axes:
            if one.images:
                entries += self._cut(one)
            else:
                one.set_visible(False)
        key(figure, entries)
        return figure

    def _heights_panel(self, axes: Axes, heights: np.ndarray, title: str) -> list[Artist]:
        panel(axes, self._grid, heights, title, self._heights, shaded=True)
        edge = plotting.ice_edge(axes, self._grid, self._ice)
        return edge + plotting.sea_level(axes, self._grid, heights, self._datum)

    def _difference(self, axes: Axes, values: np.ndarray, title: str, widest: float) -> None:
        panel(axes, self._grid, self._on_ice(values), title, (-widest, widest), "RdBu_r")

    def _cut(self, axes: Axes) -> list[Artist]:
        """Mark where the test core of a half begins."""
        grid, split = self._grid, self._holdout.folds[0].split
        if split is None or not split.has_cut:
            return []
        if split.kind == "vertical":
            first = split.tests(np.zeros(1), np.arange(grid.cols))
            axes.axvline(grid.x[first].min() / 1000, color="black", linewidth=1, linestyle="--")
        else:
            first = split.tests(np.arange(grid.rows), np.zeros(1))
            axes.axhline(grid.y[first].min() / 1000, color="black", linewidth=1, linestyle="--")
        label = f"The test core lies {'east' if split.kind == 'vertical' else 'north'} of this"
        return [Line2D([], [], color="black", linewidth=1, linestyle="--", label=label)]

    def _backdrop(self, axes: Axes, zone: np.ndarray, colours: list[str], title: str) -> None:
        extent = plotting.extent(self._grid)
        axes.imshow(
            zone, ListedColormap(colours), vmin=0, vmax=2, extent=extent, interpolation="nearest"
        )
        plotting.frame(axes, self._grid, title)

    def _close_in(self, axes: Axes) -> None:
        """Show the ice and a margin, so that the dots on a small glacier can be told apart."""
        west, east, south, north = plotting.extent(self._grid)
        x = np.linspace(west, east, self._ice.shape[1])[self._ice.any(axis=0)]
        y = np.linspace(north, south, self._ice.shape[0])[self._ice.any(axis=1)]
        if len(x):
            margin = 0.04 * max(np.ptp(x), np.ptp(y)) + self._grid.spacing / 1000
            axes.set_xlim(max(x.min() - margin, west), min(x.max() + margin, east))
            axes.set_ylim(max(y.min() - margin, south), min(y.max() + margin, north))

    def _picks(
        self, axes: Axes, picks: LocatedPicks, label: str, colour: str, size: float
    ) -> list[Artist]:
        x, y = self._grid.coordinates(picks.rows, picks.cols)
        return plotting.dots(axes, x, y, label, colour, size)


def _zones_and_distance(holdout: Holdout) -> tuple[np.ndarray, np.ndarray]:
    """Return, on the first fold's ice, the index into `_ZONES` and the km to a training pick."""
    grid, fold = holdout.region.grid, holdout.folds[0]
    overview = Overview(grid)
    for block in grid.window.blocks(BLOCK):
        zone = 2 * fold.core(block) + (fold.split.train_core(block) if fold.split else 0)
        ice = holdout.region.read("mask", block) > 0
        overview.add(block, {"zone": np.where(ice, zone, np.nan)})
    ice = np.isfinite(overview.layers["zone"])
    distance = np.full(ice.shape, np.nan)
    cells = KDTree(fold.seen.points).query(overview.step * np.argwhere(ice), 1)[0][:, 0]
    distance[ice] = np.where(np.isfinite(cells), cells * grid.spacing / 1000, np.nan)
    return overview.layers["zone"], distance
