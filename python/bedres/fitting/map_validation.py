"""Validates the finished map, as `predict` would write it.

Each fold model maps the ice around its own fold without that fold's picks, through the same stages
and the same executor. Its bed is then scored on the user's grid, at the picks as they were given.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bedres.cnn.inference import Reading
from bedres.fitting.cross_validation import CrossValidation
from bedres.fitting.training_data import TrainingData, in_pieces
from bedres.geostats.kriging import ordinary_weights
from bedres.grids.grid import Window
from bedres.grids.physics import rms
from bedres.learning.calibration import DistanceBand, Validated
from bedres.learning.history import Rows
from bedres.learning.training_picks import FEWEST_CELLS
from bedres.mapping.bed import layers
from bedres.mapping.executor import Executor
from bedres.region.picks import LocatedPicks
from bedres.runtime.block_cache import BlockCache
from bedres.runtime.memory import release_memory
from bedres.runtime.workers import in_parallel
from bedres.stages.calibration import Calibration, WholeSurvey
from bedres.stages.chain import DefaultMap, after_the_trend, trend_blocks
from bedres.stages.conditioning.error_model import GAP
from bedres.stages.conditioning.picks import take_picks
from bedres.stages.learned import Learned
from bedres.stages.lengths import PROVINCE, SQUARE, ordinary_range
from bedres.stages.trend.stage import Trend, read_ice, trend_at, trend_of_reading

_PATCHES = 6  # of those that the CNN is validated on
_SCORED_AT_ONCE = 512  # cells a side of the user's grid


class Errors(NamedTuple):
    """At each validated cell of picks: the errors of the map, of the `surface` model, of that
    model's trend alone, of the prior and of ordinary kriging, and the cells to a pick in use.
    """

    bed: np.ndarray
    surface: np.ndarray
    trend: np.ndarray
    prior: np.ndarray
    kriging: np.ndarray
    distance: np.ndarray


class _Fold(NamedTuple):
    """The fold model of this `number`, which has `learned` without the cells of picks `held` out.

    Those hold the `given` picks, which lie in some `windows` of the user's grid.
    """

    number: int
    learned: Learned
    held: np.ndarray
    given: LocatedPicks
    windows: list[Window]

    @property
    def wanted(self) -> list[Window]:
        return [self.learned.region.covering(window.grow(1)) for window in self.windows]


def validated(
    cross: CrossValidation, learned: Learned, cnn: np.ndarray, scratch: Path
) -> Calibration:
    """Return the calibration with the map's errors.

    `learned` has the trend models of all folds, and `cnn` is the CNN's output at the picks.
    """
    picks, calibration = cross.picks, learned.calibration
    studied = np.concatenate([picks.cells.inside(patch) for patch in picks.studied[:_PATCHES]])
    studied = np.sort(studied[~picks.outlier[studied]])
    folds = [
        _fold(picks, learned, number, held)
        for number in range(picks.fold_models)
        if len(held := studied[picks.fold[studied] == number])
    ]
    blocks = trend_blocks(learned, [window for fold in folds for window in fold.wanted])
    trends = {
        fold.number: BlockCache(scratch, f"trend-{fold.number}", Trend, blocks) for fold in folds
    }

    def save_trends(block: Window) -> None:
        """The folds share the features, which cost most."""
        reading = read_ice(learned, block)
        for fold in folds:
            own = reading._replace(cnn=reading.cnn[[fold.number if learned.uses_cnn else 0]])
            trends[fold.number].save(block, trend_of_reading(fold.learned, own, block))

    def validate(fold: _Fold) -> np.ndarray:
        (folder := scratch / str(fold.number)).mkdir()
        return _errors(cross, fold, trends[fold.number], cnn, Executor(folder, ranks=None))

    in_parallel(save_trends, blocks, "Trends of the folds")
    release_memory()
    errors = Errors(*np.hstack(in_parallel(validate, folds, "Validating")))
    mapped = rms(errors.bed)
    found, with_prior = Validated(len(errors.bed), None, rms(errors.trend), mapped), None
    if calibration.prior is not None:
        safer = max(mapped, calibration.without_prior)
        found, with_prior = replace(found, prior=rms(errors.prior), conditioned=safer), mapped
    bands = _bands(picks, errors)
    return replace(calibration, validated=found, by_distance=bands, with_prior=with_prior)


def whole_survey(
    picks: TrainingData, learned: Learned, cnn: np.ndarray
) -> tuple[WholeSurvey, Rows]:
    """Return what all the picks say of the model's map, and its outliers and then its surprises."""
    trend = _trend_of_table(picks, learned, cnn, np.arange(len(picks.cells)))
    found = take_picks(learned, picks.cells, trend)
    sounded = {name: one for name, one in vars(found.sounded).items() if name != "without"}
    suspects = found.picks.outliers.rows(learned.region) + found.picks.surprises.rows(
        learned.region
    )
    misfit = found.misfit if np.isfinite(found.misfit.mean) else None
    known = {name: one for name, one in sounded.items() if np.isfinite(one)}
    return WholeSurvey(len(learned.region.given), known, misfit), suspects


