"""Stand-in values where the prior has none, for ice-flow models that cannot read holes."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from bedres.geometry import KDTree, erode
from bedres.grid import Window
from bedres.region import Region
from bedres.runtime.console import log


class HoleFiller:
    """Gives a hole no ice, and the prior's bed from the nearest cell that has one."""

    def __init__(self, region: Region) -> None:
        points, beds, holes = [], [], 0
        for block in region.grid.window.blocks(1024):
            wide = block.grow(1).clip(region.grid.window)
            prior, inner = region.read("prior", wide), block.within(wide)
            known = np.isfinite(prior)
            rim = (known & ~erode(known, 1))[inner]
            points.append(np.argwhere(rim) + np.array([block.top, block.left]))
            beds.append(prior[inner][rim])
            holes += int((~known[inner]).sum())
        self._rim, self._beds = KDTree(np.vstack(points)), np.concatenate(beds)
        if holes:
            log.warning(
                "%s: the prior has no value on %d cells, and this layout allows no holes. They get "
                "no ice and the nearest bed, and are marked in `filled`.",
                region.path,
                holes,
            )

    def fill(self, window: Window, layers: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        bed, hole = layers["bed"].copy(), np.isnan(layers["bed"])
        targets = np.argwhere(hole) + np.array([window.top, window.left])
        bed[hole] = self._beds[self._rim.query(targets, 1)[1][:, 0]]
        filled = hole | np.isnan(layers["thickness"]) | np.isnan(layers["surface"])
        return {
            "bed": bed,
            "thickness": np.nan_to_num(layers["thickness"]),
            "surface": np.where(filled, np.maximum(bed, 0), layers["surface"]),
            "filled": filled,
        }
