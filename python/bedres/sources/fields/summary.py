"""Gathers, block by block, what the report and the checks need to know of the whole grid."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from bedres.constants import GROUNDED, OCEAN
from bedres.files.netcdf import CHUNK
from bedres.grids.grid import Grid, Window
from bedres.grids.overview import Overview
from bedres.region.inventory import GLACIER
from bedres.region.region import (
    COVARIATE,
    PRIOR_CODES,
    PRIOR_RADAR,
    SURFACE_ERROR,
    THICKNESS_OFF_GROUNDED,
    section_of,
)
from bedres.sources.notes import Notes
from bedres.sources.quantities import quantity_of

_OVERVIEW_CELLS = 500_000


class Summary:
    def __init__(self, grid: Grid, has_prior: bool, *, outlined: bool) -> None:
        self._outlined = outlined
        self._untabled = {"mask", "cover", GLACIER, PRIOR_RADAR, THICKNESS_OFF_GROUNDED}
        self._untabled |= {SURFACE_ERROR, *PRIOR_CODES}
        if not has_prior:
            self._untabled.add("prior")
        step = math.ceil(math.sqrt(grid.rows * grid.cols / _OVERVIEW_CELLS))
        self.overview, self.spacing = Overview(grid, step), step * grid.spacing
        self.ice_cells = 0
        self._covers = np.zeros(4, np.int64)
        self._ranges: dict[str, tuple[float, float, int]] = {}
        self._icy_chunks: set[tuple[int, int]] = set()

    def add_cover(self, window: Window, cover: np.ndarray, ice: np.ndarray) -> None:
        self._covers += [np.count_nonzero(cover == code) for code in range(4)]
        self.ice_cells += int(np.count_nonzero(ice))
        chunks = (chunk for chunk in window.blocks(CHUNK) if ice[chunk.within(window)].any())
        self._icy_chunks.update((chunk.top, chunk.left) for chunk in chunks)

    def add(self, window: Window, fields: Mapping[str, np.ndarray], ice: np.ndarray) -> None:
        self.overview.add(window, fields)
        for name, values in fields.items():
            if name not in self._untabled:
                known = values[ice & np.isfinite(values)]
                low, high, count = self._ranges.get(name, (math.inf, -math.inf, 0))
                if known.size:
                    low, high = min(low, float(known.min())), max(high, float(known.max()))
                self._ranges[name] = low, high, count + known.size

    @property
    def has_ocean(self) -> bool:
        return bool(self._covers[OCEAN])

    def near_ice(self, window: Window) -> np.ndarray:
        """Tell which cells lie in a chunk that has ice, or beside one."""
        near = np.zeros(window.shape, bool)
        for chunk in window.blocks(CHUNK):
            around = chunk.grow(CHUNK).blocks(CHUNK)
            near[chunk.within(window)] = any((c.top, c.left) in self._icy_chunks for c in around)
        return near

    def report(self, notes: Notes) -> None:
        ocean, land, grounded, floating = self._covers
        notes.say(
            f"Cells: {grounded:,} grounded ice, {floating:,} floating, {ocean:,} ocean, "
            f"{land:,} bare or without data"
        )
        if holes := self._covers[GROUNDED] - self.ice_cells:
            # An outline is meant whole, where a product's mask and its grids often differ a little.
            usual = 0.01 if self._outlined else 0.05
            (notes.warn if holes > usual * grounded else notes.say)(
                f"{holes:,} cells of grounded ice lack a surface or a prior and are not mapped. "
                f"That is {holes / grounded:.1%} of the ice{' in the outline' * self._outlined}."
            )
        notes.say(f"{'On the ice':<14}{'least':>10}{'greatest':>10}{'':8}coverage")
        for name, (low, high, count) in self._ranges.items():
            limits = f"{low:10.2f}{high:10.2f}" if count else f"{'':20}"
            share = math.floor(1000 * count / self.ice_cells) / 10
            label = name.removeprefix(COVARIATE)
            notes.say(f"  {label:<12}{limits} {quantity_of(name).units:<7}{share:7.1f}%")
        for name, (_, _, count) in self._ranges.items():
            if count < 0.5 * self.ice_cells:
                notes.warn(
                    f"{section_of(name)} covers only {count / self.ice_cells:.0%} of the ice. "
                    "Check its extent and units. If its zeros are true values, set nodata = nan."
                )
