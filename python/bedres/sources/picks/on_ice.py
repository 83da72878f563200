"""Ties picks to a region's fields: thickness below its surface, on its grounded ice."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from bedres.constants import FLOATING, GROUNDED
from bedres.geometry import erode
from bedres.grids import tiling
from bedres.grids.grid import Grid, Stencil, Window, sample
from bedres.region.region import Picks
from bedres.runtime.workers import side_by_side
from bedres.sources.datum import Datums
from bedres.sources.fields.cover import LEAST_THICKNESS
from bedres.sources.notes import Notes
from bedres.sources.picks.crossovers import report_crossovers
from bedres.sources.picks.groups import DISAGREEING, NOT_POSITIVE, ROW, Group, no_picks
from bedres.sources.picks.repeats import report_repeats
from bedres.sources.picks.report import COMPARISON, FARTHEST_SURFACE, report, report_bare
from bedres.sources.quantities import QUANTITIES
from bedres.sources.rasters.layouts import nearest_cell

BLOCK = 512  # cells a side
_SLOPE_REACH = 100.0  # metres to each side
_MARGIN = 1.5  # cells
_THICKEST = QUANTITIES["thickness"].possible[1]

Reader = Callable[[str, Window], np.ndarray]


class _Ground(NamedTuple):
    grid: Grid
    read: Reader
    fields: Collection[str]


def keep_on_ice(
    groups: list[Group],
    grid: Grid,
    read: Reader,
    fields: Collection[str],
    notes: Notes,
    datums: Datums,
    *,
    prior_is_bed: bool,
) -> tuple[Picks, Picks]:
    """Return the accepted picks in the order of their files, and then the least thicknesses.
    Report on each group.

    `fields` are those that `read` can give on any thread, with "prior" only if the region has one.
    """
    ground = _Ground(grid, read, fields)
    parts, bounds = [np.empty(0, ROW)], [np.empty(0, ROW)]
    for group in groups:
        accepted = bounds if group.spec.at_least else parts
        accepted.append(_accepted(group, ground, notes, datums, prior_is_bed))
    picks, at_least = _as_picks(parts), _as_picks(bounds)
    files = np.concatenate([rows["file"] for rows in parts])
    parts.clear()  # The crossovers need their memory.
    if len(picks):
        names = {number: name for group in groups for number, name in group.files.items()}
        report_repeats(picks, files, names, notes)
        report_crossovers(picks, files, notes)
    elif groups and not len(at_least):
        raise no_picks(groups, grid)
    return picks, at_least


def _accepted(
    group: Group, ground: _Ground, notes: Notes, datums: Datums, prior_is_bed: bool
) -> np.ndarray:
    """Take a group's rows from it, and return those that pass."""
    rows = np.concatenate([np.empty(0, ROW), *group.rows])
    group.rows.clear()
    kept, compared = np.zeros(len(rows), bool), np.zeros(len(rows), COMPARISON)
    blocks, bare = list(by_block(rows["x"], rows["y"], ground.grid)), 0
    tied = side_by_side(partial(_tie, ground, group, rows, compared), blocks)
    for (_, members), (failures, count) in zip(blocks, tied, strict=True):
        kept[members], bare = group.passing(failures), bare + count
    rows, compared = rows[kept], compared[kept]
    if "firn" in ground.fields and not group.spec.ice_equivalent and np.isnan(rows["bed"]).any():
        notes.say(f"{group.section} thickness to ice equivalent: [firn] subtracted")
    report(group, rows, compared, datums, prior_is_bed, notes)
    if not group.spec.at_least:
        report_bare(group, bare, len(rows), notes)
    return rows


