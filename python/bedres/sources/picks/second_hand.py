"""Takes the cells where the prior had radar as picks, for `[[picks]]` with `from = "prior"`."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from bedres.constants import LEAST_PRIOR_SHARE, UNDERSTATED
from bedres.grids.grid import Grid, sample
from bedres.kernels.kdtree import KDTree
from bedres.region.region import Picks
from bedres.sources.fields.prior_radar import PriorRadar
from bedres.sources.manifest.schema import PicksSpec
from bedres.sources.notes import Notes
from bedres.sources.picks.on_ice import Reader, by_block
from bedres.sources.rasters.layouts import nearest_cell

_SECTION = '[[picks]] from = "prior"'
# A pick of the user's own takes the place of those within this distance. It may be the very
# sounding that they were made from.
_REPLACED = 2.0  # cells of the prior or of the grid, whichever are wider
# Of the thickness: about what BedMachine misses radar by in the cells where it had some.
_UNSTATED_SHARE = 0.1


def with_second_hand(
    own: Picks,
    spec: PicksSpec,
    radar: PriorRadar | None,
    grid: Grid,
    read: Reader,
    fields: Collection[str],
    notes: Notes,
) -> Picks:
    """Return the user's `own` picks, and one in the middle of each cell that the prior marks."""
    if radar is None:
        notes.refuse(
            f"{_SECTION} needs to know where the prior had radar, and the prior's file has neither "
            "BedMachine's dataid nor Bedmap3's thickness_survey_count. Give the product's own "
            "file, or remove that section."
        )
        return own
    x, y = radar.places()
    thickness, stated = _prior_at(x, y, grid, read, fields)
    on_ice = thickness > 0
    if not on_ice.any():
        line = f"{_SECTION} the prior had no radar on this grid's grounded ice"
        if len(own):
            notes.say(line)
        else:
            notes.refuse(f"{line}. Widen bounds under [grid], or remove that section.")
        return own
    distance = KDTree(np.c_[own.x, own.y]).query(np.c_[x, y], 1)[0][:, 0]
    kept = on_ice & (distance > _REPLACED * max(radar.cell_size, grid.spacing))
    notes.say(
        f"{_SECTION}: kept {kept.sum():,} of {len(x):,} cells as second-hand picks; "
        f"{np.sum(~on_ice):,} are off the grounded ice, and {np.sum(on_ice & ~kept):,} give way to "
        "your own picks"
    )
    error = np.hypot(UNDERSTATED * stated, LEAST_PRIOR_SHARE * thickness)
    error = np.where(np.isnan(error), _UNSTATED_SHARE * thickness, error)
    if spec.error:
        error[:] = spec.error
    taken = Picks(x, y, thickness, error, np.ones(len(x), bool))[kept]
    return Picks(*map(np.concatenate, zip(vars(own).values(), vars(taken).values(), strict=True)))


def _prior_at(
    x: np.ndarray, y: np.ndarray, grid: Grid, read: Reader, fields: Collection[str]
) -> np.ndarray:
    """Return the prior's thickness, NaN off the grounded ice, and its stated error or NaN."""
    thickness, stated = found = np.full((2, len(x)), np.nan)
    for window, here in by_block(x, y, grid):
        rows, cols = grid.locate(x[here], y[here])
        at = rows - window.top, cols - window.left
        on_ice = read("mask", window)[nearest_cell(*at, window.shape)] == 1
        column = sample(read("surface", window) - read("prior", window), *at)
        thickness[here] = np.where(on_ice, column, np.nan)
        if "prior_error" in fields:
            stated[here] = sample(read("prior_error", window), *at)
    return found
