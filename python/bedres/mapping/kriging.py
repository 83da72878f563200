"""Spreads what is kriged from the picks over a block of the grid, with no crease or seam."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bedres.geometry import blur, distance_to
from bedres.grid import Grid, Window
from bedres.physics import smoothstep
from bedres.picks import LocatedPicks
from bedres.tiling import align

# Between these distances from a pick, in cells, kriging at every cell gives way to kriging at every
# fourth and smoothing. That is faster, and it hides the creases that a moving neighbourhood leaves
# midway between flight lines.
_NEAR, _FAR = 2, 5
_STEP, _SIGMA, _RADIUS = 4, 2.5, 8
_TARGETS_AT_ONCE = 2**12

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
    names = list(krige(np.empty((0, 2))))

    def at(method: Krige, chosen: np.ndarray, window: Window) -> np.ndarray:
        targets = np.argwhere(chosen) + np.array([window.top, window.left], float)
        pieces = np.array_split(targets, 1 + len(targets) // _TARGETS_AT_ONCE)
        return np.hstack([np.array(list(method(piece).values())) for piece in pieces])

    wide = context(grid, block)
    inner = block.within(wide)
    needed = np.zeros(wide.shape, bool)
    needed[inner] = wanted
    nodes = np.zeros(wide.shape, bool)
    nodes[::_STEP, ::_STEP] = blur(needed, _RADIUS, _RADIUS)[::_STEP, ::_STEP] > 0
    values = at(krige, nodes, wide)
    sparse = np.zeros((len(values), *wide.shape), np.float32)
    sparse[:, nodes] = values
    result = blur(sparse, _SIGMA, _RADIUS)[:, needed] / blur(nodes, _SIGMA, _RADIUS)[needed]

    distance = distance_to(cells.picked(wide))[inner]
    near = wanted & (distance < _FAR)
    share, which = smoothstep(distance[near], _FAR, _NEAR), near[wanted]
    result[:, which] += share * (at(krige_near or krige, near, block) - result[:, which])
    return dict(zip(names, result, strict=True))
