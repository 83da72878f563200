"""Ties picks to a region's fields: thickness below its surface, on its grounded ice."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator

import numpy as np

from bedres.constants import FLOATING, GROUNDED
from bedres.grid import Grid, Window, sample
from bedres.region import Picks
from bedres.sources.checks import like_geoid
from bedres.sources.notes import Notes
from bedres.sources.picks.groups import NOT_POSITIVE, ROW, Group, causes, no_picks
from bedres.sources.quantities import QUANTITIES
from bedres.sources.rasters.layouts import nearest_cell

BLOCK = 512
_THICKEST = QUANTITIES["thickness"].possible[1]
_LEAST_TO_JUDGE = 10

Reader = Callable[[str, Window], np.ndarray]


def keep_on_ice(
    groups: list[Group], grid: Grid, read: Reader, fields: Collection[str], notes: Notes
) -> Picks:
    """Return the accepted picks in the order of their files, and report on each group."""
    parts = [np.empty(0, ROW)]
    for group in groups:
        rows = np.concatenate([np.empty(0, ROW), *group.rows])
        group.rows.clear()
        kept = np.zeros(len(rows), bool)
        prior, geoid = np.zeros((2, len(rows)), np.float32)
        for window, members in _by_block(rows, grid):
            block = rows[members]
            down, across = grid.locate(block["x"], block["y"])
            at = down - window.top, across - window.left
            cell = nearest_cell(*at, window.shape)
            under = {
                name: sample(read(name, window), *at)
                for name in ("surface", "prior", "geoid", "firn")
                if name in fields
            }
            thickness = _thickness(block, under)
            cover = read("cover", window)[cell]
            failures = {
                "on floating ice": cover == FLOATING,
                "off the ice": cover != GROUNDED,
                "in a hole of the grids": (read("mask", window)[cell] != 1) | np.isnan(thickness),
                NOT_POSITIVE: thickness <= 0,
                f"over {_THICKEST:g} m thick": thickness > _THICKEST,
            }
            kept[members] = group.passing(failures)
            rows["height"][members] = thickness
            prior[members], geoid[members] = (
                under["surface"] - under["prior"],
                under.get("geoid", np.nan),
            )
        rows = rows[kept]
        if "firn" in fields and not rows["is_bed"].all():
            notes.say(f"{group.section} thickness to ice equivalent: [firn] subtracted")
        _report(group, rows, prior[kept], geoid[kept], notes)
        parts.append(rows)
    picks = Picks(
        *(np.concatenate([rows[name] for rows in parts]) for name in ("x", "y", "height"))
    )
    if groups and not len(picks):
        raise no_picks(groups, grid)
    return picks


def _by_block(rows: np.ndarray, grid: Grid) -> Iterator[tuple[Window, np.ndarray]]:
    """Yield each block that has picks, with a margin to interpolate in, and their indices."""
    row, col = nearest_cell(*grid.locate(rows["x"], rows["y"]), grid.shape)
    blocks = row // BLOCK * grid.cols + col // BLOCK
    order = np.argsort(blocks, kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(blocks[order])) + 1) if len(rows) else ():
        top, left = (BLOCK * int(index) for index in divmod(blocks[members[0]], grid.cols))
        yield Window(top, left, top + BLOCK, left + BLOCK).grow(1).clip(grid.window), members


def _thickness(rows: np.ndarray, under: dict[str, np.ndarray]) -> np.ndarray:
    """Return the depth of the bed below the region's ice-equivalent surface."""
    shift = np.where(rows["shift"] != 0, rows["shift"] * under.get("geoid", 0.0), 0.0)
    measured = rows["height"] - np.nan_to_num(under.get("firn", 0.0))
    return np.where(rows["is_bed"], under["surface"] - (rows["height"] + shift), measured)


def _report(
    group: Group, rows: np.ndarray, prior: np.ndarray, geoid: np.ndarray, notes: Notes
) -> None:
    section, total = group.section, len(rows) + group.dropped.total()
    beds = np.count_nonzero(rows["is_bed"])
    notes.say(
        f"{section} {group}: kept {len(rows):,} of {total:,}"
        + (f", {beds:,} of them by their bed elevation" if beds else "")
        + f"; dropped {causes(group.dropped)}"
    )
    if not len(rows):
        notes.warn(f"{section} gave no usable picks.")
        return
    if np.isnan(prior).all():
        return
    error = rows["height"] - prior
    offset = -float(np.median(error))
    notes.say(
        f"{section} prior less picked bed: bias {error.mean():+.1f} m, median {-offset:+.1f} m, "
        f"RMSE {np.sqrt(np.mean(error**2)):.1f} m"
    )
    if len(rows) < _LEAST_TO_JUDGE:
        return
    picked, expected = np.median(rows["height"]), np.median(prior)
    if not expected / 2.8 < picked < expected * 2.8:
        notes.warn(
            f"{section} the picks' median thickness is {picked:.4g} m, and the prior's there is "
            f"{expected:.4g} m. Check the units of both, and which of bed and thickness each holds."
        )
    assumed = group.datum_assumed and beds > len(rows) / 2
    if (assumed or np.isfinite(geoid).any()) and (like := like_geoid(offset, geoid)):
        notes.warn(
            f"{section} the picks lie {offset:+.0f} m from the prior, {like}, so one may be on the "
            "ellipsoid. Check datum under [[picks]], [surface] and [prior]."
        )
