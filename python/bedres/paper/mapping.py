"""The bed that a trained network gives, and its error."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor, nn

from bedres.constants import BLIND_SHARE
from bedres.geostats.gridding import krige_block
from bedres.geostats.variogram import Variogram
from bedres.grids.grid import Window, spread
from bedres.kernels.kdtree import KDTree
from bedres.learning.augmentation import TRANSFORMS
from bedres.learning.calibration import Validated
from bedres.mapping.bed import base_thickness
from bedres.mapping.passes import Kriged
from bedres.mapping.prior_error import PriorMisfit
from bedres.model.model_map import ModelMap
from bedres.model.record import Model
from bedres.paper.networks import build_network
from bedres.paper.stitching import Inputs, Layout, stitch
from bedres.region.picks import LocatedPicks

# A map that is kriged from some picks misses others in its gaps by about this share of the spread
# of their thickness: from 0.43 to 0.91 on eight of the regions of docs/accuracy.md.
_MISS_IN_GAPS = 0.6
_LEAST_MISS = 0.1  # of the thickness


@dataclass(frozen=True)
class PaperFit:
    """The network's output r stands for a correction of `mu` + `sigma` r metres.

    The method learns from all its picks, so it has no error that was validated.
    """

    mu: float
    sigma: float

    @property
    def validated(self) -> Validated:
        return Validated(cells=0, prior=None, network=0.0, conditioned=0.0)

    @property
    def expected(self) -> None:
        return None


def networks(model: Model[PaperFit]) -> nn.Module:
    """Return a network that can take the model's weights."""
    return build_network(len(model.features.names), model.settings.model)


class Correction(NamedTuple):
    """The metres that the network adds to the prior's thickness. NaN off the ice."""

    change: np.ndarray


class PaperMap(ModelMap[PaperFit, Correction]):
    """h = max(h_prior + mu + sigma r, 0).

    If `predict.condition` is set, what that leaves at the picks is kriged into the map.
    """

    layers = Correction
    kriging_halo = 0

    def _trend(self, block: Window) -> Correction:
        model, region = self.model, self.region
        layout, ice = Layout.like_training(model.settings), region.read("mask", block) > 0
        transforms = TRANSFORMS if model.settings.predict.tta else range(1)
        tiles = {which: layout.cores(region.grid, block, ice, which) for which in transforms}
        span = layout.span([tile for own in tiles.values() for tile in own])
        inputs = Inputs(model.features.read(region, span), span, model.features.vectors)
        device = next(self.network.parameters()).device

        def forward(stack: Tensor) -> Tensor:
            core = slice(layout.border, layout.border + layout.core)
            return self.network(stack)[..., core, core]

        maps = [stitch(forward, inputs, layout, tiles[one], block, device, [one]) for one in tiles]
        (output,) = np.mean(maps, axis=0)
        change = model.calibration.mu + model.calibration.sigma * output
        return Correction(np.where(ice, np.maximum(change, -base_thickness(region, block)), np.nan))

    def _take_picks(self, cells: LocatedPicks, trends: Correction) -> None:
        left = cells.residual - trends.change
        self.cells, self._left = cells[np.isfinite(left)], left[np.isfinite(left)]
        if len(self.cells):
            self._honoured = KDTree(self.cells.points)
            self._variogram = Variogram.fit(self.cells.points, self._left)
        sounded = LocatedPicks.locate(self.region, self.model.usable(self.region)).per_cell()
        self._sounded = KDTree(sounded.points) if len(sounded) else None
        self._misfit = PriorMisfit.of(sounded, soundings=len(sounded))
        variation = sounded.thickness.std() / self._misfit.mean if len(sounded) else np.inf
        self._miss = float(np.clip(_MISS_IN_GAPS * variation, _LEAST_MISS, BLIND_SHARE))

    def _krige(self, targets: np.ndarray) -> dict[str, np.ndarray]:
        neighbours = self.model.settings.predict.neighbours
        estimate, variance = self._variogram.krige(self._honoured, self._left, targets, neighbours)
        return {"estimate": estimate, "free": variance / max(self._variogram.sill, 1e-12)}

    def _condition(self, block: Window) -> Kriged:
        """Return the change of thickness, with its one-sigma error in metres:

            errbed^2 = p^2 + change^2

        p is the error of the prior. Nothing has tested the change, so all of it may be wrong. How
        well the network fits its training picks plays no part, since it can learn them by heart.
        """
        change = self.trends.read(block).change
        ice = np.isfinite(change)
        change, free = change[ice], np.ones(np.count_nonzero(ice))
        if len(self.cells):
            kriged = krige_block(self._krige, self.cells, self.region.grid, block, ice)
            change, free = change + kriged["estimate"], kriged["free"]
        errbed = np.hypot(self._prior_error(block, ice), change)
        return Kriged(*(spread(layer, ice) for layer in (change, errbed, free * errbed**2)))

    def _prior_error(self, block: Window, ice: np.ndarray) -> np.ndarray:
        """Return p, from the error that the prior states and from how it fits the picks.

        It may have been made from those picks. So if it states no error, p grows to what such a map
        misses in its gaps, as the confidence exp(-d / decay) falls with the distance d from them.
        """
        region, confidence = self.region, np.zeros(np.count_nonzero(ice))
        if self._sounded is not None:
            distance = self._sounded.query(np.argwhere(ice) + np.array(block[:2], float), 1)[0]
            confidence = np.exp(-distance[:, 0] / self.model.settings.radar.confidence_decay)
        stated = np.full(len(confidence), np.nan)
        if "prior_error" in region.fields:
            stated = region.read("prior_error", block)[ice]
        # Where the prior has next to no ice, there may yet be as much as it misses at the picks.
        thickness = np.maximum(base_thickness(region, block)[ice], self._misfit.rmse)
        unseen = (1 - confidence) * self._miss / BLIND_SHARE
        return self._misfit.error(thickness, stated, unseen, region.prior_error_is_calibrated)

    def prior_rmse(self) -> float:
        return self._misfit.rmse

    def report(self) -> None:
        """The passes of this method show nothing to warn of."""
