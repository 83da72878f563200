"""The adjustments that take a kriging variance to `errbed`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bedres.geostats.kriging import block_folds
from bedres.geostats.outliers import TrendResiduals
from bedres.grids.grid import Grid
from bedres.learning.calibration import coverage_factor
from bedres.methods.gaps_v2.calibration import SQUARE, GapCalibration
from bedres.methods.gaps_v2.trend_models import PRIOR
from bedres.methods.gaps_v2.trends import TrendModels, Trends

_GROWTH_LENGTH = 8.0  # cells: errors are scaled by a power of 1 + distance / this
_UNTESTED_SHARE = 0.45  # of the thickness: the error with no radar and no prior
_FOREIGN_SHARE = 0.3  # of the thickness: the least error far from radar on another region
_FEWEST_TO_MEASURE = 30  # cells of picks


class ThicknessEstimate(NamedTuple):
    """A thickness, its one-sigma error, and the share of that error's variance that is no noise."""

    thickness: np.ndarray
    sigma: np.ndarray
    free: np.ndarray


def estimate_thickness(
    models: TrendModels,
    name: str,
    trends: Trends,
    kriged: np.ndarray,
    variance: np.ndarray,
    distance: np.ndarray,
    factor: np.ndarray,
) -> ThicknessEstimate:
    """Put a trend and its `kriged` residual together, `distance` cells from radar."""
    calibration, covariance = models.calibration, models.covariance(name)
    trend, scale, familiarity = trends.of(name)
    root = trend + scale * calibration.trend_models[name].kriging * kriged
    thickness = calibration.scale.thickness(root)
    reach = 1 + np.minimum(distance, calibration.tested) / _GROWTH_LENGTH
    sigma = scale * np.sqrt(variance * factor) * reach ** calibration.trend_models[name].growth
    sigma = sigma * calibration.scale.metres_per_unit(root)

    # Where validation cannot speak, the error grows to that of the trend's start. Near a pick,
    # kriging holds it down whatever the trend.
    if name == PRIOR and calibration.prior is not None:
        untested_error: np.ndarray | float = calibration.prior.rmse
    else:
        untested_error = _blind_error(calibration, thickness)
    free = np.clip(1 - covariance.nugget / variance, 0, 1)
    in_gap = -np.expm1(-distance / _GROWTH_LENGTH)
    share = in_gap * untested(calibration, distance, familiarity)
    extra_variance = share * np.maximum(np.square(untested_error) - sigma**2, 0)
    total = sigma**2 + extra_variance
    return ThicknessEstimate(thickness, np.sqrt(total), (free * sigma**2 + extra_variance) / total)


def untested(
    calibration: GapCalibration, distance: np.ndarray, familiarity: np.ndarray | float = 1.0
) -> np.ndarray:
    """Return, from 0 to 1, how little validation says about a place."""
    return 1 - (1 - calibration.small_sample) * familiarity * reached(calibration, distance)


def reached(calibration: GapCalibration, distance: np.ndarray) -> np.ndarray:
    """Return 1 as far from radar as validation went, and ever less beyond."""
    tested = calibration.tested
    return np.exp(-np.maximum(distance - tested, 0) / max(tested, _GROWTH_LENGTH))


def _blind_error(calibration: GapCalibration, thickness: np.ndarray) -> np.ndarray:
    """Return the error of a thickness that neither radar nor a prior supports."""
    spread = calibration.scale.spread * np.minimum(0.3 + thickness / calibration.scale.mean, 1)
    return np.maximum(spread, _UNTESTED_SHARE * thickness)


def foreign_factor(
    residuals: TrendResiduals, grid: Grid, flow: np.ndarray, neighbours: int
) -> float:
    """Return how much larger than calibrated the errors are, in gaps cut into another region."""
    sigmas = [np.empty(0)]
    for hidden, near in block_folds(grid, residuals.points, SQUARE, neighbours):
        weights = residuals.weights(residuals.points[hidden], flow[hidden], near)
        missed = residuals.values[hidden] - weights.apply(residuals.values)
        sigmas.append(missed / np.sqrt(weights.variance * residuals.factor[hidden]))
    found = np.concatenate(sigmas)
    return max(coverage_factor(found, 1.0), 1.0) if len(found) >= _FEWEST_TO_MEASURE else 1.0


def foreign_floor(
    calibration: GapCalibration, thickness: np.ndarray, distance: np.ndarray
) -> np.ndarray:
    """Return the least error on another region, whose prior states none."""
    share = -np.expm1(-distance / SQUARE) * untested(calibration, distance)
    return share * _FOREIGN_SHARE * thickness
