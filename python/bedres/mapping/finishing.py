"""The last steps of every trained model's map: mass conservation, and an error off the ice."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from bedres.grid import Window
from bedres.mapping import mass_conservation
from bedres.mapping.bed import Estimate, base_thickness
from bedres.physics import MASS_FIELDS
from bedres.region import Region
from bedres.runtime.block_cache import BlockCache
from bedres.runtime.console import log
from bedres.runtime.ranks import Ranks
from bedres.settings import Settings

_LEAST_SIGMA = 1.0


class Kriged(NamedTuple):
    """The change with kriging, its one-sigma error, and the variance that radar leaves free."""

    change: np.ndarray
    sigma: np.ndarray
    free_variance: np.ndarray


def conserves_mass(region: Region, settings: Settings) -> bool:
    return settings.predict.balance > 0 and set(MASS_FIELDS) <= set(region.fields)


def conserved(kriged: Kriged, region: Region, window: Window, settings: Settings) -> np.ndarray:
    """Return the change after mass conservation, over the window that `kriged` covers."""
    fields, base = region.read_all((*MASS_FIELDS, "mask"), window), base_thickness(region, window)
    thickness = np.maximum(base + kriged.change, 0)
    continuity = mass_conservation.Continuity(
        thickness,
        kriged.free_variance,
        fields,
        region.grid.spacing,
        settings.loss.velocity_factor,
        wary=settings.learns_from_gaps,
    )
    return continuity.conserve(thickness, settings.predict.balance) - base


class Finished(NamedTuple):
    change: np.ndarray
    sigma: np.ndarray


class FinishedMap:
    """Making one conserves mass in the `blocks`, shared among the ranks and kept for --resume."""

    def __init__(
        self,
        kriged: BlockCache[Kriged],
        blocks: list[Window],
        region: Region,
        settings: Settings,
        ranks: Ranks,
        prior_rmse: float,
    ) -> None:
        self.kriged, self.region, self.settings = kriged, region, settings
        self.prior_rmse = prior_rmse
        self._finished = BlockCache(kriged.folder, "finished", Finished, blocks)
        self._finished.fill(self._finish, ranks, "Mass conservation")

    def _finish(self, block: Window) -> Finished:
        conserves = conserves_mass(self.region, self.settings)
        wide = block.grow(mass_conservation.HALO if conserves else 0).clip(self.region.grid.window)
        kriged, inner = self.kriged.read(wide), block.within(wide)
        change = conserved(kriged, self.region, wide, self.settings) if conserves else kriged.change
        return Finished(change[inner], kriged.sigma[inner])

    def estimate(self, window: Window) -> Estimate:
        change, sigma = self._finished.read(window)
        # Where the bed is the prior, so is the error: as stated, or as measured at the picks.
        others = np.full(window.shape, self.prior_rmse, np.float32)
        if "prior_error" in self.region.fields:
            stated = self.region.read("prior_error", window)
            others = np.where(np.isfinite(stated), stated, others)
        sigma = np.where(np.isfinite(sigma), sigma, others)
        return Estimate(change, np.maximum(sigma, _LEAST_SIGMA))


def warn_if_unfamiliar(familiarity: Iterable[np.ndarray]) -> None:
    unfamiliar = ice = 0
    for block in familiarity:
        unfamiliar += int((block < 0.5).sum())
        ice += int(np.isfinite(block).sum())
    if unfamiliar > 0.1 * ice:
        log.warning(
            "On %.0f%% of the ice the inputs are unlike those at any training pick. There the bed "
            "falls back towards its first guess and kriging.",
            100 * unfamiliar / ice,
        )
