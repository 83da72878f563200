"""What conditioning takes from all of a region's picks, before it maps any block."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bedres.geostats.kriging import PickTree, block_folds, ordinary_system
from bedres.geostats.outliers import Missed, Residuals, SuspectPicks, outliers_and_surprises
from bedres.geostats.radar_distance import RadarDistance
from bedres.kernels.kriging import KrigingSystem
from bedres.learning.calibration import coverage_factor, telling_share
from bedres.mapping.prior_error import PriorMisfit
from bedres.region.picks import LocatedPicks
from bedres.stages.conditioning import disputes
from bedres.stages.conditioning.disputes import Disputes
from bedres.stages.conditioning.error_model import GAP
from bedres.stages.conditioning.extrapolation import SoundedIce
from bedres.stages.learned import Learned
from bedres.stages.lengths import SAMPLES, ordinary_range, sounding_shares, whole_cells
from bedres.stages.say import margin_noise, say
from bedres.stages.trend.stage import Trend
from bedres.stages.trend.trend_model import PRIOR, SURFACE

_FEWEST_TO_CHECK = 30  # cells of picks


class Screened(NamedTuple):
    """Some `cells` of picks, with a `tree` to find them by, and the `flow` at each.

    Each trend model leaves `residuals` there, whose noise is so large at the `outliers` that those
    hardly count. The others miss the `surprises` by so many `sigmas`, but those are believed. A
    pick is `sound` if it is no outlier, and has more than half a `say`.
    """

    cells: LocatedPicks
    tree: PickTree
    flow: np.ndarray
    residuals: dict[str, Residuals]
    outliers: SuspectPicks
    surprises: SuspectPicks
    sigmas: np.ndarray
    sound: np.ndarray


class Kriging(NamedTuple):
    """The `systems` that are kriged, and the `distance` to radar under their noise."""

    systems: list[KrigingSystem]
    distance: RadarDistance


@dataclass(frozen=True)
class Conditioning:
    """What the `picks` of a region say of the map that a model has `learned`.

    The `inland` kriging discounts picks on the margin. If there are any, that `at_margin` does not.
    Each trend model's error is multiplied by its `inflation`. The picks have tested the `sounded`
    ice, and show the prior's `misfit`. `sounded_glaciers` tells, by its number, whether a glacier
    has any. The last three are those of `disputes`.
    """

    learned: Learned
    picks: Screened
    inland: Kriging
    at_margin: Kriging | None
    inflation: dict[str, float]
    sounded: SoundedIce
    misfit: PriorMisfit
    sounded_glaciers: np.ndarray
    surprises: Disputes
    lone_surprises: Disputes
    contradictions: Disputes


def take_picks(learned: Learned, cells: LocatedPicks, trend: Trend) -> Conditioning:
    """Get ready to honour some `cells` of picks, given the trend at each."""
    known = np.isfinite(np.sum(trend, axis=0))
    cells, trend = cells[known], trend.select(known)
    calibration, usual = learned.calibration, learned.transform.mean.usual
    picks = screened(learned, cells, trend)
    discount = margin_noise(trend.inland.astype(float))
    inland = {name: one.discounted(discount) for name, one in picks.residuals.items()}

    soundings = float(SAMPLES)
    if len(cells) < SAMPLES:
        shares = sounding_shares(cells.points, learned.cells_a_length)
        soundings = float(shares @ say(cells.error, trend.mean, trend.inland))
    # What was learned from a large survey is not carried far by a handful of picks.
    reach = replace(calibration.reach, soundings=min(soundings, calibration.reach.soundings))
    sounded = SoundedIce.of(cells.thickness[picks.sound], trend.select(picks.sound), reach)
    if calibration.prior is None:
        misfit = PriorMisfit()
    elif PRIOR in learned.trend_models and not learned.settings.predict.condition:
        # The user has set the picks aside, so the prior is judged by its misfit in training.
        misfit = PriorMisfit(calibration.prior.rmse, usual, calibration.reach.soundings)
    else:
        # The prior fits its own cells of radar exactly, which says nothing of its error.
        own = ~cells.second_hand
        share = float(own.mean()) if len(cells) else 1.0
        misfit = PriorMisfit.of(cells[picks.sound & own], share * soundings)
    glaciers = learned.region.flux.glaciers
    with_radar = np.bincount(glaciers.at(cells.cell[picks.sound]), minlength=glaciers.count + 1)
    surprises, contradictions = _disputes(learned, picks, trend)
    return Conditioning(
        learned=learned,
        picks=picks,
        inland=_kriging(learned, cells, inland),
        at_margin=_kriging(learned, cells, picks.residuals) if discount.any() else None,
        inflation=_inflation(learned, picks),
        sounded=replace(sounded, without=learned.settings.predict.without),
        misfit=misfit,
        sounded_glaciers=with_radar > 0,
        surprises=surprises,
        lone_surprises=surprises.alone(cells),
        contradictions=contradictions,
    )


def _kriging(learned: Learned, cells: LocatedPicks, residuals: dict[str, Residuals]) -> Kriging:
    systems = [one.covariance.field(one.values, one.noise) for one in residuals.values()]
    noise, covariance = residuals[SURFACE].noise, residuals[SURFACE].covariance
    if PRIOR in residuals:
        usual, reach = learned.transform.mean.usual, ordinary_range(learned.cells_a_length)
        centred = [cells.thickness - usual, cells.prior_thickness - usual]
        centred += [cells.shared_error] if cells.second_hand.any() else []
        systems.append(ordinary_system(centred, noise / covariance.total, reach))
    return Kriging(systems, RadarDistance(cells.points, noise, covariance))


def _disputes(learned: Learned, picks: Screened, trend: Trend) -> tuple[Disputes, Disputes]:
    """Return the surprises and the contradictions. An outlier's noise leaves it neither."""
    region, transform, surface = learned.region, learned.transform, picks.residuals[SURFACE]
    length, surprising = learned.cells_a_length, picks.surprises
    width = float(np.clip(surface.covariance.ranges[0], 2 * length, GAP * length))
    root = transform.root(picks.cells.thickness, trend.mean)
    metres = trend.of(SURFACE)[1] * transform.metres_per_unit(root, trend.mean)
    sigma = metres * np.sqrt(surface.covariance.nugget + surface.noise)
    return (
        disputes.surprises(surprising.cells, surprising.expected, picks.sigmas, width),
        disputes.contradictions(
            region.grid, lambda cells: region.picks()[region.given_in(cells)], picks.cells, sigma
        ),
    )


