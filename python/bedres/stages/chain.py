"""The stages of the default method's map, in their order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import ceil
from typing import Any

import numpy as np
import scipy

from bedres.constants import LATTICE
from bedres.grids.grid import Window
from bedres.grids.physics import MASS_SIGMA
from bedres.mapping.bed import Estimate, base_thickness
from bedres.mapping.continuity import Continuity, Finished, conserved
from bedres.mapping.executor import Executor, blocks_to_map
from bedres.mapping.mass_conservation import MassScheme
from bedres.region.picks import LocatedPicks
from bedres.region.region import NO_PICKS, Picks, Region
from bedres.runtime.block_cache import BlockCache
from bedres.runtime.memory import release_memory
from bedres.stages.calibration import DefaultModel, WholeSurvey
from bedres.stages.conditioning.picks import Conditioning, take_picks
from bedres.stages.conditioning.stage import Conditioned, conditioned, weighing_halo
from bedres.stages.doubts import warn_of_doubts
from bedres.stages.edges import EDGES_REACH, Edges
from bedres.stages.learned import Learned, Networks, adapted
from bedres.stages.least_thickness import bounded, deepest, take_bounds
from bedres.stages.lengths import BLOCK
from bedres.stages.refinement import WorkingMap, refined
from bedres.stages.trend.stage import Trend, trend
from bedres.stages.working_grid import WorkingRegion, working_grid

_MASS_SMOOTHING = 3.5  # lengths over which continuity is asked for
_WIDEST_TREND = 768  # cells a side of a block, which holds over a hundred features at once


@dataclass(frozen=True)
class DefaultMap:
    """The `working` map, which is refined as it is read."""

    working: WorkingMap
    is_training_region: bool = True

    def estimate(self, window: Window) -> Estimate:
        thickness, sigma, _ = refined(self.working, window)
        region = self.working.conditioning.learned.region.source
        return Estimate(thickness - base_thickness(region, window), sigma)

    def report(self) -> None:
        warn_of_doubts(self.working, is_training_region=self.is_training_region)


def bed_map(
    model: DefaultModel,
    network: Networks,
    region: Region,
    executor: Executor,
    within: Sequence[Window] | None = None,
) -> DefaultMap:
    """Map a region, or only what lies `within` some windows of its grid."""
    working = working_grid(region, model.usable(region), model.features, executor.each)
    cells = model.conditioning_cells(working, executor.each)
    learned = adapted(model, network, working, cells)
    at_least = model.least_thicknesses(region)
    wanted = within and [*map(working.covering, within), *_around(working, at_least)]
    stage = partial(trend, learned)
    if wanted:
        stage = partial(_trend_where_needed, learned, trend_blocks(learned, wanted), cells)
    found = executor.run("trend", Trend, stage, trend_blocks(learned, wanted, cells))
    conditioning = take_picks(learned, cells, executor.at_picks(found, cells))
    if model.settings.predict.condition and model.was_trained_around(region):
        conditioning = _as_in_the_whole(conditioning, model.calibration.whole_survey)
    release_memory()
    mapped = after_the_trend(conditioning, found, executor, wanted, at_least)
    return DefaultMap(mapped, region.fingerprint == model.region)


def _as_in_the_whole(own: Conditioning, survey: WholeSurvey | None) -> Conditioning:
    """Give a cut-out what the picks that it lacks have shown."""
    if survey is None or len(own.learned.region.given) >= survey.picks:
        return own
    numbers: dict[str, Any] = survey.sounded
    return replace(own, sounded=replace(own.sounded, **numbers), misfit=survey.misfit or own.misfit)


def _trend_where_needed(
    learned: Learned, windows: list[Window], cells: LocatedPicks, block: Window
) -> Trend:
    """Return the trend in the `windows`, and beside the picks, which all bear on any part."""
    wide = block.grow(1)
    needed = scipy.ndimage.maximum_filter(cells.picked(wide), 3)[block.within(wide)]
    for part in (window.clip(block) for window in windows):
        if not part.empty:
            needed[part.within(block)] = True
    return trend(learned, block, needed)


def _around(working: WorkingRegion, at_least: Picks) -> list[Window]:
    """Return windows that hold the least thicknesses, since any part of a map depends on them."""
    cells = LocatedPicks.placed(working.grid, at_least)
    groups = map(cells.inside, working.grid.window.blocks(BLOCK))
    return [cells.around(here).grow(1) for here in groups if len(here)]


def after_the_trend(
    conditioning: Conditioning,
    found: BlockCache[Trend],
    executor: Executor,
    wanted: Sequence[Window] | None,
    at_least: Picks = NO_PICKS,
) -> WorkingMap:
    """Run the stages that follow the trend that was `found`. Validation joins here."""
    learned, continuity = conditioning.learned, _continuity(conditioning.learned)
    blocks = partial(blocks_to_map, learned.region, learned.settings.predict.block, wanted)
    kriged = executor.run(
        "conditioning",
        Conditioned,
        partial(conditioned, conditioning, found),
        blocks(continuity.halo),
    )
    working = learned.region
    if len(at_least):
        cells = deepest(working.grid, working.under_smooth_surface(at_least))
        bounds = take_bounds(conditioning, cells, executor.at_picks(kriged, cells))
        stage = partial(bounded, bounds, kriged)
        kriged = executor.run("bounds", Conditioned, stage, blocks(continuity.halo))
    finished = executor.run(
        "continuity", Finished, partial(conserved, continuity, kriged), blocks()
    )
    least = deepest(working.source.grid, at_least)
    edges = Edges(working.source, _honoured(conditioning, wanted), executor.each)
    return WorkingMap(conditioning, found, kriged, continuity, finished, least, edges)


def _honoured(conditioning: Conditioning, wanted: Sequence[Window] | None) -> Picks:
    """Return the picks, as they were given, of the cells that the map honours: no outliers.

    Those too far from the `wanted` windows to hold off a limit of `Edges` are left out.
    """
    working, cells = conditioning.learned.region, conditioning.picks.cells
    kept = np.full(len(cells), wanted is None)
    for window in wanted or ():
        kept[cells.inside(window.grow(ceil(EDGES_REACH / working.grid.spacing) + 2))] = True
    kept[np.searchsorted(cells.cell, conditioning.picks.outliers.cells.cell)] = False
    return working.given[working.given_in(cells.cell[kept])]


def trend_blocks(
    learned: Learned, wanted: Sequence[Window] | None, cells: LocatedPicks | None = None
) -> list[Window]:
    """Return where the later stages need the trend, for the `wanted` windows and some picks."""
    halo = _continuity(learned).halo + weighing_halo(learned) + 3 * LATTICE
    size = min(learned.settings.predict.block, _WIDEST_TREND)
    return blocks_to_map(learned.region, size, wanted, halo, cells)


def _continuity(learned: Learned) -> Continuity:
    """A model of format version 2 has no unit of length, and asks for it over 5 cells."""
    sigma = (
        max(_MASS_SMOOTHING * learned.cells_a_length, 2.0)
        if learned.features.length
        else MASS_SIGMA
    )
    return Continuity(learned.region, learned.settings, MassScheme(robust=True, sigma=sigma))
