"""The map of a model that corrects the prior: the networks, then kriging of what they leave."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np

from bedres.geometry import KDTree
from bedres.grid import Window
from bedres.learning.calibration import Calibration
from bedres.learning.inference import Inferred, infer
from bedres.learning.model_folder import Model
from bedres.learning.networks.ensemble import Ensemble
from bedres.mapping.bed import Estimate
from bedres.mapping.block_plan import at_picks, plan_blocks
from bedres.mapping.finishing import FinishedMap, Kriged, warn_if_unfamiliar
from bedres.mapping.kriging import krige_block
from bedres.picks import LocatedPicks
from bedres.region import Region
from bedres.runtime.block_cache import BlockCache
from bedres.runtime.ranks import Ranks


class Learned(NamedTuple):
    """What the networks say: the change of thickness, the local scale of its error, the variance
    that their disagreement and unfamiliar inputs add, and the familiarity of the inputs.
    """

    change: np.ndarray
    local_scale: np.ndarray
    doubt: np.ndarray
    familiarity: np.ndarray


class CorrectionMap:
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
        assert isinstance(model.calibration, Calibration)
        self.model, self.network, self.region = model, network, region
        self.settings, self.calibration = model.settings.predict, model.calibration
        cells = model.conditioning_cells(region)
        plan = plan_blocks(region, model.settings.predict.block, cells, within)
        self._learned = BlockCache(folder, "learned", Learned, plan.learned)
        self._learned.fill(self._learn, ranks, "Network")
        self._cells, self._left = self._take_picks(cells)
        self._tree = KDTree(self._cells.points)
        kriged = BlockCache(folder, "kriged", Kriged, plan.kriged)
        kriged.fill(self._condition, ranks, "Kriging")
        self._finished = FinishedMap(
            kriged, plan.finished, region, model.settings, ranks, self.calibration.prior_rmse
        )

    def _learn(self, block: Window) -> Learned:
        region, model, trust = self.region, self.model, self.calibration.trust
        ice = region.read("mask", block) > 0
        outputs = Inferred.unstack(
            infer(
                self.network,
                model.features,
                region,
                block,
                model.settings,
                tta=self.settings.tta,
                wanted=ice,
            )
        )
        members, familiarity = trust.corrections(outputs), trust.familiarity(outputs)
        thickness = region.read("surface", block) - region.read("prior", block)
        doubt = members.var(axis=0) + ((1 - familiarity) * self.calibration.prior_rmse) ** 2
        local = self.calibration.local_scale(outputs.log_scale.mean(axis=0))
        change = np.maximum(members.mean(axis=0), -thickness)
        return Learned(*np.where(ice, [change, local, doubt, familiarity], np.float32(np.nan)))

    def _take_picks(self, cells: LocatedPicks) -> tuple[LocatedPicks, np.ndarray]:
        """Return the cells of usable picks, and what the networks leave at each."""
        left = cells.residual - at_picks(self._learned, cells).change
        known = np.isfinite(left)
        return cells[known], left[known]

    def _krige(self, targets: np.ndarray) -> dict[str, np.ndarray]:
        variogram, neighbours = self.calibration.variogram, self.settings.neighbours
        estimate, variance = variogram.krige(self._tree, self._left, targets, neighbours)
        return {"estimate": estimate, "variance": variance}

    def _condition(self, block: Window) -> Kriged:
        calibration, variogram = self.calibration, self.calibration.variogram
        learned = self._learned.read(block)
        ice = np.isfinite(learned.change)
        change, local, doubt = learned.change[ice], learned.local_scale[ice], learned.doubt[ice]
        layers = krige_block(self._krige, self._cells, self.region.grid, block, ice)
        kriged, variance = layers["estimate"], layers["variance"]
        if "prior_error" in self.region.fields:
            # Validation sees the prior only along flight lines, where it is at its best.
            stated = self.region.read("prior_error", block)[ice]
            doubt = doubt + np.fmax(stated**2 - calibration.usual_prior_error**2, 0)
        far = (variance + variogram.nugget) / (variogram.sill + variogram.nugget)
        scale = local * (calibration.factor if self.settings.condition else calibration.bare_factor)
        sigma = np.sqrt(scale**2 * (variance + variogram.nugget) + far * doubt)
        result = np.full((3, *block.shape), np.nan, np.float32)
        result[:, ice] = change + kriged, sigma, scale**2 * variance
        return Kriged(*result)

    def estimate(self, window: Window) -> Estimate:
        return self._finished.estimate(window)

    def report(self) -> None:
        familiarity = (self._learned.read(block).familiarity for block in self._learned.blocks)
        warn_if_unfamiliar(familiarity)
