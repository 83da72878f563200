"""What any method of mapping offers, and the layers of a bed that follow from it."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from bedres.constants import FLOATING, GROUNDED, ICE_DENSITY, SEA_DENSITY
from bedres.grids.grid import Window
from bedres.region.reader import THICKNESS_OFF_GROUNDED, Region

# Thickness of floating ice per metre of freeboard.
_FLOTATION = SEA_DENSITY / (SEA_DENSITY - ICE_DENSITY)


class Estimate(NamedTuple):
    """Metres to add to the `base_thickness`, and the one-sigma error if the method has one."""

    change: np.ndarray
    sigma: np.ndarray | None = None


class BedMap(Protocol):
    """A network, an interpolator or the prior, fitted to one region."""

    def estimate(self, window: Window) -> Estimate:
        """Estimate a window inside the grid. `change` is read on grounded ice alone."""
        ...


def base_thickness(region: Region, window: Window) -> np.ndarray:
    """Return the prior's thickness, or zero in a region that has no prior."""
    if not region.has_prior:
        return np.zeros(window.shape, np.float32)
    return region.read("surface", window) - region.read("prior", window)


def layers(method: BedMap, region: Region, window: Window) -> dict[str, np.ndarray]:
    """Return `bed`, `thickness`, `surface`, `errbed`, `mask` and `correction` over a window."""
    surface, prior, cover = (region.read(name, window) for name in ("surface", "prior", "cover"))
    ice = region.read("mask", window) > 0
    change, sigma = method.estimate(window)
    base = prior if region.has_prior else surface
    bed = np.where(ice, np.minimum(base - change, surface), prior).astype(np.float32)
    column = np.maximum(surface - bed, 0)
    afloat = np.fmin(column, np.maximum(surface, 0) * _FLOTATION)
    thickness = np.select([cover == GROUNDED, cover == FLOATING], [column, afloat], 0)
    thickness = np.where(np.isnan(bed), np.nan, thickness)
    if THICKNESS_OFF_GROUNDED in region.fields:
        stated = region.read(THICKNESS_OFF_GROUNDED, window)
        thickness = np.where(np.isfinite(stated), stated, thickness)
    return {
        "bed": bed,
        "thickness": thickness.astype(np.float32),
        "surface": surface,
        "errbed": np.where(np.isnan(bed), np.nan, np.nan if sigma is None else sigma),
        "mask": cover,
        "correction": bed - prior,
    }
