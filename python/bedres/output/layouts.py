"""What the layouts for ice-flow models need besides a bed: no holes, and IGM's observations."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from bedres.constants import FLOATING, GROUNDED
from bedres.geometry import erode
from bedres.grids.grid import Window
from bedres.kernels.kdtree import KDTree
from bedres.mapping.bed import BedMap, layers
from bedres.region.picks import LocatedPicks
from bedres.region.region import Picks, Region
from bedres.runtime.console import warn


class LayoutLayers:
    def __init__(self, layout: str, method: BedMap, picks: Picks | None, region: Region) -> None:
        self._region, self._cells = region, None
        self._filler = None if layout == "bedmachine" else HoleFiller(method, region)
        if layout == "igm" and picks is not None:
            self._cells = LocatedPicks.locate(region, picks).per_cell()

    def complete(self, window: Window, layers: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        if self._filler is not None:
            layers = self._filler.fill(window, layers)
        if self._cells is not None:
            layers = layers | _observations(self._region, self._cells, window)
        return layers


class HoleFiller:
    """Gives a hole no ice, and the bed of the nearest cell that has one: the prior's or, on ice
    without a prior, the map's own.
    """

    def __init__(self, method: BedMap, region: Region) -> None:
        points, beds, holes = [], [], 0
        for block in region.grid.window.blocks(1024):
            wide = block.grow(1).clip(region.grid.window)
            prior, inner = region.read("prior", wide), block.within(wide)
            known = np.isfinite(prior) | (region.read("mask", wide) > 0)
            rim = (known & ~erode(known, 1))[inner]
            if np.isnan(prior[inner][rim]).any():
                prior = layers(method, region, wide)["bed"]
            points.append(np.argwhere(rim) + np.array([block.top, block.left]))
            beds.append(prior[inner][rim])
            holes += int((~known[inner]).sum())
        self._rim, self._beds = KDTree(np.vstack(points)), np.concatenate(beds)
        if holes:
            warn(
                "%s: the bed is unknown on %d cells, and this layout allows no holes. They get "
                "no ice and the nearest bed, and are marked in `filled`.",
                region.path,
                holes,
            )

    def fill(self, window: Window, mapped: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        bed, hole = mapped["bed"].copy(), np.isnan(mapped["bed"])
        targets = np.argwhere(hole) + np.array([window.top, window.left])
        bed[hole] = self._beds[self._rim.query(targets, 1)[1][:, 0]]
        filled = hole | np.isnan(mapped["thickness"]) | np.isnan(mapped["surface"])
        return {
            "bed": bed,
            "thickness": np.nan_to_num(mapped["thickness"]),
            "surface": np.where(filled, np.maximum(bed, 0), mapped["surface"]),
            "filled": filled,
            "ice": np.isin(mapped["mask"], (GROUNDED, FLOATING)) & ~filled,
        }


def _observations(region: Region, cells: LocatedPicks, window: Window) -> dict[str, np.ndarray]:
    """Return the picked thickness and the velocity over a window, NaN where there is none."""
    unobserved = np.full(window.shape, np.nan, np.float32)
    thickness, here = unobserved.copy(), cells.inside(window)
    rows, cols = np.divmod(cells.cell[here], cells.width)
    thickness[rows - window.top, cols - window.left] = cells.thickness[here]
    vx, vy = (
        region.read(name, window) if name in region.fields else unobserved for name in ("vx", "vy")
    )
    return {"thkobs": thickness, "uvelsurfobs": vx, "vvelsurfobs": vy}
