"""What the layouts for ice-flow models need besides a bed: no holes, and IGM's observations."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from bedres.constants import FLOATING, GROUNDED, OCEAN, PISM_ICE_DENSITY, PISM_SEA_DENSITY
from bedres.errors import BedresError
from bedres.geometry import erode
from bedres.grids.grid import Window
from bedres.kernels.kdtree import KDTree
from bedres.mapping.bed import Bed
from bedres.region.picks import LocatedPicks
from bedres.region.region import Picks, Region
from bedres.runtime.console import warn

# A shelf stands no higher above the sea than so many freeboards, and so many metres.
_FREEBOARD_SLACK = 1.2
_MOST_FIRN = 40.0  # m


class LayoutLayers:
    def __init__(self, layout: str, bed: Bed, picks: Picks | None) -> None:
        self._region = region = bed.region
        self._cells = None
        self._filler = None if layout == "bedmachine" else HoleFiller(bed)
        if layout == "igm" and picks is not None:
            self._cells = LocatedPicks.locate(region, picks).per_cell()

    def complete(self, window: Window, layers: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        if self._filler is not None:
            layers = self._filler.fill(window, layers)
        if self._cells is not None:
            layers = layers | _observations(self._region, self._cells, window)
        return layers


class HoleFiller:
    """Gives a hole no ice, and the bed of the nearest cell that has one."""

    def __init__(self, whole: Bed) -> None:
        region, points, beds, holes = whole.region, [np.empty((0, 2))], [np.empty(0)], 0
        for block in region.grid.window.blocks(1024):
            wide = block.grow(1).clip(region.grid.window)
            if (np.isfinite(region.read("prior", wide)) | (region.read("mask", wide) > 0)).all():
                continue
            bed, inner = whole.layers(wide)["bed"], block.within(wide)
            known = np.isfinite(bed)
            rim = (known & ~erode(known, 1))[inner]
            points.append(np.argwhere(rim) + np.array([block.top, block.left]))
            beds.append(bed[inner][rim])
            holes += int((~known[inner]).sum())
        self._rim, self._beds = KDTree(np.vstack(points)), np.concatenate(beds)
        if holes and not len(self._beds):
            raise BedresError(
                f"{region.path}: no cell within --bounds has a bed, and this layout allows no "
                "holes. Widen the bounds."
            )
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
        thickness, surface = np.nan_to_num(mapped["thickness"]), mapped["surface"]
        floats = (mapped["mask"] == FLOATING) & np.isfinite(surface) & (thickness > 0)
        rests = floats & _is_off_the_sea(surface, thickness, bed)
        bed[rests] = (surface - thickness)[rests]
        is_sea = (mapped["mask"] == OCEAN) & (bed < 0)
        return {
            "bed": bed,
            "thickness": thickness,
            "surface": np.select(
                [floats & ~rests, is_sea | filled & (thickness == 0)],
                [surface, np.maximum(bed, 0)],
                bed + thickness,
            ),
            "filled": filled,
            "ice": np.isin(mapped["mask"], (GROUNDED, FLOATING)) & ~filled,
        }


def _is_off_the_sea(surface: np.ndarray, thickness: np.ndarray, bed: np.ndarray) -> np.ndarray:
    """Tell where floating ice does not float on the sea, as on a subglacial lake.

    A model knows no such lakes. Its bed must be the base of the ice, or the surface would have a
    pit.
    """
    freeboard = thickness * (1 - PISM_ICE_DENSITY / PISM_SEA_DENSITY)
    return (bed + thickness > freeboard) | (surface > _FREEBOARD_SLACK * freeboard + _MOST_FIRN)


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
