"""Draws the members of an ensemble from the map's own `error_model`.

A member's error e has three parts, whose variances add up to the square of `errbed`:

- the error of kriging, as far as it makes the bed as rough as the radar nearby;
- a wide error, half of it the same all over the region, which is the share that is not tested;
- a smooth error about as wide as a gap, which takes the rest.

The thickness is lognormal, so that it is never zero and has the map's mean h and spread sigma:

    h exp(t e / sigma - t^2 / 2),      t^2 = log(1 + sigma^2 / h^2)
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import ceil
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bedres.grids.grid import Window
from bedres.grids.tiling import map_origin
from bedres.kernels.filters import blur
from bedres.mapping.bed import base_thickness
from bedres.mapping.passes import at_picks, conserves_mass
from bedres.methods.gaps.error_model import GAP
from bedres.methods.gaps.lengths import PROVINCE, SQUARE, survey_weight
from bedres.methods.gaps.predict import GapMap
from bedres.methods.gaps.trend_models import SURFACE
from bedres.runtime.block_cache import BlockCache
from bedres.runtime.ranks import Ranks
from bedres.simulation import balance
from bedres.simulation.fields import (
    MOST_STRETCH,
    Conditioned,
    Places,
    RandomField,
    Survey,
    frames_of,
    member_keys,
)
from bedres.simulation.roughness import roughness_factor
from bedres.simulation.store import MemberSource

# The direction of flow is averaged over so many lengths. A longer short structure than this would
# use up `errbed` before it made a rough district rough enough.
_GRAIN = 3.0  # lengths
# Where nothing has tested the error: the share of a first guess's variance that is the level of
# a whole glacier, on real ones.
_WIDE_SHARE = 0.4


class Shared(NamedTuple):
    """The working map's `thickness`, `sigma` and how far it is `tested`; the metres in one unit of
    the surface model's residual; and the grain of the flow, as `frames_of` takes it. All are NaN
    off the ice.
    """

    thickness: np.ndarray
    sigma: np.ndarray
    tested: np.ndarray
    scale: np.ndarray
    grain_cos: np.ndarray
    grain_sin: np.ndarray


def member_source(gap_map: GapMap, folder: Path, ranks: Ranks) -> MemberSource:
    return partial(BlockMembers, Ensemble(gap_map, folder, ranks))


class Ensemble:
    """What all members share.

    Errors are taken to be correlated as the surface model's are: a prior that has seen the picks
    leaves nothing at them that tells of the gaps.
    """

    def __init__(self, gap_map: GapMap, folder: Path, ranks: Ranks) -> None:
        self.gap_map, self.working, self.models = gap_map, gap_map.working, gap_map.working.models
        kriging, grid, length = self.working.kriging, self.models.grid, self.models.length
        self.shared = BlockCache(folder, "shared", Shared, self.working.trends.blocks)
        self.shared.fill(self._share, ranks, "Roughness")

        picked = at_picks(self.shared, kriging.cells, ranks.each)
        residuals = kriging.residuals[SURFACE]
        stretch = float(np.clip(residuals.covariance.stretch, 1 / MOST_STRETCH, MOST_STRETCH))
        short, long = residuals.covariance.lengths
        lengths = min(short, _GRAIN * length), long
        self.origin, self.stretch = map_origin(grid), stretch
        self.survey = Survey(
            covariance=replace(residuals.covariance, lengths=lengths, stretch=stretch),
            places=self.places(kriging.points, picked),
            noise=residuals.noise,
            tree=kriging.tree,
            origin=self.origin,
            neighbours=kriging.neighbours,
        )
        assumed = self.models.calibration.trend_models[SURFACE].error.factor.usual
        self.roughness = roughness_factor(
            grid, self.survey, residuals.values, picked.scale, assumed
        )
        self.smooth = RandomField.of(length * np.array([GAP, SQUARE]), np.full(2, 0.5), stretch)
        radii = length * PROVINCE * np.array([0.7, 2.5, 1e5])
        self.wide = RandomField.of(radii, np.array([0.3, 0.2, 0.5]))

    def places(self, points: np.ndarray, shared: Shared) -> Places:
        grain = np.column_stack([shared.grain_cos, shared.grain_sin]).astype(float)
        return Places(points + self.origin, frames_of(grain, self.stretch))

    def _share(self, block: Window) -> Shared:
        working, transform, sigma = self.working, self.models.transform, _GRAIN * self.models.length
        wide = block.grow(ceil(3 * sigma))
        trends, inner = working.trends.read(wide), block.within(wide)
        south, east = trends.south, trends.east
        doubled = [south * south - east * east, 2 * south * east, np.isfinite(south)]
        cos, sin, weight = blur(doubled, sigma, ceil(3 * sigma))[:, *inner]
        weight[np.isnan(south[inner])] = np.nan
        change, error = working.on_ice.estimate(block)
        assert error is not None
        thickness = np.maximum(base_thickness(working.region, block) + change, 0)
        mean = trends.mean[inner]
        metres = transform.metres_per_unit(transform.root(thickness, mean), mean)
        return Shared(
            thickness=thickness,
            sigma=error,
            tested=working.kriged.read(block).tested,
            scale=trends.surface_scale[inner] * metres,
            grain_cos=cos / weight,
            grain_sin=sin / weight,
        )


class BlockMembers:
    """Members over a `block` of the user's grid. Their errors are drawn on the working grid."""

    def __init__(self, ensemble: Ensemble, block: Window) -> None:
        self.ensemble, self.block, gap_map = ensemble, block, ensemble.gap_map
        view, settings, models = gap_map.view, gap_map.model.settings, ensemble.models
        conserves, source = conserves_mass(view, settings), view.covering(block)
        window = source.grow(balance.HALO if conserves else 0).clip(view.grid.window)
        shared, self.inner = ensemble.shared.read(window), source.within(window)
        self.ice, self.sigma = np.isfinite(shared.thickness), shared.sigma
        on_ice = Shared(*(layer[self.ice] for layer in shared))
        self.places = ensemble.places(np.argwhere(self.ice) + np.array(window[:2], float), on_ice)
        self.kriging = Conditioned(ensemble.survey, self.places)

        # The mean of the errors in n squares is itself uncertain by 1 / n of their variance.
        reach = models.calibration.reach
        wide = survey_weight(reach.soundings) / reach.squares + _WIDE_SHARE * (1 - on_ice.tested)
        wide = np.minimum(wide, 0.6) * -np.expm1(-self.kriging.distance / (_GRAIN * models.length))
        variance, factor = self.kriging.variance, ensemble.roughness.over(view.grid, window)
        rough = factor[self.ice] * variance * np.square(on_ice.scale / on_ice.sigma)
        rough = np.minimum(rough, 1 - wide)
        shares = [rough / variance, np.maximum(1 - wide - rough, 0), wide]
        self.sizes = (on_ice.sigma * np.sqrt(shares)).astype(np.float32)[..., None]
        self.balance = None
        if conserves:
            self.balance = balance.Balance(
                view,
                window,
                shared.thickness,
                shared.sigma,
                settings.loss.velocity_factor,
                self._errors(0, balance.PILOTS),
            )
        change, sigma = gap_map.estimate(block)
        assert sigma is not None
        self.thickness = (base_thickness(gap_map.region, block) + change).astype(np.float32)
        self.thickness[gap_map.region.read("mask", block) == 0] = np.nan
        # Beyond this, a few members would hold all of the ice.
        relative = np.minimum(sigma / np.maximum(self.thickness, 1e-3), 1.5)
        self.log_spread = np.sqrt(np.log1p(np.square(relative)))

    def _errors(self, seed: int, members: Sequence[int]) -> np.ndarray:
        ensemble, unstretched = self.ensemble, Places.unstretched(self.places.points)
        error = self.sizes[0] * self.kriging.draw(member_keys(seed, 0, members))
        error += self.sizes[1] * ensemble.smooth.at(self.places, member_keys(seed, 1, members))
        error += self.sizes[2] * ensemble.wide.at(unstretched, member_keys(seed, 2, members))
        grids = np.zeros((len(members), *self.ice.shape), np.float32)
        grids[:, self.ice] = error.T
        return grids

    def draw(self, seed: int, members: Sequence[int]) -> np.ndarray:
        """Return the (member, row, col) thickness, which is NaN off the ice."""
        drawn, t = np.empty((len(members), *self.block.shape), np.float32), self.log_spread
        for member, error in zip(drawn, self._errors(seed, members), strict=True):
            balanced = error if self.balance is None else self.balance.apply(error)
            normal = self.ensemble.gap_map.view.refine(
                (balanced / self.sigma)[self.inner], self.block
            )
            member[:] = self.thickness * np.exp(t * normal - t * t / 2)
        return drawn
