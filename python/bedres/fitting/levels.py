"""What the picks say of the ice as a whole: the unit of length, and the level of the thickness."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bedres.geostats.smooth_field import SmoothField
from bedres.grids.grid import Grid
from bedres.grids.tiling import square_numbers
from bedres.region.glaciers import Glaciers
from bedres.region.picks import LocatedPicks
from bedres.region.region import Region
from bedres.stages.lengths import PROVINCE, sounding_shares, survey_weight, whole_cells
from bedres.stages.say import inland_share, say
from bedres.stages.trend.features import FINEST, raw_columns
from bedres.stages.trend.shallow_ice import length_for, thickness_for_area
from bedres.stages.trend.transform import OFFSET, SqrtTransform

_GUESS_WORTH = 2.0  # soundings that the level of the first guess counts for
# The local mean narrows to a province between these sizes of a survey. In a small one, so narrow a
# mean would follow each patch of picks. The trend would then learn nothing of why they differ, and
# validation would be told the picks that it hides.
_SURVEY_SIZES = 400.0, 1200.0  # cells of picks
_MEAN_WIDTHS = 4 * PROVINCE, PROVINCE  # lengths
_SPECK = 25  # cells: a body of ice with fewer is not resolved at any length


def unit_length(region: Region, cells: LocatedPicks) -> float:
    """Return the `length_for` the mean thickness of a thin province, in metres.

    Thin ice needs the fine scales, and thick ice loses little by them, so that is the 5th
    percentile. A few picks count for less than what the smaller glaciers' areas suggest. A coarse
    grid resolves no length under 0.7 cells.
    """
    grid, weight = region.grid, survey_weight(len(cells))

    def length(thickness: float) -> float:
        return max(float(length_for(thickness)), FINEST * grid.spacing)

    picked = scaled = 0.0
    if weight > 0:
        cells_a_length = length(cells.thickness.mean()) / grid.spacing
        provinces = mean_thickness(grid, cells, cells_a_length, PROVINCE)
        picked = np.percentile(provinces.at(grid, cells.points), 5)
    if weight < 1:
        bodies = Glaciers(region, as_bodies=True).cells()
        small = np.percentile(bodies[bodies >= min(_SPECK, bodies.max())], 5, method="lower")
        scaled = float(thickness_for_area(small * grid.spacing**2))
    return length(weight * picked + (1 - weight) * scaled)


def fitted_transform(
    grid: Grid, cells: LocatedPicks, table: np.ndarray, cells_a_length: float, has_prior: bool
) -> SqrtTransform:
    """Fit to some cells of picks, with their rows of features. A few move it only a little."""
    raw, start = raw_columns(table), SqrtTransform()
    picked = max(float(cells.thickness.mean()), 1.0)
    usual = picked * (np.exp(raw["raw.log_mean"]) / picked) ** raw["raw.whole"]
    says = say(cells.error, usual, inland_share(raw))
    weight = survey_weight(says.sum())
    # Without a first guess, as for the baselines, the picks alone give the level.
    surveyed = survey_weight(says @ (1 - raw["raw.whole"])) if raw["raw.guess"].any() else 1.0
    width = round(np.interp(says.sum(), _SURVEY_SIZES, _MEAN_WIDTHS))
    transform = SqrtTransform(
        mean=mean_thickness(grid, cells, cells_a_length, width),
        log_slope=float(raw["raw.log_slope"].mean()),
        surveyed=surveyed,
    )
    guessed = says * transform.guessed(raw["raw.whole"])
    transform = replace(transform, ratio=_ratio(grid, cells, raw, guessed, cells_a_length))
    mean = transform.mean_at(grid, cells.points, table)
    unit = max(_spread(np.sqrt(cells.thickness / mean + OFFSET), says), 0.05)
    transform = replace(transform, unit=start.unit + weight * (unit - start.unit))
    if not has_prior:
        return transform
    prior = np.maximum(cells.prior_thickness, 0)
    left = transform.root(cells.thickness, mean) - transform.root(prior, mean)
    size = float(np.clip(1.5 * _spread(left, says), 0.02, 1))
    return replace(transform, prior_unit=start.prior_unit + weight * (size - start.prior_unit))


def _spread(values: np.ndarray, weight: np.ndarray) -> float:
    """Return the weighted standard deviation."""
    centred = values - np.average(values, weights=weight)
    return float(np.sqrt(np.average(centred**2, weights=weight)))


def mean_thickness(
    grid: Grid, cells: LocatedPicks, cells_a_length: float, lengths: int
) -> SmoothField:
    """Return the mean of the picks within about so many `lengths` of each place, in metres."""
    thickness = np.maximum(cells.thickness, 1)
    return SmoothField.pooled(
        grid,
        cells.points,
        thickness,
        np.ones(len(cells)),
        side=whole_cells(lengths, cells_a_length),
        usual=float(thickness.mean()),
        pseudo_count=cells_a_length,
    )


def _ratio(
    grid: Grid,
    cells: LocatedPicks,
    raw: dict[str, np.ndarray],
    guessed: np.ndarray,
    cells_a_length: float,
) -> SmoothField:
    """Return the picks over the first guess, province by province.

    Far from picks, that of the whole survey holds to the power m / (m + 1), for picks in m
    provinces: about half of what one glacier departs by is shared by the rest of its range.
    """
    weight, side = (
        guessed * sounding_shares(cells.points, cells_a_length),
        whole_cells(PROVINCE, cells_a_length),
    )
    if weight.sum() < 1e-3:
        return SmoothField(1.0)
    taper = np.sqrt(-np.expm1(-raw["raw.margin"] / np.maximum(raw["raw.margin_width"], 1)))
    picked = weight * cells.thickness / np.exp(raw["raw.log_mean"])
    expected = weight * raw["raw.guess"] * taper
    overall = (picked.sum() + _GUESS_WORTH) / (expected.sum() + _GUESS_WORTH)
    provinces = np.minimum(
        np.bincount(square_numbers(grid, cells.points, side), weight) / PROVINCE, 1
    )
    count = max(float(provinces.sum()), 1)
    return SmoothField.pooled(
        grid,
        cells.points,
        picked,
        expected,
        side=side,
        usual=float(overall ** (count / (count + 1))),
        pseudo_count=_GUESS_WORTH,
    )
