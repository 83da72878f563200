"""The bed that a trained network gives, and its error."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import nn

from bedres.constants import BLIND_SHARE
from bedres.geostats.gridding import Krige, krige_block
from bedres.geostats.variogram import Variogram
from bedres.grids.grid import Window, spread
from bedres.kernels.kdtree import KDTree
from bedres.learning.augmentation import TRANSFORMS
from bedres.learning.calibration import Validated
from bedres.learning.checkpoint import with_weights
from bedres.mapping.bed import Estimate, base_thickness, with_error_off_ice
from bedres.mapping.continuity import Continuity, Finished, conserved
from bedres.mapping.executor import Executor, blocks_to_map
from bedres.mapping.mass_conservation import MassScheme
from bedres.mapping.prior_error import PriorMisfit
from bedres.model.record import Model, Weights
from bedres.paper.networks import build_network
from bedres.paper.settings import PaperSettings
from bedres.paper.stitching import Inputs, Layout, stitch
from bedres.region.picks import LocatedPicks
from bedres.region.region import Region
from bedres.runtime.block_cache import BlockCache
from bedres.runtime.console import warn
from bedres.runtime.ranks import Ranks

# A map that is kriged from some picks misses others in its gaps by about this share of the spread
# of their thickness: from 0.43 to 0.91 on eight of the regions of docs/accuracy.md.
_MISS_IN_GAPS = 0.6
_LEAST_MISS = 0.1  # of the thickness
_HELD = 2.0  # cells around a pick


@dataclass(frozen=True)
class PaperFit:
    """The network's output r stands for a correction of `mu` + `sigma` r metres.

    The method learns from all its picks. So only an upgraded model has errors that were
    `validated`, and a `variogram` of them.
    """

    mu: float
    sigma: float
    validated: Validated = field(default_factory=lambda: Validated(0, None, 0.0, 0.0))
    variogram: Variogram | None = None

    @property
    def expected(self) -> None:
        return None


PaperModel = Model[PaperSettings, PaperFit]


def networks(model: PaperModel, weights: Weights, ranks: Ranks) -> nn.Module:
    build = partial(build_network, len(model.features.names), model.settings.model)
    return with_weights(build, weights, ranks.device)


@dataclass(frozen=True)
class PaperMap:
    """The `finished` map of a region, whose prior misses the picks by `prior_rmse` metres."""

    region: Region
    finished: BlockCache[Finished]
    prior_rmse: float

    def estimate(self, window: Window) -> Estimate:
        thickness, sigma = self.finished.read(window)
        sigma = with_error_off_ice(sigma, self.region, window, self.prior_rmse)
        return Estimate(thickness - base_thickness(self.region, window), sigma)

    def report(self) -> None:
        if count := len(self.region.at_least):
            warn(
                "The paper's method has no use for the region's %d least thicknesses, so this bed "
                "may be thinner. The default preset keeps to them.",
                count,
            )


def bed_map(
    model: PaperModel,
    network: nn.Module,
    region: Region,
    executor: Executor,
    within: Sequence[Window] | None = None,
) -> PaperMap:
    """Map a region, or only what lies `within` some windows.

    The paper has only the first stage. If `predict.condition` is set, the second kriges what the
    network leaves at the picks. If `predict.balance` is, the third conserves mass.
    """
    cells = model.conditioning_cells(region, executor.each)
    continuity = Continuity(region, model.settings, MassScheme(robust=True))
    blocks = partial(blocks_to_map, region, model.settings.predict.block, within)

    stage = partial(correction, model, network, region)
    learned = executor.run("network", Correction, stage, blocks(continuity.halo, cells))
    radar = take_picks(model, region, cells, executor.at_picks(learned, cells))
    kriged = executor.run(
        "kriging", Kriged, partial(with_error, radar, learned), blocks(continuity.halo)
    )
    finished = executor.run(
        "continuity", Finished, partial(conserved, continuity, kriged), blocks()
    )
    return PaperMap(region, finished, radar.misfit.rmse)


class Correction(NamedTuple):
    """The metres that the network adds to the prior's thickness. NaN off the ice."""

    change: np.ndarray


def correction(model: PaperModel, network: nn.Module, region: Region, block: Window) -> Correction:
    """Return max(mu + sigma r, -h_prior), with r the network's mean output over its tiles."""
    layout, ice = Layout.of(network, model.settings), region.read("mask", block) > 0
    transforms = TRANSFORMS if model.settings.predict.tta else range(1)
    tiles = {which: layout.cores(region.grid, block, ice, which) for which in transforms}
    span = layout.span([tile for own in tiles.values() for tile in own])
    inputs = Inputs(model.features.read(region, span), span, model.features.vectors)
    maps = [stitch(network, inputs, layout, tiles[one], block, [one]) for one in tiles]
    (output,) = np.mean(maps, axis=0)
    change = model.calibration.mu + model.calibration.sigma * output
    return Correction(np.where(ice, np.maximum(change, -base_thickness(region, block)), np.nan))


