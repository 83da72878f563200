"""Fits the model of `stages/conditioning/error_model.py` to the errors of cross-validation."""

from __future__ import annotations

import numpy as np

from bedres.fitting.training_data import TrainingData
from bedres.geostats.smooth_field import SmoothField
from bedres.learning.calibration import coverage_factor
from bedres.stages.conditioning.error_model import ErrorModel
from bedres.stages.lengths import PROVINCE, survey_weight, whole_cells

UNTESTED_FACTOR = 2.0  # F, before validation has told it
_MOST_RAISED = 0.5
_PSEUDO_COUNT = 400.0  # soundings that outweigh the factor for the whole region


def fitted_error(
    picks: TrainingData,
    held: np.ndarray,
    error: np.ndarray,
    sigma: np.ndarray,
    distance: np.ndarray,
    telling: np.ndarray,
) -> ErrorModel:
    """Fit to the errors at the `held` picks, of which `sigma` was expected. Each counts by its
    `telling` share. All four arrays are (draw, pick).

    The growth is the likeliest under Laplace's distribution. F follows the squared errors, with
    the wildest held back, and its level puts 90% of them inside the 90% interval. What n
    independent squares show of that level is itself uncertain, so it is raised by 2 / n, as in
    Student's t, but by no more than half.
    """
    held, telling = np.tile(held, len(error)), telling.ravel() / len(error)
    error, sigma, distance = error.ravel(), sigma.ravel(), distance.ravel()

    def cost(candidate: ErrorModel) -> float:
        widened = sigma * candidate.widening(distance)
        size, log_sigma = np.average([np.abs(error) / widened, np.log(widened)], 1, telling)
        return float(np.log(size + 1e-9) + log_sigma)

    best = min((ErrorModel(SmoothField(1.0), g / 20) for g in range(13)), key=cost)
    sigma = sigma * best.widening(distance)
    size = np.square(error / sigma)
    size = np.minimum(size, np.percentile(size, 98)) + 1e-9
    usual = max(coverage_factor(error, sigma**2, telling) ** 2, 1e-4)
    usual *= 1 + min(2 / (picks.square.max() + 1), _MOST_RAISED)
    usual *= (UNTESTED_FACTOR / usual) ** (1 - survey_weight(telling.sum()))
    share = picks.share[held] * telling
    factor = SmoothField.pooled(
        picks.grid,
        picks.points[held],
        share * size * usual / np.average(size, weights=share),
        share,
        side=whole_cells(PROVINCE, picks.cells_a_length),
        usual=usual,
        pseudo_count=_PSEUDO_COUNT,
    )
    return ErrorModel(factor, best.growth)