def _tie(
    ground: _Ground,
    group: Group,
    rows: np.ndarray,
    compared: np.ndarray,
    part: tuple[Window, np.ndarray],
) -> tuple[dict[str, np.ndarray], int]:
    """Settle the `rows` of one `part` that `by_block` gives, and fill in their rows of `compared`.

    Return which of them fail each test, and how many find no ice well inside the margin.
    """
    (grid, read, fields), (window, members) = ground, part
    block, nodata = rows[members], group.spec.nodata
    down, across = grid.locate(block["x"], block["y"])
    at = down - window.top, across - window.left
    cell, at_picks = nearest_cell(*at, window.shape), Stencil(window.shape, *at)
    under = {
        name: at_picks(read(name, window))
        for name in ("surface", "prior", "geoid", "firn")
        if name in fields and not (name == "firn" and group.spec.ice_equivalent)
    }
    zero = block["thickness"] == 0
    compared["surface_gap"][members] = _settle_thickness(block, under)
    compared["prior"][members] = under["surface"] - under.get("prior", np.nan)
    if "prior" not in fields:
        compared["slope"][members] = _slope(read("surface", window), *at, grid.spacing)
    compared["geoid"][members] = under.get("geoid", np.nan)
    thickness, cover = block["thickness"], read("cover", window)[cell]
    ice = read("mask", window) == 1
    # Along the margin no ice is what anyone would expect.
    is_bare = (zero | (thickness <= 0)) & erode(ice, _MARGIN)[cell]
    if nodata is not None and np.isnan(nodata):
        thickness[is_bare], zero = LEAST_THICKNESS, zero & ~is_bare
    rows[members] = block
    failures = {
        "on floating ice": cover == FLOATING,
        "off the ice": cover != GROUNDED,
        "in a hole of the grids": ~ice[cell] | np.isnan(thickness),
        NOT_POSITIVE: zero | (thickness <= 0),
        f"over {_THICKEST:g} m thick": thickness > _THICKEST,
    }
    return failures, int(np.count_nonzero(is_bare))


def _as_picks(parts: list[np.ndarray]) -> Picks:
    x, y, thickness, error = (
        np.concatenate([rows[name] for rows in parts]) for name in ("x", "y", "thickness", "error")
    )
    return Picks(x, y, thickness, np.minimum(error, _THICKEST))


def by_block(x: np.ndarray, y: np.ndarray, grid: Grid) -> Iterator[tuple[Window, np.ndarray]]:
    """Yield each block that has picks, with a margin to interpolate in, and their indices."""
    row, col = nearest_cell(*grid.locate(x, y), grid.shape)
    blocks = row // BLOCK * grid.cols + col // BLOCK
    for members in tiling.groups(blocks):
        top, left = (BLOCK * int(index) for index in divmod(blocks[members[0]], grid.cols))
        yield Window(top, left, top + BLOCK, left + BLOCK).grow(2).clip(grid.window), members


def _slope(surface: np.ndarray, rows: np.ndarray, cols: np.ndarray, spacing: float) -> np.ndarray:
    """Return the surface's slope, over a length that crevasses do not sway."""
    reach = max(1.0, _SLOPE_REACH / spacing)
    down = sample(surface, rows + reach, cols) - sample(surface, rows - reach, cols)
    across = sample(surface, rows, cols + reach) - sample(surface, rows, cols - reach)
    return np.hypot(down, across) / (2 * reach * spacing)


def _settle_thickness(rows: np.ndarray, under: dict[str, np.ndarray]) -> np.ndarray:
    """Set each row's thickness to the depth of its bed below the region's ice-equivalent surface.

    A bed that cannot be true gives way to the measured thickness. Return how far the survey's own
    surface lies above the region's, unless it is in doubt.
    """
    shift = np.where(rows["shift"] != 0, rows["shift"] * under.get("geoid", 0.0), 0.0)
    firn = np.nan_to_num(under.get("firn", 0.0))
    depth = under["surface"] - (rows["bed"] + shift)
    gap = rows["surface"] + shift - firn - under["surface"]
    far = np.abs(gap) > FARTHEST_SURFACE
    untrue = np.where(rows["derived"], far | (depth <= 0), far & (rows["bed"] == 0))
    untrue &= np.isfinite(rows["thickness"])
    rows["doubt"][untrue], rows["bed"][untrue] = DISAGREEING, np.nan
    by_bed = np.isfinite(rows["bed"])
    rows["thickness"] = np.where(by_bed, depth, rows["thickness"] - firn)
    return np.where(by_bed | (rows["doubt"] == 0), gap, np.nan)
