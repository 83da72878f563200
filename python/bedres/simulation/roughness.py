"""How rough the radar shows the bed to be, place by place, beside what the covariance says."""

from __future__ import annotations

import numpy as np

from bedres.geostats.smooth_field import SmoothField
from bedres.grids.grid import Grid
from bedres.kernels.kdtree import KDTree
from bedres.simulation.fields import Survey

_OTHERS = 12  # picks that each is compared with
_LONGEST_LAG = 3.5  # cells
# Interpolating a grid averages away a share of its white noise. It also makes the grid differ
# between two places as if they were closer, by that share of so many cells.
_LOST_LAG = 0.8
_NODE_CELLS = 24  # between the nodes of the roughness
_PSEUDO_COUNT = 60.0  # cells of picks that outweigh the value for the whole region
_FEW = 20.0  # cells of picks in all that outweigh the assumed value
_PICKS_AT_ONCE = 2**16


def roughness_factor(
    grid: Grid, survey: Survey, residuals: np.ndarray, amplitude: np.ndarray, assumed: float
) -> SmoothField:
    """Return the factor on the covariance with which a field, read at the picks, is as rough as
    what the trend leaves there. That `residuals` is in units of `amplitude` metres.

        factor = sum (z_i - z_j)^2 / sum (2 gamma(d_ij) + noise_i + noise_j), over close pairs

    Noisy picks hardly count, and with no picks close together the factor is `assumed`.
    """
    points = survey.places.points
    tree, found, expected = KDTree(points), np.zeros(len(points)), np.zeros(len(points))
    lost = 1 - np.prod(1 - 2 * (points % 1) * (1 - points % 1), axis=1)
    for start in range(0, len(points), _PICKS_AT_ONCE):
        here = slice(start, start + _PICKS_AT_ONCE)
        distance, other = tree.query(points[here], _OTHERS + 1)
        distance, other = distance[:, 1:], other[:, 1:]
        offset = (points[other] - points[here, None]) @ survey.places.frames[here]
        lag, loss = np.linalg.norm(offset, axis=-1), (lost[here, None] + lost[other]) / 2
        half = survey.covariance.semivariance(np.maximum(lag - _LOST_LAG * loss, lag / 2))
        variance = 2 * (half - loss * survey.covariance.nugget)
        noise = survey.noise[here, None] + survey.noise[other]
        weight = (distance <= _LONGEST_LAG) * np.square(
            amplitude[here, None] / (1 + noise / variance)
        )
        found[here] = np.sum(weight * np.square(residuals[here, None] - residuals[other]), axis=1)
        expected[here] = np.sum(weight * (variance + noise), axis=1)
    if not found.any():
        return SmoothField(assumed)
    typical = float(expected[expected > 0].mean())
    usual = (found.sum() + _FEW * typical * assumed) / (expected.sum() + _FEW * typical)
    return SmoothField.pooled(
        grid,
        points - survey.origin,
        found,
        expected,
        side=_NODE_CELLS,
        usual=float(usual),
        pseudo_count=_PSEUDO_COUNT * typical,
    )