def _fold(picks: TrainingData, learned: Learned, number: int, held: np.ndarray) -> _Fold:
    trend_models = {name: one.only(number) for name, one in learned.trend_models.items()}
    working, grid = learned.region, learned.region.source.grid
    given = LocatedPicks.placed(grid, working.given[working.given_in(picks.cells.cell[held])])
    groups = map(given.inside, grid.window.blocks(_SCORED_AT_ONCE))
    windows = [given.around(here) for here in groups if len(here)]
    return _Fold(number, replace(learned, trend_models=trend_models), held, given, windows)


def _trend_of_table(
    picks: TrainingData, learned: Learned, cnn: np.ndarray, which: np.ndarray
) -> Trend:
    def of_rows(rows: np.ndarray) -> Trend:
        reading, mean = Reading(picks.rows(rows), cnn[:, rows]), picks.mean[rows].astype(np.float32)
        return trend_at(learned, reading, picks.points[rows], mean)

    return in_pieces(of_rows, which)


def _errors(
    cross: CrossValidation,
    fold: _Fold,
    trend: BlockCache[Trend],
    cnn: np.ndarray,
    executor: Executor,
) -> np.ndarray:
    """Return the layers of `Errors` at a fold's held cells."""
    picks, learned, held = cross.picks, fold.learned, fold.held
    at_picks = np.array(executor.at_picks(trend, picks.cells))
    # On a large region, picks far from what is mapped take their trend from their own features.
    if len(beyond := np.flatnonzero(np.isnan(at_picks[0]))):
        at_picks[:, beyond] = _trend_of_table(picks, learned, cnn[[fold.number]], beyond)
    used, found = picks.fold != fold.number, Trend(*at_picks)
    conditioning = take_picks(learned, picks.cells[used], found.select(used))
    bed_map = DefaultMap(after_the_trend(conditioning, trend, executor, fold.wanted))

    seen, points, measured = conditioning.picks, picks.points[held], picks.cells.thickness[held]
    near = seen.tree.query(points, learned.settings.predict.neighbours)
    reach = ordinary_range(learned.cells_a_length)
    plain = ordinary_weights(seen.cells.points, points, near, reach)
    errors = Errors(
        bed=_bed_error(bed_map, fold, picks.cells.cell[held]),
        surface=cross.surface_error[held],
        trend=learned.transform.thickness(found.surface[held], found.mean[held]) - measured,
        prior=-picks.cells.residual[held],
        kriging=plain.apply(seen.cells.thickness) - measured,
        distance=near.distance,
    )
    return np.array(errors)[:, np.isfinite(errors.bed)]


def _bed_error(bed_map: DefaultMap, fold: _Fold, cells: np.ndarray) -> np.ndarray:
    """Return the mapped less the picked thickness, as a mean in each of these working `cells`."""
    region, given = fold.learned.region.source, fold.given
    error = np.empty(len(given))
    for window in fold.windows:
        wide, here = window.grow(1).clip(region.grid.window), given.inside(window)
        written = layers(bed_map, region, wide)
        thickness = given.sample(written["surface"] - written["bed"], wide, here)
        error[here] = thickness - given.thickness[here]
    own = fold.learned.region.grid.cell_at(*region.grid.coordinates(given.rows, given.cols))
    index = np.minimum(np.searchsorted(cells, own), len(cells) - 1)
    counted = cells[index] == own
    total, count = (np.bincount(index, part * counted, len(cells)) for part in (error, 1))
    return total / np.where(count > 0, count, np.nan)


def _bands(picks: TrainingData, errors: Errors) -> list[DistanceBand]:
    """Sum up the errors by their distance from radar."""
    spacing, has_prior, bands = picks.grid.spacing, picks.region.has_prior, []
    length = picks.cells_a_length * spacing
    inner = (float(f"{lengths * length:.1g}") for lengths in (GAP / 4, GAP, SQUARE, PROVINCE))
    ice, tested = picks.ice.distance * spacing, errors.distance * spacing
    for near, far in pairwise([0.0, *inner, np.inf]):
        here = (tested >= near) & (tested < far)
        enough = here.sum() >= FEWEST_CELLS
        if share := float(np.mean((ice >= near) & (ice < far))):
            bands.append(
                DistanceBand(
                    near=near,
                    far=far if np.isfinite(far) else None,
                    ice=share,
                    cells=int(here.sum()),
                    bed=_safer_rmse(errors, here, has_prior) if enough else None,
                    prior=rms(errors.prior[here]) if enough and has_prior else None,
                    kriging=rms(errors.kriging[here]) if enough else None,
                )
            )
    return bands


def _safer_rmse(errors: Errors, here: np.ndarray, has_prior: bool) -> float:
    """Return the map's RMSE, or the surface model's if a prior has lowered it."""
    surface = errors.surface[here & np.isfinite(errors.surface)]
    return max(rms(errors.bed[here]), rms(surface) if has_prior and len(surface) else 0.0)
