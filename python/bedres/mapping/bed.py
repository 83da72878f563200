"""What any method of mapping offers, and the layers of a bed that follow from it."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from bedres.constants import (
    BLIND_SHARE,
    FLOATING,
    GROUNDED,
    ICE_DENSITY,
    LAND,
    PISM_ICE_DENSITY,
    PISM_SEA_DENSITY,
    SEA_DENSITY,
)
from bedres.grids.grid import Window
from bedres.region.region import THICKNESS_OFF_GROUNDED, Region

LEAST_SIGMA = 1.0  # m
# An uncharted fjord or shelf is seldom deeper than this, and the ocean beyond is no worse known.
_FJORD = 1000.0  # m
# Thickness of floating ice per metre of freeboard.
FLOTATION = SEA_DENSITY / (SEA_DENSITY - ICE_DENSITY)
PISM_FLOTATION = PISM_SEA_DENSITY / (PISM_SEA_DENSITY - PISM_ICE_DENSITY)


class Estimate(NamedTuple):
    """Metres to add to the `base_thickness`, and the one-sigma error if the method has one."""

    change: np.ndarray
    sigma: np.ndarray | None = None


class BedMap(Protocol):
    """A network, an interpolator or the prior, fitted to one region."""

    def estimate(self, window: Window) -> Estimate:
        """Estimate a window inside the grid. `change` is read on grounded ice alone."""
        ...


class RegionMap(BedMap, Protocol):
    """The map that a stored model makes of a region."""

    def report(self) -> None:
        """Warn of whatever making it has shown."""


class Bed(Protocol):
    """What is written: the `layers` of a finished bed, over any window of its `region`."""

    @property
    def region(self) -> Region: ...

    def layers(self, window: Window) -> dict[str, np.ndarray]: ...


def base_thickness(region: Region, window: Window) -> np.ndarray:
    """Return the prior's thickness, or zero in a region that has no prior."""
    if not region.has_prior:
        return np.zeros(window.shape, np.float32)
    return region.read("surface", window) - region.read("prior", window)


def with_error_off_ice(
    sigma: np.ndarray, region: Region, window: Window, prior_rmse: float
) -> np.ndarray:
    """Off the mapped ice the bed is the prior, and its error is the one that the prior states.

    If it states none, the bed of bare land is as wrong as it is far from the surface. Under water,
    the error is that of a blind guess at the depth, or the prior's RMSE at the picks if more.
    """
    off_ice = ~np.isfinite(sigma)
    if not off_ice.any():
        return np.maximum(sigma, LEAST_SIGMA)
    surface, prior, cover = (region.read(name, window) for name in ("surface", "prior", "cover"))
    depth = np.abs(np.where(np.isnan(surface), 0, surface) - prior)
    bare = (cover == LAND) & np.isfinite(surface)
    others = np.where(bare, depth, np.fmax(BLIND_SHARE * np.minimum(depth, _FJORD), prior_rmse))
    if "prior_error" in region.fields:
        stated = region.read("prior_error", window)
        others = np.where(np.isfinite(stated), stated, others)
    return np.fmax(np.where(off_ice, others, sigma), LEAST_SIGMA)


def thickest_grounded(region: Region, surface: np.ndarray) -> np.ndarray:
    """Return the thickness beyond which ice under this surface would float, by PISM's densities:

        h = surface rho_sea / (rho_sea - rho_ice)

    It is infinite where heights are not above sea level.
    """
    if region.datum == "ellipsoid":
        return np.full_like(surface, np.inf)
    return np.where(surface > 0, PISM_FLOTATION * surface, np.float32(np.inf))


def layers(method: BedMap, region: Region, window: Window) -> dict[str, np.ndarray]:
    """Return `bed`, `thickness`, `surface`, `errbed`, `mask` and `correction` over a window.

    Ice that the method has made too thick to rest on its bed is called floating.
    """
    surface, prior, cover = (region.read(name, window) for name in ("surface", "prior", "cover"))
    ice = region.read("mask", window) > 0
    change, sigma = method.estimate(window)
    base = prior if region.has_prior else surface
    bed = np.where(ice, np.minimum(base - change, surface), prior).astype(np.float32)
    column = np.maximum(surface - bed, 0)
    afloat = np.fmin(column, np.maximum(surface, 0) * FLOTATION)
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
        "mask": np.where(ice & (column > thickest_grounded(region, surface)), FLOATING, cover),
        "correction": bed - prior,
    }
