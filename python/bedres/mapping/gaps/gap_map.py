"""The map of a `gaps` model over a whole region, block by block."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from bedres.grid import Window
from bedres.learning.gaps.error_model import GapCalibration
from bedres.learning.gaps.experts import PRIOR
from bedres.learning.gaps.trends import experts_of, read_cells
from bedres.learning.model_folder import Model
from bedres.learning.networks.ensemble import Ensemble
from bedres.mapping.bed import Estimate
from bedres.mapping.block_plan import at_picks, plan_blocks
from bedres.mapping.finishing import FinishedMap, Kriged, warn_if_unfamiliar
from bedres.mapping.gaps.blend import Blend
from bedres.mapping.gaps.opinions import Panel, Trends
from bedres.picks import LocatedPicks
from bedres.region import Region
from bedres.regional import RegionalField
from bedres.runtime.block_cache import BlockCache
from bedres.runtime.console import log
from bedres.runtime.ranks import Ranks

_SUSPECTS_SHOWN = 5
_SUSPECT = "{thickness:.0f} m where {expected:.0f} m was expected, at x {x:.0f}, y {y:.0f}"


class GapMap:
    """Making one runs the networks and the kriging over all ice, by blocks kept in `folder`."""

    def __init__(
        self,
        model: Model,
        network: Ensemble,
        region: Region,
        folder: Path,
        ranks: Ranks,
        within: Window | None = None,
    ) -> None:
        assert isinstance(model.calibration, GapCalibration)
        self.model, self.network, self.region = model, network, region
        self.foreign = region.fingerprint != model.region
        self.panel = _panel(model, model.calibration, network, region)
        cells = model.conditioning_cells(region)
        plan = plan_blocks(region, model.settings.predict.block, cells, within)
        self.trends = BlockCache(folder, "trends", Trends, plan.learned)
        self.trends.fill(self._learn, ranks, "Networks")
        self.blend = self._take_picks(cells)
        kriged = BlockCache(folder, "kriged", Kriged, plan.kriged)
        kriged.fill(self._condition, ranks, "Kriging")
        check = self.panel.calibration.prior
        prior_rmse = check.rmse if check and region.has_prior else 0.0
        self._finished = FinishedMap(
            kriged, plan.finished, region, model.settings, ranks, prior_rmse
        )

    def _learn(self, block: Window) -> Trends:
        settings, ice = self.model.settings, self.region.read("mask", block) > 0
        reading = read_cells(
            self.network,
            self.model.features,
            self.region,
            block,
            ice,
            settings,
            with_deep=self.panel.uses_deep,
            tta=settings.predict.tta,
        )
        return self.panel.trends_over(reading, self.region.grid, block, ice)

    def _take_picks(self, cells: LocatedPicks) -> Blend:
        grid = self.region.grid
        trends = at_picks(self.trends, cells)
        known = np.isfinite(np.sum(trends, axis=0))
        cells, check = cells[known], self.panel.calibration.prior
        seen = RegionalField(0.0)
        if check is not None and PRIOR in self.panel.experts:
            seen = check.made_of_radar(grid, cells)
        neighbours = self.model.settings.predict.neighbours
        return Blend(
            self.panel,
            self.region,
            cells,
            trends.select(known),
            neighbours,
            seen,
            foreign=self.foreign,
        )

    def _condition(self, block: Window) -> Kriged:
        return self.blend.draw(block, self.trends.read(self.blend.context(block)))

    def estimate(self, window: Window) -> Estimate:
        return self._finished.estimate(window)

    def report(self) -> None:
        if self.region.has_prior and PRIOR not in self.panel.experts:
            log.warning(
                "The model was trained without a prior, so the prior does not shape this bed."
            )
        name = list(self.panel.experts)[-1]
        warn_if_unfamiliar(self.trends.read(block).of(name)[2] for block in self.trends.blocks)
        # `train` has listed those of its own region.
        if self.foreign and (rows := self.blend.suspects.rows(self.region)):
            wildest = "; ".join(_SUSPECT.format(**row) for row in rows[:_SUSPECTS_SHOWN])
            log.warning(
                "%d cell(s) of picks are suspect, and hardly count: %s.", len(rows), wildest
            )


def _panel(model: Model, calibration: GapCalibration, network: Ensemble, region: Region) -> Panel:
    """Leave out the prior expert without a prior, and in another CRS what varies by place."""
    experts = {
        name: one for name, one in experts_of(network).items() if name != PRIOR or region.has_prior
    }
    trusts = dict(calibration.experts)
    for name, trust in trusts.items():
        if region.grid.crs != model.grid.crs:
            fine, factor = (RegionalField(one.usual) for one in (trust.fine, trust.variance_factor))
            trusts[name] = replace(trust, fine=fine, variance_factor=factor)
    return Panel(
        experts, model.features, replace(calibration, experts=trusts), model.settings.train.shrink
    )