@dataclass(frozen=True)
class Radar:
    """What a region's picks say of a map.

    The map is to honour some `cells` of them, which `krige` does but for a `nugget`. All those
    `sounded` show the prior's `misfit`, and the share of the thickness that it may `miss` in gaps.
    """

    region: Region
    settings: PaperSettings
    cells: LocatedPicks
    krige: Krige | None
    nugget: float
    sounded: KDTree | None
    misfit: PriorMisfit
    miss: float


def take_picks(
    model: PaperModel, region: Region, cells: LocatedPicks, learned: Correction
) -> Radar:
    """Take the `cells` to honour, at which the network has `learned` this."""
    left = cells.residual - learned.change
    cells, left = cells[np.isfinite(left)], left[np.isfinite(left)]
    krige, nugget = None, 0.0
    if len(cells):
        variogram = model.calibration.variogram or Variogram.fit(cells.points, left)
        neighbours, nugget = model.settings.predict.neighbours, variogram.nugget
        krige = partial(_krige, variogram, KDTree(cells.points), left, neighbours)
    sounded = LocatedPicks.locate(region, model.usable(region)).per_cell()
    tree = KDTree(sounded.points) if len(sounded) else None
    misfit = PriorMisfit.of(sounded, soundings=len(sounded))
    variation = sounded.thickness.std() / misfit.mean if len(sounded) else np.inf
    miss = float(np.clip(_MISS_IN_GAPS * variation, _LEAST_MISS, BLIND_SHARE))
    return Radar(region, model.settings, cells, krige, nugget, tree, misfit, miss)


def _krige(
    variogram: Variogram, tree: KDTree, left: np.ndarray, neighbours: int, targets: np.ndarray
) -> dict[str, np.ndarray]:
    estimate, variance = variogram.krige(tree, left, targets, neighbours)
    return {"estimate": estimate, "free": variance / max(variogram.sill, 1e-12)}


class Kriged(NamedTuple):
    """The thickness, its one-sigma error, and the part of that variance that radar leaves free."""

    thickness: np.ndarray
    sigma: np.ndarray
    free_variance: np.ndarray


def with_error(radar: Radar, learned: BlockCache[Correction], block: Window) -> Kriged:
    """Return the thickness, with its one-sigma error in metres:

        errbed^2 = p^2 + change^2

    p is the error of the prior. Nothing has tested the change, so all of it may be wrong. How
    well the network fits its training picks plays no part, since it can learn them by heart.

    Kriging takes errbed^2 down to the variogram's nugget at the picks that it honours. A prior that
    was made from them flatters that variogram, so this holds over no more than about 2 cells.
    """
    change = learned.read(block).change
    ice = np.isfinite(change)
    change, distance = change[ice], np.full(np.count_nonzero(ice), np.inf)
    if radar.sounded is not None:
        distance = radar.sounded.query(np.argwhere(ice) + np.array(block[:2], float), 1)[0][:, 0]
    free, nugget = np.ones_like(distance), 0.0
    if radar.krige:
        kriged = krige_block(radar.krige, radar.cells, radar.region.grid, block, ice)
        change, nugget = change + kriged["estimate"], radar.nugget
        free = np.maximum(kriged["free"], -np.expm1(-distance / _HELD))
    free_variance = free * (_prior_error(radar, block, ice, distance) ** 2 + change**2)
    errbed = np.sqrt(free_variance + (1 - free) * nugget)
    thickness = base_thickness(radar.region, block)[ice] + change
    return Kriged(*(spread(layer, ice) for layer in (thickness, errbed, free_variance)))


def _prior_error(radar: Radar, block: Window, ice: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Return p, from the error that the prior states and from how it fits the picks.

    It may have been made from those picks. So if it states no error, p grows to what such a map
    misses in its gaps, as the error of kriging does: by sqrt(1 - c^2), where the confidence
    c = exp(-d / decay) falls with the distance d from the picks.
    """
    region, confidence = radar.region, np.exp(-distance / radar.settings.radar.confidence_decay)
    stated = np.full(len(confidence), np.nan)
    if "prior_error" in region.fields:
        stated = region.read("prior_error", block)[ice]
    # Where the prior has next to no ice, there may yet be as much as it misses at the picks.
    thickness = np.maximum(base_thickness(region, block)[ice], radar.misfit.rmse)
    unseen = np.sqrt(1 - confidence**2) * radar.miss / BLIND_SHARE
    return radar.misfit.error(thickness, stated, unseen, region.prior_error_is_calibrated)