def screened(learned: Learned, cells: LocatedPicks, trend: Trend) -> Screened:
    """Find what each trend model leaves at the picks, and which picks are outliers.

    residual = (z - trend) / amplitude,      with z the pick's thickness on the root scale
    """
    grid, transform, points = learned.region.grid, learned.transform, cells.points
    tree, flow = PickTree(points, grid), trend.flow_at(slice(None)).astype(float)
    root, residuals = transform.root(cells.thickness, trend.mean), {}
    root_error = cells.error / transform.metres_per_unit(root, trend.mean)
    for name, shrinkage in learned.calibration.trend_models.items():
        expected, amplitude = trend.of(name)
        residuals[name] = Residuals(
            covariance=learned.covariance(name),
            points=points,
            values=(root - expected) / amplitude,
            noise=np.square(root_error / amplitude),
            factor=shrinkage.error.factor.at(grid, points),
        )
    discount = margin_noise(trend.inland.astype(float))
    outliers, surprises = outliers_and_surprises(list(residuals.values()), tree, flow, discount)
    if "outliers" not in learned.settings.predict.without:
        for number, (name, one) in enumerate(residuals.items()):
            residuals[name] = replace(one, noise=one.noise + outliers.spilled_noise(number, points))

    def listed(missed: Missed, *, believed: bool) -> SuspectPicks:
        """Give what the last trend model expected: the prior model, if there is one."""
        here = missed.picks
        expected = root[here] - amplitude[here] * missed.departure[-1]
        return SuspectPicks(cells[here], transform.thickness(expected, trend.mean[here]), believed)

    sound = say(cells.error, trend.mean, trend.inland) > 0.5
    sound[outliers.picks] = False
    suspects = listed(outliers, believed=False), listed(surprises, believed=True)
    return Screened(cells, tree, flow, residuals, *suspects, surprises.sigmas, sound)


def _inflation(learned: Learned, picks: Screened) -> dict[str, float]:
    """Return how much too small each trend model's error proves in gaps cut into these very picks.

    The picks that a model learned from flatter it, so this is never below 1.
    """
    calibration, cells_a_length = learned.calibration, learned.cells_a_length
    side, points = whole_cells(calibration.reach.side, cells_a_length), picks.cells.points
    neighbours = learned.settings.predict.neighbours
    folds = block_folds(learned.region.grid, points, side, neighbours, SAMPLES)
    inflation = dict.fromkeys(picks.residuals, 1.0)
    if sum(len(hidden) for hidden, _ in folds) < _FEWEST_TO_CHECK:
        return inflation
    for name in learned.trend_models:
        one, error, sigmas = picks.residuals[name], calibration.trend_models[name].error, []
        telling = []
        for hidden, near in folds:
            weights = one.weights(points[hidden], picks.flow[hidden], near)
            distance = np.minimum(near.distance / cells_a_length, calibration.reach.tested)
            variance = weights.variance * one.factor[hidden] * error.widening(distance) ** 2
            missed = one.values[hidden] - weights.apply(one.values)
            sigmas.append(missed / np.sqrt(variance + one.noise[hidden]))
            telling.append(telling_share(variance, one.noise[hidden]))
        factor = coverage_factor(np.concatenate(sigmas), 1.0, np.concatenate(telling))
        inflation[name] = max(factor, 1.0)
    return inflation
