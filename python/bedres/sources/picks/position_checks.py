"""Notices a table whose positions are not what they are taken for."""

from __future__ import annotations

import numpy as np

from bedres.errors import BedresError
from bedres.grids.grid import Grid
from bedres.sources.notes import Notes
from bedres.sources.picks.groups import Group
from bedres.sources.picks.positions import Placer
from bedres.sources.picks.tables import ColumnChunk, Table
from bedres.sources.rasters.layouts import inside

_SAME_POINT = 10.0  # m
_DEGREE = 1e5  # m, roughly


class PositionChecks:
    def __init__(self, table: Table, group: Group, placer: Placer, grid: Grid) -> None:
        self._path, self._group, self._placer, self._grid = table.path, group, placer, grid
        # The rows, those on the grid, and those that would be with x and y swapped.
        self._counts = np.zeros(3, int)
        self._like_degrees: list[bool] = []
        self._unplaced, self._moved = np.empty(0), 0

    def watch(self, batch: ColumnChunk, placed: np.ndarray, on_grid: np.ndarray) -> None:
        self._counts[:2] += len(on_grid), on_grid.sum()
        if not self._counts[1]:
            swapped = self._placer.place({"x": batch["y"], "y": batch["x"]})
            self._counts[2] += inside(*self._grid.locate(*swapped), self._grid.shape).sum()
        stored = np.array([batch["x"], batch["y"]], float)
        if placed.any():
            self._like_degrees.append(bool(_fit_degrees(stored[:, placed]).all()))
        # One value that cannot be placed may be a fill. Two are positions.
        if len(self._unplaced) < 2:
            given = (np.abs(stored) < 1e9).all(axis=0)
            self._unplaced = np.union1d(self._unplaced, stored[0, given & ~placed])
        if "point_x" in batch:
            point = np.array([batch["point_x"], batch["point_y"]])
            comparable = _fit_degrees(stored) == _fit_degrees(point)
            apart = np.hypot(*(stored - point)) * np.where(_fit_degrees(stored), _DEGREE, 1)
            self._moved += int(np.sum(comparable & (apart > _SAME_POINT)))

    def report(self, notes: Notes) -> None:
        path, system, section = self._path, self._placer.system, self._group.section
        rows, on_grid, if_swapped = self._counts
        if not on_grid and if_swapped > rows / 2:
            line = f"{path.name}: its rows lie on the grid only with x and y swapped"
            notes.refuse(f'{line}. Under {section}, set x = "..." and y = "..." to the right ones.')
        if system.is_geographic and not self._like_degrees and len(self._unplaced) > 1:
            raise BedresError(
                f"{path}: its coordinates cannot be longitudes and latitudes. If they are in "
                f'metres, set crs = "EPSG:..." under {section}. If they are degrees and '
                "minutes run together, as in 4651.39, convert them."
            )
        if self._moved:
            notes.refuse(
                f"{path.name}: in {self._moved:,} rows the geometry and the columns of coordinates "
                f'disagree. Under {section}, name the right ones with x = "..." and y = "...".',
                unless=self._group.spec.x,
            )
        # Degrees taken for metres land on the pole, which an Antarctic grid may well hold.
        in_metres = system.is_projected and self._placer.scales["x"] == 1
        if in_metres and self._like_degrees and all(self._like_degrees):
            notes.refuse(
                f"{path.name}: its x and y look like degrees. Set "
                f'crs = "EPSG:4326" under {section}.'
            )


def _fit_degrees(points: np.ndarray) -> np.ndarray:
    return (np.abs(points).T <= (360, 90)).all(axis=1)
