"""Tells a region's glaciers apart: by its inventory, or else as bodies of ice that do not touch."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
import scipy

from bedres.grids.grid import Window
from bedres.region.inventory import GLACIER
from bedres.region.region import Region
from bedres.runtime.workers import side_by_side

_BLOCK = 1024  # cells a side
_KEPT = 16  # numbered blocks that stay in memory


class Glaciers:
    """They are numbered from 1 to `count`. `blocks` are those of the grid that hold ice.

    `as_bodies` passes over any inventory.
    """

    def __init__(self, region: Region, *, as_bodies: bool = False) -> None:
        self.region, self._inventory = region, None if as_bodies else region.inventory
        self.blocks = region.with_ice(region.grid.window.blocks(_BLOCK))
        self._bodies = lru_cache(_KEPT)(self._label)
        self._numbers: dict[Window, np.ndarray] = {}
        self.count = len(self._inventory) if self._inventory else self._join_bodies()

    def read(self, window: Window) -> np.ndarray:
        """Return each cell's glacier, or 0 off the mapped ice."""
        if self._inventory:
            ice = self.region.read("mask", window) > 0
            return np.where(ice, np.nan_to_num(self.region.read(GLACIER, window)), 0).astype(
                np.int32
            )
        found = np.zeros(window.shape, np.int32)
        for block, numbers in self._numbers.items():
            if (part := block.clip(window)).empty:
                continue
            if len(numbers) == 2:
                # A block with one body needs no labels.
                found[part.within(window)] = numbers[1] * (self.region.read("mask", part) > 0)
            else:
                found[part.within(window)] = numbers.take(self._bodies(block)[part.within(block)])
        return found

    def cells(self) -> np.ndarray:
        """Return the count of cells under each number. That of 0 is 0."""
        counts = np.zeros(self.count + 1, np.int64)
        for block in self.blocks:
            numbers = self.read(block)
            counts += np.bincount(numbers[numbers > 0], minlength=len(counts))
        return counts

    def at(self, cells: np.ndarray) -> np.ndarray:
        """Return the glaciers that hold some cells, given by their rising row-major indices."""
        rows, cols = np.divmod(cells, self.region.grid.cols)
        found = np.zeros(len(cells), np.int32)

        def look_up(block: Window) -> None:
            first, last = np.searchsorted(rows, [block.top, block.bottom])
            beside = cols[first:last]
            if len(here := first + np.flatnonzero((beside >= block.left) & (beside < block.right))):
                found[here] = self.read(block)[rows[here] - block.top, cols[here] - block.left]

        side_by_side(look_up, self.blocks)
        return found

    def _label(self, block: Window) -> np.ndarray:
        return scipy.ndimage.label(self.region.read("mask", block) > 0)[0]

    def _join_bodies(self) -> int:
        """Label each block alone, and join the labels that meet across the edges between blocks."""
        spans, total = {}, 0
        last_rows: dict[tuple[int, int], np.ndarray] = {}
        last_cols: dict[tuple[int, int], np.ndarray] = {}
        pairs = [np.empty((2, 0), np.int64)]

        def outline(block: Window) -> tuple[int, list[np.ndarray]]:
            bodies = self._bodies(block)
            edges = bodies[0], bodies[-1], bodies[:, 0], bodies[:, -1]
            return int(bodies.max()), [edge.copy() for edge in edges]

        for block, (count, edges) in zip(
            self.blocks, side_by_side(outline, self.blocks), strict=True
        ):
            corner = block[:2]
            top, bottom, left, right = (np.where(edge > 0, edge + total - 1, -1) for edge in edges)
            for own, earlier in ((top, last_rows), (left, last_cols)):
                if corner in earlier:
                    both = np.array([own, earlier.pop(corner)])
                    pairs.append(both[:, (both >= 0).all(axis=0)])
            last_rows[block.bottom, block.left], last_cols[block.top, block.right] = bottom, right
            spans[block] = slice(total, total := total + count)
        first, second = np.hstack(pairs)
        graph = scipy.sparse.coo_array((np.ones(len(first)), (first, second)), (total, total))
        count, body = scipy.sparse.csgraph.connected_components(graph, directed=False)
        self._numbers = {
            block: np.append(0, body[span] + 1).astype(np.int32) for block, span in spans.items()
        }
        return int(count)
