"""Mends a DEM and finds the water in it, block by block, and tells of that glacier by glacier."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from math import ceil

import numpy as np

from bedres.constants import GROUNDED, OCEAN
from bedres.grids.grid import Grid
from bedres.region.inventory import GLACIER, Inventory
from bedres.region.region import SURFACE_ERROR
from bedres.sources.fields.dem_flaws import mended, rim
from bedres.sources.fields.water import LONGEST_RETREAT, Terminus, find_water
from bedres.sources.notes import Notes, listing

_WIDEST_HALO = 256  # cells

# What a glacier's row says of each finding, given its area, and whether that is worth a warning.
_FINDINGS = {
    "blunder": ("a cloud or pit of {} in the surface is filled from around it", True),
    "void": ("a void of {} in the surface is filled from around it", True),
    "lake": ("{} in the outline is level water, a lake or the sea, and has no ice", True),
    "retreated": (
        "the surface shows a cliff beyond the outline, and water is taken to lie between",
        False,
    ),
}
_NO_FRONT = "the inventory has it calve, but the surface shows no water at its front"


class Ground:
    """`termini` has the `Terminus` of each glacier of the inventory, if there is one."""

    def __init__(self, grid: Grid, datum: str, termini: np.ndarray | None) -> None:
        self._spacing, self._datum = grid.spacing, datum
        self._termini = np.append(Terminus.UNKNOWN, [] if termini is None else termini).astype(int)
        self.halo = min(ceil(LONGEST_RETREAT / grid.spacing) + 4, _WIDEST_HALO)
        self._cells: dict[str, Counter[int]] = {name: Counter() for name in (*_FINDINGS, "front")}

    def mend(self, values: dict[str, np.ndarray], ice: np.ndarray, own: np.ndarray) -> None:
        """Mend the surface among a block's `values`. Only its `own` cells, no halo, are counted."""
        values["surface"], blunder, void, error = mended(values["surface"], ice, self._spacing)
        if (error > 0)[own].any():
            values[SURFACE_ERROR] = np.where(error > 0, error, np.nan)
        self._count(values, ice & own, blunder=blunder, void=void)

    def flood(
        self, values: dict[str, np.ndarray], cover: np.ndarray, own: np.ndarray
    ) -> np.ndarray:
        """Put the water into the `cover` and the surface. Return its floor, if the DEM has one."""
        surface, outlined = values["surface"], cover == GROUNDED
        glacier = _glaciers(values)
        terminus = self._termini[glacier] * outlined
        level, floor, retreated = find_water(surface, cover, terminus, self._spacing, self._datum)
        water = np.isfinite(level)
        if water.any():
            new = water & (cover != OCEAN) | np.isfinite(floor)
            cover[water], surface[new] = OCEAN, level[new]
            self._count(
                values, outlined & own, lake=water, front=rim(water), retreated=rim(retreated)
            )
        return floor

    def _count(self, values: dict[str, np.ndarray], ice: np.ndarray, **found: np.ndarray) -> None:
        for name, cells in found.items():
            if (cells := cells & ice).any():
                self._cells[name].update(_glaciers(values)[cells].tolist())

    def report(self, inventory: Inventory | None, notes: Notes) -> Inventory | None:
        """Return the inventory with the findings in its notes."""
        rows = [[note] if note else [] for note in (inventory.notes if inventory else [])]
        for name, (text, is_warned) in _FINDINGS.items():
            if not (cells := self._cells[name]):
                continue
            line = f"[surface] {text.format(self._area(cells.total()))}"
            if inventory:
                line += f": {listing((inventory.ids[n - 1] for n, _ in cells.most_common()), 3)}"
                for number, count in cells.items():
                    rows[number - 1].append(text.format(self._area(count)))
            (notes.warn if is_warned else notes.say)(f"{line}.")
        for number in np.flatnonzero(self._termini == Terminus.SEA).tolist():
            if not self._cells["front"][number]:
                rows[number - 1].append(_NO_FRONT)
        return inventory and replace(inventory, notes=["; ".join(row) for row in rows])

    def _area(self, cells: int) -> str:
        area = cells * self._spacing**2 / 1e6
        return np.format_float_positional(area, 2, fractional=False, trim="-") + " km2"


def _glaciers(values: dict[str, np.ndarray]) -> np.ndarray:
    if GLACIER not in values:
        return np.zeros(values["surface"].shape, int)
    return np.nan_to_num(values[GLACIER]).astype(int)
