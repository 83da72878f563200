"""Spreads what is kriged from the picks over a block of the grid, with no crease or seam."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bedres.geometry import distance_to
from bedres.grids.grid import Grid, Window, spread
from bedres.grids.physics import smoothstep
from bedres.grids.tiling import align
from bedres.kernels.filters import blur
from bedres.region.picks import LocatedPicks

# Between these distances from a pick, in cells, kriging at every cell gives way to kriging at every
# fourth and smoothing. That is faster, and it hides the creases that a moving neighbourhood leaves
# midway between flight lines. A narrower band is faster still, but it lowers errbed between lines
# that lie close together.
_NEAR = 2  # cells
_FAR = 5  # cells
_STEP = 4  # cells between the nodes that are kriged
_SIGMA = 2.5  # cells, of the smoothing
_RADIUS = 8  # cells, of the smoothing
_TARGETS_AT_ONCE = 2**17  # cells

Krige = Callable[[np.ndarray], dict[str, np.ndarray]]


def context(grid: Grid, block: Window) -> Window:
    """Return the window that holds every target that `krige_block` asks for."""
    return align(grid, block.grow(_RADIUS))


def krige_block(
    krige: Krige,
    cells: LocatedPicks,
    grid: Grid,
    block: Window,
    wanted: np.ndarray,
    krige_near: Krige | None = None,
) -> dict[str, np.ndarray]:
    """Return named layers at the `wanted` cells of a block.

    `krige` gives those layers at (target, 2) whole rows and columns. Close to a pick,
    `krige_near` does if it is given.
    """

    def at(method: Krige, chosen: np.ndarray, window: Window) -> dict[str, np.ndarray]:
        targets = np.argwhere(chosen) + np.array([window.top, window.left], float)
        found = [
            method(piece) for piece in np.array_split(targets, 1 + len(targets) // _TARGETS_AT_ONCE)
        ]
        return {name: np.hstack([piece[name] for piece in found]) for name in found[0]}

    wide = context(grid, block)
    inner = block.within(wide)
    needed = np.zeros(wide.shape, bool)
    needed[inner] = wanted
    nodes = np.zeros(wide.shape, bool)
    nodes[::_STEP, ::_STEP] = blur(needed, _RADIUS, _RADIUS)[::_STEP, ::_STEP] > 0
    weight = blur(nodes, _SIGMA, _RADIUS)[needed]

    distance = distance_to(cells.picked(wide))[inner]
    near = wanted & (distance < _FAR)
    share, which = smoothstep(distance[near], _FAR, _NEAR), np.flatnonzero(near[wanted])
    close, layers = at(krige_near or krige, near, block), {}
    for name, values in at(krige, nodes, wide).items():
        layers[name] = layer = blur(spread(values, nodes), _SIGMA, _RADIUS)[needed] / weight
        layer[which] += share * (close[name] - layer[which])
    return layers
