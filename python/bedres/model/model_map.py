"""The three passes in which any model maps a region: trend, kriging, mass conservation."""

from __future__ import annotations

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, Generic

from torch import nn

from bedres.grids.grid import Window
from bedres.mapping.bed import Estimate
from bedres.mapping.mass_conservation import MassScheme
from bedres.mapping.passes import FinishedMap, Kriged, at_picks, plan_blocks, with_error_off_ice
from bedres.model.record import Calibration, Model
from bedres.region.picks import LocatedPicks
from bedres.region.reader import Region
from bedres.runtime.block_cache import BlockCache, Layers
from bedres.runtime.ranks import Ranks


class ModelMap(ABC, Generic[Calibration, Layers]):
    """Making one runs the passes over all ice, by blocks that are kept in `folder`.

    Given `within`, the map is good only inside that window. A method says which `layers` its
    trend has, and its `kriged_layers` if they go beyond those of `Kriged`; how many cells of the
    trend its kriging reads around a block; its `mass` conservation; and how each pass maps a block.
    """

    layers: type[Layers]
    kriged_layers: Any = Kriged
    kriging_halo = 80
    # Cells a side, if the trend is quicker in blocks narrower than `predict.block`.
    widest_trend: int | None = None
    mass = MassScheme()
    # The picks that the map honours.
    cells: LocatedPicks

    def __init__(
        self,
        model: Model[Calibration],
        network: nn.Module,
        region: Region,
        folder: Path,
        ranks: Ranks,
        within: Window | None = None,
    ) -> None:
        self.model, self.network, self.region = model, network, region
        cells = model.conditioning_cells(region, ranks.each)
        size = model.settings.predict.block
        sizes = min(size, self.widest_trend or size), size
        plan = plan_blocks(region, sizes, cells, (self.kriging_halo, self.mass.halo), within)
        self.trends = BlockCache(folder, "trends", self.layers, plan.trends)
        self.trends.fill(self._trend, ranks, "Networks")
        self._take_picks(cells, at_picks(self.trends, cells, ranks.each))
        self.kriged = BlockCache(folder, "kriged", self.kriged_layers, plan.kriged)
        self.kriged.fill(self._condition, ranks, "Kriging")
        self.on_ice = FinishedMap(
            self.kriged, plan.finished, region, model.settings, ranks, self.mass
        )

    def estimate(self, window: Window) -> Estimate:
        change, sigma = self.on_ice.estimate(window)
        assert sigma is not None
        return Estimate(change, with_error_off_ice(sigma, self.region, window, self.prior_rmse()))

    @abstractmethod
    def _trend(self, block: Window) -> Layers:
        """Run the networks over a block."""

    @abstractmethod
    def _take_picks(self, cells: LocatedPicks, trends: Layers) -> None:
        """Get ready to krige, given the trends at the picks, and set `cells`."""

    @abstractmethod
    def _condition(self, block: Window) -> Any:
        """Add the kriged residuals to a block's trend, and return its `kriged_layers`."""

    @abstractmethod
    def prior_rmse(self) -> float:
        """Return the prior's RMSE at the picks, in metres."""

    @abstractmethod
    def report(self) -> None:
        """Warn of whatever the passes have shown."""
