"""The true area and volumes of each glacier in a bed, summed block by block."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from bedres.constants import GROUNDED, HIGHEST_GEOID, ICE_DENSITY, SEA_DENSITY
from bedres.grids.grid import Window
from bedres.grids.true_area import cell_areas
from bedres.region.inventory import GLACIER
from bedres.region.region import Region

# The columns of `GlacierSums.values`. Areas are in m2, volumes in m3 and the thickness in metres.
AREA, VOLUME, BELOW_SEA, ABOVE_FLOTATION, GREATEST = range(5)


def above_flotation(thickness: np.ndarray, bed: np.ndarray) -> np.ndarray:
    """Return max(0, h - max(0, -bed) rho_sea / rho_ice), in metres of ice."""
    return np.maximum(thickness - np.maximum(-bed, 0) * (SEA_DENSITY / ICE_DENSITY), 0)


class GlacierSums:
    """`values` has a row for each glacier of an inventory, from 1. Without one, all is row 0."""

    def __init__(self, region: Region) -> None:
        self.region = region
        self.values = np.zeros((len(region.inventory or ()) + 1, GREATEST + 1))

    def add(self, window: Window, layers: Mapping[str, np.ndarray]) -> None:
        ice = (layers["mask"] == GROUNDED) & np.isfinite(layers["thickness"])
        if not ice.any():
            return
        thickness, bed = layers["thickness"][ice], layers["bed"][ice]
        area, found = cell_areas(self.region.grid, window)[ice], np.zeros_like(self.values)
        heights = {
            AREA: np.ones_like(thickness),
            VOLUME: thickness,
            BELOW_SEA: np.clip(-bed, 0, thickness),
            ABOVE_FLOTATION: above_flotation(thickness, bed),
        }
        if self.region.datum == "ellipsoid":
            # Sea level is unknown, and may be above any bed that is this low.
            for column in (BELOW_SEA, ABOVE_FLOTATION):
                heights[column] = np.where(bed < HIGHEST_GEOID, np.nan, heights[column])
        if self.region.inventory:
            glacier = np.nan_to_num(self.region.read(GLACIER, window)[ice]).astype(int)
            for column, height in heights.items():
                found[:, column] = np.bincount(glacier, area * height, len(found))
            np.maximum.at(found[:, GREATEST], glacier, thickness.astype(float))
        else:
            found[0] = [*(np.sum(area * height) for height in heights.values()), thickness.max()]
        self.include(np.arange(len(found)), found)

    def include(self, rows: np.ndarray, values: np.ndarray) -> None:
        """Take in some rows of the sums over another block."""
        self.values[rows, :GREATEST] += values[:, :GREATEST]
        self.values[rows, GREATEST] = np.maximum(self.values[rows, GREATEST], values[:, GREATEST])

    def tags(self) -> dict[str, float]:
        area, volume = self.values[:, [AREA, VOLUME]].sum(axis=0)
        totals = {
            "ice_area_km2": area / 1e6,
            "mean_thickness_m": volume / max(area, 1),
            "greatest_thickness_m": self.values[:, GREATEST].max(),
            "ice_volume_km3": volume / 1e9,
        }
        return {name: float(f"{value:.7g}") for name, value in totals.items()}


def describe_totals(tags: Mapping[str, Any]) -> str:
    """Put the totals among a bed's attributes into a sentence."""
    area, volume = (
        np.format_float_positional(float(tags[name]), 4, fractional=False, trim="-")
        for name in ("ice_area_km2", "ice_volume_km3")
    )
    mean, greatest = float(tags["mean_thickness_m"]), float(tags["greatest_thickness_m"])
    return (
        f"Grounded ice: area {area} km2, mean thickness {mean:.0f} m, greatest {greatest:.0f} m, "
        f"volume {volume} km3."
    )
