"""Finds out whether the prior was built from the picks.

A prior that never saw a pick can hardly predict it better than radar a few cells away does. Where
it does much better, it has seen the pick, and its fit there says nothing of the gaps.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from bedres.geostats.kriging import block_folds, ordinary_weights
from bedres.geostats.smooth_field import SmoothField
from bedres.grids.grid import Grid
from bedres.grids.physics import smoothstep
from bedres.kernels.kdtree import KDTree
from bedres.region.picks import LocatedPicks

_GAP_SIDE = 12  # cells
_NEIGHBOURS = 18  # cells of picks
_POOLED = 24  # cells of picks
# The prior's typical misfit over kriging's, at which it has surely not seen a pick, and surely has.
_UNSEEN = 0.7
_SEEN = 0.4
# Where these shares of the picks around were seen, the prior is taken to be a map of radar.
_FEW_SEEN = 0.15
_MANY_SEEN = 0.35
_NODE_CELLS = 40  # between nodes
_PSEUDO_COUNT = 20.0  # cells of picks


@dataclass(frozen=True)
class PriorLeakage:
    """`seen` is the share of the picks that the prior has seen, and `rmse` its misfit at them all.

    `usual_error` is the 90th percentile of its stated error at the picks. `error_marks_radar`, from
    0 to 1, is how well so low a stated error marks radar.
    """

    seen: float
    rmse: float
    usual_error: float = 0.0
    error_marks_radar: Annotated[float, Field(alias="error_tells")] = 0.0

    def seen_share(self, grid: Grid, cells: LocatedPicks) -> SmoothField:
        """Return the share of these picks that the prior has seen, place by place."""
        which, seen = seen_picks(grid, cells)
        weights = np.ones(len(which))
        return SmoothField.pooled(
            grid,
            cells.points[which],
            seen,
            weights,
            side=_NODE_CELLS,
            usual=self.seen,
            pseudo_count=_PSEUDO_COUNT,
        )


def leakage(seen_share: np.ndarray) -> np.ndarray:
    """Return 1 where the prior's fit at the picks proves nothing, and 0 where it is a fair test."""
    return smoothstep(seen_share, _FEW_SEEN, _MANY_SEEN)


def seen_picks(grid: Grid, cells: LocatedPicks) -> tuple[np.ndarray, np.ndarray]:
    """Return the picks that could be judged and, from 0 to 1, whether the prior has seen each."""
    points, missed = cells.points, np.full(len(cells), np.nan)
    for hidden, near in block_folds(grid, points, _GAP_SIDE, _NEIGHBOURS):
        kriged = ordinary_weights(points, points[hidden], near).apply(cells.thickness)
        missed[hidden] = kriged - cells.thickness[hidden]
    which = np.flatnonzero(np.isfinite(missed))
    if not len(which):
        return which, np.empty(0)
    _, around = KDTree(points[which]).query(points[which], min(_POOLED, len(which)))
    # A geometric mean, so that a few large misfits do not hide many close fits.
    ratio = np.log((np.abs(cells.residual) + 1) / (np.abs(missed) + 1))[which]
    return which, smoothstep(np.exp(ratio[around].mean(axis=1)), _UNSEEN, _SEEN)
