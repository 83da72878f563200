"""The table beside a bed or an ensemble, with a row for each glacier of the inventory."""

from __future__ import annotations

import csv
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from bedres.errors import BedresError
from bedres.output.glacier_sums import ABOVE_FLOTATION, AREA, BELOW_SEA, GREATEST, VOLUME
from bedres.region.glaciers import Glaciers
from bedres.region.picks import LocatedPicks
from bedres.region.region import Picks, Region
from bedres.runtime.console import log
from bedres.runtime.outputs import replacing

SUFFIX = ".glaciers.csv"
POINTS = (5, 50, 95)  # percentiles of an ensemble
_FEW_CELLS = 10
_PARTLY = 0.9  # of an outline's area
# A spreadsheet takes a field that starts with one of these for a formula.
_FORMULA = ("=", "+", "-", "@", "\t", "\r", "\n")


def save_table(path: Path, region: Region, picks: Picks, sums: np.ndarray) -> None:
    """Write the `GlacierSums.values` of a bed or, given those of each member, their percentiles.

    A region without polygons has no table.
    """
    if (inventory := region.inventory) is None:
        return
    sums = sums[..., 1:, :]
    area = sums.reshape(-1, *sums.shape[-2:])[0, :, AREA]
    cells = LocatedPicks.locate(region, picks).cell
    counts = np.bincount(Glaciers(region).at(cells), minlength=len(inventory) + 1)[1:]
    small = inventory.area < region.grid.spacing**2
    numbers = {
        "area_km2": np.where(small & (area == 0), inventory.area, area) / 1e6,
        "outline_area_km2": inventory.area / 1e6,
        **_measures(sums, area),
    }
    columns: dict[str, list[str]] = {
        "id": [as_text(text) for text in inventory.ids],
        "name": [as_text(text) for text in inventory.names],
        **{name: [_number(value) for value in values] for name, values in numbers.items()},
        "picks": [str(count) for count in counts],
        "note": [
            _note(*row, region.grid.spacing**2)
            for row in zip(
                area, inventory.area, inventory.on_grid, counts, inventory.notes, strict=True
            )
        ],
    }
    _write(path, columns)
    log.info("Listed %s glacier(s), %s with picks.", f"{len(area):,}", f"{np.sum(counts > 0):,}")


def _measures(sums: np.ndarray, area: np.ndarray) -> Mapping[str, np.ndarray]:
    """A glacier without a mapped cell has NaN."""
    sums = np.where(area[:, None] > 0, sums, np.nan)
    measures = {
        "volume_km3": sums[..., VOLUME] / 1e9,
        "mean_thickness_m": sums[..., VOLUME] / sums[..., AREA],
        "greatest_thickness_m": sums[..., GREATEST],
        "volume_below_sea_level_km3": sums[..., BELOW_SEA] / 1e9,
        "volume_above_flotation_km3": sums[..., ABOVE_FLOTATION] / 1e9,
    }
    if sums.ndim == 2:
        return measures
    return {
        f"{name}_p{point:02d}": np.percentile(values, point, axis=0)
        for name, values in measures.items()
        for point in POINTS
    }


def _note(area: float, outline: float, on_grid: float, picks: int, found: str, cell: float) -> str:
    notes = [as_text(found)] if found else []
    if on_grid < 0.995:
        notes.append(f"the grid holds only {on_grid:.0%} of the outline")
    if outline < cell:
        notes.append("smaller than a cell" + (": its volume is a whole cell's" if area else ""))
    elif outline < _FEW_CELLS * cell:
        notes.append(f"smaller than {_FEW_CELLS} cells")
    elif 0 < area < _PARTLY * outline * on_grid:
        notes.append(f"only {area / outline:.0%} of the outline is mapped")
    if not area:
        notes.append("no cell is mapped")
    elif not picks:
        notes.append("no radar checked it")
    return "; ".join(notes)


def as_text(text: str) -> str:
    """Return a user's text so that a spreadsheet does not run it.

    >>> as_text("=1+1"), as_text("Mer de Glace")
    ("'=1+1", 'Mer de Glace')
    """
    return "'" + text if text.startswith(_FORMULA) else text


def _number(value: float) -> str:
    if np.isnan(value):
        return ""
    return np.format_float_positional(value, 7, fractional=False, trim="-")


def add_ranges(table: Path, ensemble: Path) -> None:
    """Give a bed's table the percentiles in that of its `ensemble`, in place of any that it has."""
    own, theirs = _columns(table), _columns(ensemble)
    ends = tuple(f"_p{point:02d}" for point in POINTS)
    ranges = {name: values for name, values in theirs.items() if name.endswith(ends)}
    if own | ranges != own:
        last = {name: own.pop(name) for name in ("picks", "note")}
        _write(table, own | ranges | last)


def _columns(path: Path) -> dict[str, list[str]]:
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            return {name: values for name, *values in zip(*csv.reader(file), strict=True)}
    except ValueError:
        raise BedresError(f"{path}: was changed after it was written. Remove it.") from None


def _write(path: Path, columns: Mapping[str, list[str]]) -> None:
    # Excel needs the mark to read UTF-8, and plain text is better without it.
    plain = all(text.isascii() for values in columns.values() for text in values)
    with (
        replacing(path) as draft,
        draft.open("w", newline="", encoding="ascii" if plain else "utf-8-sig") as file,
    ):
        csv.writer(file).writerows([list(columns), *zip(*columns.values(), strict=True)])
