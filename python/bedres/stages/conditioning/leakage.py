"""Finds out whether the prior was built from the picks.

A prior that never saw a pick can hardly predict it better than radar a few lengths away does. Where
it does much better, it has seen the pick, and its fit there says nothing of the gaps.
"""

from __future__ import annotations

import numpy as np

from bedres.geostats.kriging import block_folds, ordinary_weights
from bedres.geostats.smooth_field import SmoothField
from bedres.grids.grid import Grid
from bedres.grids.physics import smoothstep
from bedres.kernels.kdtree import KDTree
from bedres.region.picks import LocatedPicks
from bedres.stages.lengths import SQUARE, ordinary_range, whole_cells

_POOLED = 24  # cells of picks, which are also kriged from
# The prior's typical misfit over kriging's, at which it has surely not seen a pick, and surely has.
_UNSEEN = 0.7
_SEEN = 0.4


def seen_share(grid: Grid, cells: LocatedPicks, cells_a_length: float) -> SmoothField:
    """Return the share of the picks that the prior has seen, place by place."""
    points, missed = cells.points, np.full(len(cells), np.nan)
    for hidden, near in block_folds(grid, points, whole_cells(SQUARE / 2, cells_a_length), _POOLED):
        weights = ordinary_weights(points, points[hidden], near, ordinary_range(cells_a_length))
        missed[hidden] = weights.apply(cells.thickness) - cells.thickness[hidden]
    which = np.flatnonzero(np.isfinite(missed))
    if not len(which):
        return SmoothField(0.0)
    _, around = KDTree(points[which]).query(points[which], min(_POOLED, len(which)))
    # A geometric mean, so that a few large misfits do not hide many close fits.
    ratio = np.log((np.abs(cells.residual) + 1) / (np.abs(missed) + 1))[which]
    seen = smoothstep(np.exp(ratio[around].mean(axis=1)), _UNSEEN, _SEEN)
    return SmoothField.pooled(
        grid,
        points[which],
        seen,
        np.ones(len(which)),
        side=whole_cells(2 * SQUARE, cells_a_length),
        usual=float(seen.mean()),
        pseudo_count=_POOLED,
    )
