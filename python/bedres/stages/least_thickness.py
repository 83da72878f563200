"""The stage of least thicknesses: it takes them as bounds, and never draws the map down to them.

A bound b cuts off the normal distribution of the thickness at its place. That has the map's mean h,
and the variance s^2 = sigma^2 + m^2, where the map falls short of b by m. A map that is so wrong
may well be wrong by more. Without m it would end just above b, with next to no error. What is left
of the distribution has

    mean = h + s r,      variance = s^2 (1 - w)
    z = (h - b) / s,      r = pdf(z) / cdf(z),      w = r (r + z)

So a bound that the map already keeps to changes nothing. The change in the root of the thickness,
and that in the variance, are then kriged from the bounds. Both are 0 at the picks, which the map
must still meet.

Refinement and the members keep to each bound in the user's cell that holds it: see `floor`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy

from bedres.geostats.gridding import krige_block
from bedres.geostats.kriging import PickTree
from bedres.grids.grid import Grid, Window, spread
from bedres.kernels.kriging import KrigingSystem
from bedres.region.picks import LocatedPicks
from bedres.region.region import Picks
from bedres.runtime.block_cache import BlockCache
from bedres.stages.conditioning.picks import Conditioning
from bedres.stages.conditioning.stage import Conditioned
from bedres.stages.learned import Learned
from bedres.stages.trend.trend_model import SURFACE

_IDLE = 3.0  # z above which a bound says nothing
_NUGGET = 0.01  # of the sill
_LEAST_LEFT = 0.2  # of a variance, which is 1 - w at z = -1

# What is kriged: the change in the root, w, and m^2 (1 - w).
_CHANGES = ("root", "lost", "added")


@dataclass(frozen=True)
class Bounds:
    """The `cells` that hold a bound or a pick, a `tree` to find them by, and the `system` that
    kriges their `_CHANGES`.
    """

    learned: Learned
    cells: LocatedPicks
    tree: PickTree
    system: KrigingSystem


def deepest(grid: Grid, at_least: Picks) -> LocatedPicks:
    """Return the greatest least thickness of each cell. Each is lowered by its stated error."""
    lowered = at_least.thickness - np.nan_to_num(at_least.error)
    rising = replace(at_least, thickness=lowered)[np.lexsort((at_least.x, at_least.y, lowered))]
    placed = LocatedPicks.placed(grid, rising)
    return placed[np.diff(placed.cell, append=-1) != 0]


def floor(cells: LocatedPicks, window: Window) -> np.ndarray:
    """Return the thickness of the `deepest` cells over a window, and 0 elsewhere."""
    values = np.zeros(window.shape, np.float32)
    values[cells.picked(window)] = np.maximum(cells.thickness[cells.inside(window)], 0)
    return values


def take_bounds(conditioning: Conditioning, cells: LocatedPicks, mapped: Conditioned) -> Bounds:
    """Get ready to keep to some `cells` of least thicknesses, given what is `mapped` at each.

    Where a bound and a pick share a cell, both count.
    """
    binds = mapped.thickness - cells.thickness < _IDLE * mapped.sigma
    cells, thickness = cells[binds], np.maximum(mapped.thickness[binds], 0)
    change, lost, added = cut_off(thickness, mapped.sigma[binds], cells.thickness)
    changes = [np.sqrt(thickness + change) - np.sqrt(thickness), lost, added]

    learned, picks = conditioning.learned, conditioning.picks
    surface = picks.residuals[SURFACE]
    sill = sum(surface.covariance.sills)
    covariance = replace(surface.covariance, nugget=_NUGGET * sill, stretch=1.0)
    both, order = cells.joined(picks.cells)
    values = np.pad(changes, ((0, 0), (0, len(picks.cells))))[:, order]
    noise = np.concatenate([np.zeros(len(cells)), surface.noise])[order]
    system = covariance.field(values, noise)
    return Bounds(learned, both, PickTree(both.points, learned.region.grid), system)


def cut_off(
    thickness: np.ndarray, sigma: np.ndarray, least: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return s r, w and m^2 (1 - w)."""
    short = np.maximum(least - thickness, 0)
    size = np.hypot(sigma, short)
    z = (thickness - least) / size
    ratio = np.sqrt(2 / np.pi) / scipy.special.erfcx(-z / np.sqrt(2))
    lost = ratio * (ratio + z)
    return size * ratio, lost, np.square(short) * (1 - lost)


def bounded(bounds: Bounds, conditioned: BlockCache[Conditioned], block: Window) -> Conditioned:
    """Return the conditioned map over a block, as the bounds change it."""
    before, grid = conditioned.read(block), bounds.learned.region.grid
    ice = np.isfinite(before.thickness)
    kriged = krige_block(partial(_krige, bounds), bounds.cells, grid, block, ice)
    root, lost, added = (spread(np.maximum(kriged[name], 0), ice) for name in _CHANGES)
    left = np.maximum(1 - lost, _LEAST_LEFT)
    return before._replace(
        thickness=np.square(np.sqrt(np.maximum(before.thickness, 0)) + root),
        sigma=np.sqrt(left * before.sigma**2 + added),
        free_variance=left * before.free_variance,
    )


def _krige(bounds: Bounds, targets: np.ndarray) -> dict[str, np.ndarray]:
    no_flow, neighbours = np.zeros_like(targets), bounds.learned.settings.predict.neighbours
    _, *changes, _ = bounds.tree.krige([bounds.system], targets, no_flow, neighbours)
    return dict(zip(_CHANGES, changes, strict=True))
