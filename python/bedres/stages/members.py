"""The stage of members: it draws the beds of an ensemble from the map's own error model.

A member's error e has three parts, whose variances add up to the square of `errbed`:

- the error of kriging, as far as it makes the bed as rough as the radar nearby;
- a wide error, half of it the same all over the region, which is the share that is not tested;
- a smooth error about as wide as a gap, which takes the rest.

With next to no radar, the relief of the `land` around takes the place of the first.

`Bounded` then gives the thickness the map's mean and spread. It stays above 0, or above any least
thickness. Where the map rests on its bed, a member that would float is thinned until it does too.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import ceil
from typing import NamedTuple

import numpy as np
import scipy

from bedres.geostats.smooth_field import SmoothField
from bedres.grids.grid import Window
from bedres.grids.tiling import map_origin
from bedres.kernels.filters import blur, smooth
from bedres.learning.training_picks import FEWEST_CELLS
from bedres.mapping.bed import thickest_grounded
from bedres.mapping.executor import Executor
from bedres.runtime.block_cache import BlockCache
from bedres.simulation import balance
from bedres.simulation.bounded import WIDEST, Bounded
from bedres.simulation.fields import (
    MOST_STRETCH,
    ConditionedField,
    Places,
    RandomField,
    Survey,
    frames_of,
    member_keys,
)
from bedres.simulation.land import LandRelief
from bedres.simulation.roughness import roughness_factor
from bedres.simulation.store import MemberSource
from bedres.stages.chain import DefaultMap
from bedres.stages.conditioning.error_model import GAP
from bedres.stages.edges import GROUNDED_BY
from bedres.stages.least_thickness import floor
from bedres.stages.lengths import PROVINCE, SQUARE, survey_weight
from bedres.stages.refinement import WorkingMap, refined
from bedres.stages.trend.trend_model import SURFACE

# The direction of flow is averaged over so many lengths. A longer short structure than this would
# use up `errbed` before it made a rough district rough enough.
_GRAIN = 3.0  # lengths
# Where nothing has tested the error: the share of a first guess's variance that is the level of
# a whole glacier, on real ones.
_WIDE_SHARE = 0.4
_THINNEST = 0.02  # of the map's thickness, that any member keeps
_FADE = 3  # cells of the user's grid


class Shared(NamedTuple):
    """The working map's `thickness`, `sigma` and how far it is `tested`; the `amplitude` of the
    surface model's residuals in metres; and the grain of the flow, as `frames_of` takes it. All are
    NaN off the ice.
    """

    thickness: np.ndarray
    sigma: np.ndarray
    tested: np.ndarray
    amplitude: np.ndarray
    grain_cos: np.ndarray
    grain_sin: np.ndarray


@dataclass(frozen=True)
class Ensemble:
    """What all members share: the map, the `shared` layers, and the sizes of their random fields.

    The `survey` conditions the rough field, whose variance `roughness` multiplies. `smooth` and
    `wide` are the other two. There is `land` if it gives the relief.
    """

    bed_map: DefaultMap
    shared: BlockCache[Shared]
    survey: Survey
    roughness: SmoothField
    smooth: RandomField
    wide: RandomField
    land: LandRelief | None


def member_source(bed_map: DefaultMap, executor: Executor) -> MemberSource:
    """Return what draws members over any block of the user's grid.

    Errors are taken to be correlated as the surface model's are: a prior that has seen the picks
    leaves nothing at them that tells of the gaps.
    """
    mapped = bed_map.working
    learned, picks = mapped.conditioning.learned, mapped.conditioning.picks
    grid, cells_a_length = learned.region.grid, learned.cells_a_length
    shared = executor.run("roughness", Shared, partial(_shared, mapped), mapped.trend.blocks)
    picked, residuals = executor.at_picks(shared, picks.cells), picks.residuals[SURFACE]
    stretch = float(np.clip(residuals.covariance.stretch, 1 / MOST_STRETCH, MOST_STRETCH))
    short, long = residuals.covariance.ranges
    ranges = min(short, _GRAIN * cells_a_length), long
    survey = Survey(
        covariance=replace(residuals.covariance, ranges=ranges, stretch=stretch),
        places=_places(picks.cells.points + map_origin(grid), picked, stretch),
        noise=residuals.noise,
        tree=picks.tree,
        origin=map_origin(grid),
        neighbours=learned.settings.predict.neighbours,
    )
    assumed = learned.calibration.trend_models[SURFACE].error.factor.usual
    radii = cells_a_length * PROVINCE * np.array([0.7, 2.5, 1e5])
    ensemble = Ensemble(
        bed_map=bed_map,
        shared=shared,
        survey=survey,
        roughness=roughness_factor(grid, survey, residuals.values, picked.amplitude, assumed),
        smooth=RandomField.of(cells_a_length * np.array([GAP, SQUARE]), np.full(2, 0.5), stretch),
        wide=RandomField.of(radii, np.array([0.3, 0.2, 0.5])),
        land=None,
    )
    if len(picks.cells) < FEWEST_CELLS:
        land = LandRelief.of(learned.region.source, learned.region.merged, executor.each)
        smoothest = RandomField.of(np.array([2 * GAP * cells_a_length]), np.ones(1))
        ensemble = replace(ensemble, smooth=smoothest, land=land)
    return partial(BlockMembers, ensemble)


def _places(points: np.ndarray, shared: Shared, stretch: float) -> Places:
    grain = np.column_stack([shared.grain_cos, shared.grain_sin]).astype(float)
    return Places(points, frames_of(grain, stretch))


def _shared(mapped: WorkingMap, block: Window) -> Shared:
    learned = mapped.conditioning.learned
    transform, sigma = learned.transform, _GRAIN * learned.cells_a_length
    wide = block.grow(ceil(3 * sigma))
    trend, inner = mapped.trend.read(wide), block.within(wide)
    south, east = trend.south, trend.east
    doubled = [south * south - east * east, 2 * south * east, np.isfinite(south)]
    cos, sin, weight = blur(doubled, sigma, ceil(3 * sigma))[:, *inner]
    weight[np.isnan(south[inner])] = np.nan
    (thickness, error), mean = mapped.finished.read(block), trend.mean[inner]
    metres = transform.metres_per_unit(transform.root(thickness, mean), mean)
    return Shared(
        thickness=thickness,
        sigma=error,
        tested=mapped.conditioned.read(block).tested,
        amplitude=trend.surface_amplitude[inner] * metres,
        grain_cos=cos / weight,
        grain_sin=sin / weight,
    )


def _least(mapped: WorkingMap, block: Window) -> np.ndarray:
    """Return b. It holds in the cells beside a least thickness too, and then fades out."""
    wide = block.grow(2 * _FADE + 1).clip(mapped.conditioning.learned.region.source.grid.window)
    least = floor(mapped.least, wide)
    if least.any():
        least = smooth(scipy.ndimage.maximum_filter(least, 2 * _FADE + 3), _FADE / 2, _FADE)
    return least[block.within(wide)]


class BlockMembers:
    """Members over a `block` of the user's grid. Their errors are drawn on the working grid."""

    def __init__(self, ensemble: Ensemble, block: Window) -> None:
        self.ensemble, self.block, mapped = ensemble, block, ensemble.bed_map.working
        learned, survey = mapped.conditioning.learned, ensemble.survey
        self.view = view = learned.region
        conserves, source = mapped.continuity.applies, view.covering(block)
        window = source.grow(balance.HALO if conserves else 0).clip(view.grid.window)
        shared, self.inner = ensemble.shared.read(window), source.within(window)
        self.ice, self.sigma = np.isfinite(shared.thickness), shared.sigma
        on_ice = Shared(*(layer[self.ice] for layer in shared))
        points = np.argwhere(self.ice) + np.array(window[:2], float) + survey.origin
        self.places = _places(points, on_ice, survey.covariance.stretch)
        self.kriging = ConditionedField(survey, self.places)

        self.sizes = (on_ice.sigma * np.sqrt(self._shares(on_ice, window))).astype("f4")[..., None]
        self.balance = None
        if conserves:
            self.balance = balance.Balance(
                view,
                window,
                shared.thickness,
                shared.sigma,
                learned.settings.loss.velocity_factor,
                self._errors(0, balance.PILOTS),
            )
        self.thickness, _, sigma = refined(mapped, block)
        self.thickness[view.source.read("mask", block) == 0] = np.nan
        least = np.minimum(_least(mapped, block), self.thickness - sigma / WIDEST)
        self.least = np.maximum(least, _THINNEST * self.thickness)
        self.above_least = Bounded(self.thickness - self.least, sigma)
        thickest = thickest_grounded(view.source, view.source.read("surface", block))
        self.most = np.maximum(GROUNDED_BY * thickest, self.thickness)
        self.most[self.thickness > thickest] = np.inf
        if land := ensemble.land:
            laplacian = land.laplacian.over(view.source.grid, block)
            self.fine_share = land.shares(laplacian, sigma, 1 - _WIDE_SHARE)[0].astype(np.float32)

    def _shares(self, on_ice: Shared, window: Window) -> list[np.ndarray]:
        """Return the shares of the variance that the three fields have, each over its own."""
        ensemble, learned = self.ensemble, self.ensemble.bed_map.working.conditioning.learned
        if land := ensemble.land:
            fine_grid, places = self.view.source.grid, np.argwhere(self.ice) + window[:2]
            on_fine = np.column_stack(fine_grid.locate(*self.view.grid.coordinates(*places.T)))
            laplacian = land.laplacian.at(fine_grid, on_fine)
            fine, hills = land.shares(laplacian, on_ice.sigma, 1 - _WIDE_SHARE)
            rest = np.maximum(1 - _WIDE_SHARE - fine - hills, 0)
            return [share / (1 - fine) for share in (hills, rest, _WIDE_SHARE)]
        # The mean of the errors in n squares is itself uncertain by 1 / n of their variance.
        reach, away = learned.calibration.reach, self.kriging.distance / learned.cells_a_length
        wide = survey_weight(reach.soundings) / reach.squares + _WIDE_SHARE * (1 - on_ice.tested)
        wide = np.minimum(wide, 0.6) * -np.expm1(-away / _GRAIN)
        variance, factor = self.kriging.variance, ensemble.roughness.over(self.view.grid, window)
        rough = factor[self.ice] * variance * np.square(on_ice.amplitude / on_ice.sigma)
        rough = np.minimum(rough, 1 - wide)
        return [rough / variance, np.maximum(1 - wide - rough, 0), wide]

    def _errors(self, seed: int, members: Sequence[int]) -> np.ndarray:
        ensemble, unstretched = self.ensemble, Places.unstretched(self.places.points)
        error = self.sizes[1] * ensemble.smooth.at(self.places, member_keys(seed, 1, members))
        error += self.sizes[2] * ensemble.wide.at(unstretched, member_keys(seed, 2, members))
        if land := ensemble.land:
            error += self.sizes[0] * land.wide.at(unstretched, member_keys(seed, 3, members))
        else:
            error += self.sizes[0] * self.kriging.draw(member_keys(seed, 0, members))
        grids = np.zeros((len(members), *self.ice.shape), np.float32)
        grids[:, self.ice] = error.T
        return grids

    def draw(self, seed: int, members: Sequence[int]) -> np.ndarray:
        """Return the (member, row, col) thickness, which is NaN off the ice."""
        drawn = np.empty((len(members), *self.block.shape), np.float32)
        for normal, error in zip(drawn, self._errors(seed, members), strict=True):
            balanced = error if self.balance is None else self.balance.apply(error)
            normal[:] = self.view.refine((balanced / self.sigma)[self.inner], self.block)
        if land := self.ensemble.land:
            ice, origin = np.isfinite(self.thickness), map_origin(self.view.source.grid)
            places = Places.unstretched(
                np.argwhere(ice) + np.add(self.block[:2], origin, dtype=float)
            )
            fine, share = (
                land.fine.at(places, member_keys(seed, 0, members)).T,
                self.fine_share[ice],
            )
            drawn[:, ice] = np.sqrt(1 - share) * drawn[:, ice] + np.sqrt(share) * fine
        for member in drawn:
            member[:] = np.minimum(self.least + self.above_least.thickness(member), self.most)
        return drawn
