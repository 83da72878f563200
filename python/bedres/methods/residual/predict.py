"""The map of a model that corrects the prior: the networks, then kriging of what they leave."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bedres.cnn.fold_networks import FoldNetworks
from bedres.cnn.inference import Inferred, infer
from bedres.geostats.gridding import krige_block
from bedres.grids.grid import Window, spread
from bedres.kernels.kdtree import KDTree
from bedres.mapping.passes import Kriged, warn_if_unfamiliar
from bedres.methods.residual.calibration import ResidualCalibration
from bedres.model.model_map import ModelMap
from bedres.model.record import Model
from bedres.paper.mapping import PaperFit, PaperMap
from bedres.region.picks import LocatedPicks


class Learned(NamedTuple):
    """What the networks say: the change of thickness, the local scale of its error, the variance
    that their disagreement and unfamiliar inputs add, and the familiarity of the inputs.
    """

    change: np.ndarray
    local_scale: np.ndarray
    extra_variance: np.ndarray
    familiarity: np.ndarray


class ResidualMap(ModelMap[ResidualCalibration, Learned]):
    """h = h_prior + the networks' correction + simple kriging of what that leaves at the picks."""

    layers = Learned
    network: FoldNetworks

    def _trend(self, block: Window) -> Learned:
        region, model, shrinkage = self.region, self.model, self.model.calibration.shrinkage
        ice = region.read("mask", block) > 0
        outputs = Inferred.unstack(
            infer(
                self.network,
                model.features,
                region,
                block,
                model.settings,
                tta=self.model.settings.predict.tta,
                wanted=ice,
            )
        )
        fold_models, familiarity = shrinkage.corrections(outputs), shrinkage.familiarity(outputs)
        thickness = region.read("surface", block) - region.read("prior", block)
        extra_variance = (
            fold_models.var(axis=0) + ((1 - familiarity) * self.model.calibration.prior_rmse) ** 2
        )
        local = self.model.calibration.local_scale(outputs.log_scale.mean(axis=0))
        change = np.maximum(fold_models.mean(axis=0), -thickness)
        return Learned(
            *np.where(ice, [change, local, extra_variance, familiarity], np.float32(np.nan))
        )

    def _take_picks(self, cells: LocatedPicks, trends: Learned) -> None:
        residuals = cells.residual - trends.change
        known = np.isfinite(residuals)
        self.cells, self._residuals = cells[known], residuals[known]
        self._tree = KDTree(self.cells.points)

    def _krige(self, targets: np.ndarray) -> dict[str, np.ndarray]:
        variogram, neighbours = (
            self.model.calibration.variogram,
            self.model.settings.predict.neighbours,
        )
        estimate, variance = variogram.krige(self._tree, self._residuals, targets, neighbours)
        return {"estimate": estimate, "variance": variance}

    def _condition(self, block: Window) -> Kriged:
        """Krige the residuals, and give the error in metres.

            sigma^2 = s^2 (V + nugget) + (V + nugget) / (sill + nugget) extra_variance

        V is the kriging variance, and s the calibrated local scale.
        """
        calibration, variogram = self.model.calibration, self.model.calibration.variogram
        learned = self.trends.read(block)
        ice = np.isfinite(learned.change)
        change, local, extra_variance = (
            learned.change[ice],
            learned.local_scale[ice],
            learned.extra_variance[ice],
        )
        layers = krige_block(self._krige, self.cells, self.region.grid, block, ice)
        kriged, variance = layers["estimate"], layers["variance"]
        if "prior_error" in self.region.fields:
            # Validation sees the prior only along flight lines, where it is at its best.
            stated = self.region.read("prior_error", block)[ice]
            extra_variance = extra_variance + np.fmax(
                stated**2 - calibration.usual_prior_error**2, 0
            )
        far = (variance + variogram.nugget) / (variogram.sill + variogram.nugget)
        scale = local * (
            calibration.factor if self.model.settings.predict.condition else calibration.bare_factor
        )
        sigma = np.sqrt(scale**2 * (variance + variogram.nugget) + far * extra_variance)
        result = change + kriged, sigma, scale**2 * variance
        return Kriged(*(spread(layer, ice) for layer in result))

    def prior_rmse(self) -> float:
        return self.model.calibration.prior_rmse

    def report(self) -> None:
        familiarity = (self.trends.read(block).familiarity for block in self.trends.blocks)
        warn_if_unfamiliar(familiarity)


def networks(model: Model[ResidualCalibration]) -> FoldNetworks:
    chosen = model.settings.model
    return FoldNetworks(model.features.shared, chosen, model.fold_models, chosen.fine_channels)


def bed_map(model: Model[Any], network: FoldNetworks, *rest: Any, **options: Any) -> ModelMap:
    """One of the paper's networks on its features, with nothing added, maps as the paper's does."""
    shrinkage, settings = model.calibration.shrinkage, model.settings
    added = network.mlp is not None or model.fold_models > 1 or shrinkage.fades_novel
    if added or settings.features.stack != "paper" or settings.model.architecture == "compact":
        return ResidualMap(model, network, *rest, **options)
    plain = replace(model, calibration=PaperFit(shrinkage.offset, shrinkage.cnn))
    return PaperMap(plain, network.cnn[0], *rest, **options)
