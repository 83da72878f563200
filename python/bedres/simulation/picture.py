"""The picture that is saved with an ensemble: a few members, and a profile against the radar."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bedres.grids.grid import Window
from bedres.grids.overview import Overview
from bedres.output.plotting import dots, key, limits, map_figure, panel
from bedres.region.flight_lines import distance_along, longest_lines
from bedres.region.picks import LocatedPicks
from bedres.region.region import Region

_SHOWN = 3  # members
_MOST_PROFILES = 200  # members


class Picture:
    """Keeps what it needs of each member's blocks as they are written."""

    def __init__(self, region: Region, cells: LocatedPicks, count: int) -> None:
        self.region, self.cells, self.overview = region, cells, Overview(region.grid)
        lines = longest_lines(cells.points, 1)
        self.line = lines[0] if lines else np.empty(0, int)
        self.profiles = np.full((min(count, _MOST_PROFILES), len(self.line)), np.nan)

    def add(self, member: int, window: Window, bed: np.ndarray) -> None:
        if member < _SHOWN:
            self.overview.add(window, {f"Member {member}": bed})
        if member < len(self.profiles):
            here = np.isin(self.line, self.cells.inside(window))
            self.profiles[member, here] = self.cells.sample(bed, window, self.line[here])

    def draw(self) -> Figure:
        grid, beds = self.region.grid, self.overview.layers
        figure, axes = map_figure(grid, 2 if len(self.line) else 1, len(beds), self.region.datum)
        heights, entries = limits(*beds.values()), []
        x, y = grid.coordinates(*self.cells.points[self.line].T)
        for one, (title, bed) in zip(axes, beds.items(), strict=False):
            panel(one, grid, bed, title, heights, shaded=True)
            entries += dots(one, x, y, "The profile", "red")
        key(figure, entries)
        if len(self.line):
            for unused in axes[len(beds) :]:
                unused.remove()
            self._draw_profile(figure.add_subplot(axes[0].get_gridspec()[1, :]))
        return figure

    def _draw_profile(self, axes: Axes) -> None:
        km = distance_along(self.cells.points[self.line]) * self.region.grid.spacing / 1000
        low, high = np.percentile(self.profiles, [5, 95], axis=0)
        axes.fill_between(km, low, high, color="0.8", label="5 to 95% of the members")
        for number, profile in enumerate(self.profiles[:_SHOWN]):
            axes.plot(km, profile, linewidth=0.8, label=f"Member {number}")
        axes.plot(
            km, self.cells.bed[self.line], "k.", markersize=3, label="Radar, as means by cell"
        )
        axes.set(title="The longest flight line", xlabel="Distance (km)", ylabel="Bed (m)")
        axes.legend(fontsize=8, frameon=False)
