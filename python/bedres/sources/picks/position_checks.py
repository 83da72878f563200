"""Notices a table whose positions are not what they are taken for."""

from __future__ import annotations

import numpy as np

from bedres.errors import BedresError
from bedres.sources.notes import Notes
from bedres.sources.picks.positions import Placer
from bedres.sources.picks.tables import ColumnChunk, Table

_SAME_POINT = 10.0  # m
_DEGREE = 1e5  # m, roughly


class PositionChecks:
    def __init__(self, table: Table, section: str, placer: Placer) -> None:
        self._path, self._section, self._placer = table.path, section, placer
        self._like_degrees: list[bool] = []
        self._unplaced, self._moved = np.empty(0), 0

    def watch(self, batch: ColumnChunk, placed: np.ndarray) -> None:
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
        path, system = self._path, self._placer.system
        if system.is_geographic and not self._like_degrees and len(self._unplaced) > 1:
            raise BedresError(
                f"{path}: its coordinates cannot be longitudes and latitudes. If they are in "
                f'metres, set crs = "EPSG:..." under {self._section}. If they are degrees and '
                "minutes run together, as in 4651.39, convert them."
            )
        if self._moved:
            notes.warn(
                f"{path.name}: in {self._moved:,} rows the geometry and the columns of coordinates "
                "disagree, and the columns are used. If the points were moved, delete the columns."
            )
        # Degrees taken for metres land on the pole, which an Antarctic grid may well hold.
        in_metres = system.is_projected and self._placer.scales["x"] == 1
        if in_metres and self._like_degrees and all(self._like_degrees):
            notes.warn(
                f"{path.name}: its x and y look like degrees. If they are, set "
                f'crs = "EPSG:4326" under {self._section}.'
            )


def _fit_degrees(points: np.ndarray) -> np.ndarray:
    return (np.abs(points).T <= (360, 90)).all(axis=1)
