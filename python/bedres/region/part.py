"""A part of a region, for `predict --bounds`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bedres.errors import BedresError
from bedres.grids.grid import Window, nearest_cell
from bedres.region.region import Picks, Region, RegionView


def window_of(bounds: Sequence[float], region: Region) -> Window:
    """Return the cells whose centres lie in the `bounds`: xmin, ymin, xmax and ymax.

    A centre on an edge goes to the east or the north, so parts that abut share no cell.
    """
    grid = region.grid
    try:
        west, south, east, north = map(float, bounds)
    except (TypeError, ValueError):
        raise BedresError(f"--bounds: must be four numbers, not {bounds!r:.80}.") from None
    if not (west < east and south < north):
        raise BedresError("--bounds: give them in the order XMIN YMIN XMAX YMAX.")
    left, right = np.searchsorted(grid.x, [west, east]).tolist()
    bottom, top = (grid.rows - np.searchsorted(grid.y[::-1], [south, north])).tolist()
    window = Window(top, left, bottom, right)
    if window.empty:
        whole = " ".join(f"{edge:.10g}" for edge in grid.bounds)
        raise BedresError(
            f"--bounds: hold no cell of {region.path}, whose own are {whole}. Give them in metres "
            "of its projection."
        )
    return window


class RegionPart(RegionView):
    """What lies in a `window` of the `source`, on a grid of its own."""

    def __init__(self, source: Region, window: Window) -> None:
        super().__init__(source)
        self.window, self.grid = window, source.grid.subgrid(window)
        self.at_least = self.own(source.at_least)

    def in_source(self, window: Window) -> Window:
        top, left = self.window[:2]
        return Window(*(np.add(window.clip(self.grid.window), [top, left, top, left]).tolist()))

    def read(self, name: str, window: Window | None = None) -> np.ndarray:
        return self.source.read(name, self.in_source(window or self.grid.window))

    def own(self, picks: Picks) -> Picks:
        """Return those of some picks that lie in this part."""
        whole, (top, left, bottom, right) = self.source.grid, self.window
        rows, cols = map(nearest_cell, whole.locate(picks.x, picks.y), whole.shape)
        return picks[(rows >= top) & (rows < bottom) & (cols >= left) & (cols < right)]

    def picks(self) -> Picks:
        return self.own(self.source.picks())
