"""A trained model's map: the networks, kriging of what they leave, then mass conservation."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np

from bedres.grid import Window
from bedres.learning.inference import Inferred, infer
from bedres.learning.model_folder import Model
from bedres.learning.networks.ensemble import Ensemble
from bedres.mapping import mass_conservation
from bedres.mapping.bed import Estimate
from bedres.mapping.kriging import ResidualKriging
from bedres.physics import MASS_FIELDS
from bedres.picks import LocatedPicks
from bedres.region import Region
from bedres.runtime.block_cache import BlockCache
from bedres.runtime.console import log
from bedres.runtime.ranks import Ranks
from bedres.tiling import blocks

_LEAST_SIGMA = 1.0
_CHANCE_SHIFT = 0.3


class Learned(NamedTuple):
    """What the networks say: the change of thickness, the local scale of its error, the variance
    that their disagreement and unfamiliar inputs add, and the familiarity of the inputs.
    """

    change: np.ndarray
    local_scale: np.ndarray
    doubt: np.ndarray
    familiarity: np.ndarray


class Kriged(NamedTuple):
    """The change with kriging, its one-sigma error, and the variance that radar leaves free."""

    change: np.ndarray
    sigma: np.ndarray
    free_variance: np.ndarray


class ModelMap:
    """Making one runs the networks and the kriging over all ice, by blocks kept in `folder`."""

    def __init__(
        self, model: Model, network: Ensemble, region: Region, folder: Path, ranks: Ranks
    ) -> None:
        self.model, self.network, self.region = model, network, region
        self.settings, self.calibration = model.settings.predict, model.calibration
        everywhere = blocks(region.grid, self.settings.block)
        icy = [block for block in everywhere if region.read("mask", block).any()]
        self._learned = BlockCache(folder, "learned", Learned, icy)
        self._learned.fill(self._learn, ranks, "Network")
        self._kriging, self._shift = self._take_picks()
        self._kriged = BlockCache(folder, "kriged", Kriged, icy)
        self._kriged.fill(self._condition, ranks, "Kriging")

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
        doubt = members.var(axis=0) + ((1 - familiarity) * self.calibration.validated.prior) ** 2
        local = self.calibration.local_scale(outputs.log_scale.mean(axis=0))
        change = np.maximum(members.mean(axis=0), -thickness)
        return Learned(*np.where(ice, [change, local, doubt, familiarity], np.float32(np.nan)))

    def _take_picks(self) -> tuple[ResidualKriging, float]:
        """Find what the networks leave at each cell of usable picks: a shift, and the rest."""
        picks = self.model.usable(self.region)
        if not self.settings.condition:
            picks = picks[np.zeros(len(picks), bool)]
        cells = LocatedPicks.locate(self.region, picks).per_cell()
        left = np.full(len(cells), np.nan)
        for block in self._learned.blocks:
            if len(here := cells.inside(block)):
                window = block.grow(1)
                learned = cells.sample(self._learned.read(window).change, window, here)
                left[here] = cells.residual[here] - learned
        known = np.isfinite(left)
        # An offset that was learned on another region need not hold on this one.
        foreign = self.region.fingerprint != self.model.region
        shift = float(np.median(left[known])) if foreign and known.any() else 0.0
        # A small one is chance, and would move the whole bed when a region is merely cropped.
        slack = _CHANCE_SHIFT * self.calibration.validated.network
        shift -= float(np.clip(shift, -slack, slack))
        variogram, neighbours = self.calibration.variogram, self.settings.neighbours
        return ResidualKriging(cells[known], left[known] - shift, variogram, neighbours), shift

    def _condition(self, block: Window) -> Kriged:
        calibration, variogram = self.calibration, self.calibration.variogram
        learned = self._learned.read(block)
        ice = np.isfinite(learned.change)
        change, local, doubt = learned.change[ice], learned.local_scale[ice], learned.doubt[ice]
        kriged, variance = self._kriging.krige(self.region.grid, block, ice)
        if "prior_error" in self.region.fields:
            # Validation sees the prior only along flight lines, where it is at its best.
            stated = self.region.read("prior_error", block)[ice]
            doubt = doubt + np.fmax(stated**2 - calibration.usual_prior_error**2, 0)
        far = (variance + variogram.nugget) / (variogram.sill + variogram.nugget)
        scale = local * (calibration.factor if self.settings.condition else calibration.bare_factor)
        sigma = np.sqrt(scale**2 * (variance + variogram.nugget) + far * doubt)
        result = np.full((3, *block.shape), np.nan, np.float32)
        result[:, ice] = change + self._shift + kriged, sigma, scale**2 * variance
        return Kriged(*result)

    def estimate(self, window: Window) -> Estimate:
        region = self.region
        conserves = self.settings.balance > 0 and set(MASS_FIELDS) <= set(region.fields)
        wide = window.grow(mass_conservation.HALO if conserves else 0).clip(region.grid.window)
        change, sigma, variance = self._kriged.read(wide)
        inner = window.within(wide)
        if conserves and np.isfinite(change[inner]).any():
            fields = region.read_all((*MASS_FIELDS, "mask", "surface", "prior"), wide)
            prior = fields["surface"] - fields["prior"]
            factor, strength = self.model.settings.loss.velocity_factor, self.settings.balance
            start = np.maximum(prior + change, 0)
            change = mass_conservation.conserve_mass(
                start, variance, fields, region.grid.spacing, factor, strength
            )
            change -= prior
        # Where the bed is the prior, so is the error: as stated, or as measured at the picks.
        others = np.full(window.shape, self.calibration.validated.prior, np.float32)
        if "prior_error" in region.fields:
            stated = region.read("prior_error", window)
            others = np.where(np.isfinite(stated), stated, others)
        sigma = np.where(np.isfinite(sigma[inner]), sigma[inner], others)
        return Estimate(change[inner], np.maximum(sigma, _LEAST_SIGMA))

    def warn_if_unfamiliar(self) -> None:
        unfamiliar = ice = 0
        for block in self._learned.blocks:
            familiarity = self._learned.read(block).familiarity
            unfamiliar += int((familiarity < 0.5).sum())
            ice += int(np.isfinite(familiarity).sum())
        if unfamiliar > 0.1 * ice:
            log.warning(
                "On %.0f%% of the ice the inputs are unlike those at any training pick. There the "
                "bed falls back towards the prior and kriging.",
                100 * unfamiliar / ice,
            )
