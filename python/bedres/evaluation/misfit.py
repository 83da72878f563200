"""Runs a method's map past a fold, window by window, and keeps what the scores need."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import BadZipFile

import numpy as np

from bedres.errors import BedresError
from bedres.evaluation import metrics
from bedres.evaluation.holdout import Fold, Holdout
from bedres.geometry import distance_to
from bedres.grids.grid import Window, nearest_cell, sample
from bedres.grids.overview import Overview
from bedres.grids.physics import MASS_FIELDS, MASS_RADIUS, mass_residual, rms
from bedres.kernels.kdtree import KDTree
from bedres.mapping.bed import BedMap, layers
from bedres.mapping.shore import WholeBed
from bedres.region.region import Region
from bedres.runtime.outputs import replacing

# The upper edges, in cells, of the bins of distance to any pick.
MAP_BINS = (2, 6)
_HALO = max(MASS_RADIUS + 1, MAP_BINS[-1], metrics.SSIM_WINDOW // 2)

_GROUPS = ("radar", "sums", "maps", "stations")
_AT_STATIONS = ("bed", "errbed", "surface")

Arrays = dict[str, np.ndarray]


class Fitted(NamedTuple):
    """A method's map, and what fitting it found."""

    map: BedMap
    found: dict[str, Any]


@dataclass(frozen=True)
class Misfit:
    """`radar` has a value for each cell of withheld picks, `sums` add up over windows and folds,
    `maps` are thinned pictures of the region, and `stations` has the values along the holdout's
    profiles, end to end. `fits` says, for each fold, what fitting the method found.
    """

    radar: Arrays
    sums: Arrays
    maps: Arrays
    stations: Arrays
    fits: list[dict[str, Any]] = field(default_factory=list)

    @property
    def error(self) -> np.ndarray:
        return self.radar["bed"] - self.radar["observed"]

    @property
    def rmse(self) -> float:
        return rms(self.error)

    @classmethod
    def pool(cls, parts: Sequence[Misfit]) -> Misfit:
        first = parts[0]
        return cls(
            {name: np.concatenate([part.radar[name] for part in parts]) for name in first.radar},
            {name: np.sum([part.sums[name] for part in parts], axis=0) for name in first.sums},
            {name: reduce(np.fmax, [part.maps[name] for part in parts]) for name in first.maps},
            {name: reduce(np.fmax, [p.stations[name] for p in parts]) for name in first.stations},
            [fit for part in parts for fit in part.fits],
        )

    def save(self, path: Path) -> None:
        arrays: dict[str, Any] = {"fits": json.dumps(self.fits)}
        for group in _GROUPS:
            arrays |= {f"{group}.{name}": values for name, values in getattr(self, group).items()}
        with replacing(path) as draft, draft.open("wb") as file:
            np.savez(file, **arrays)

    @classmethod
    def load(cls, path: Path) -> Misfit:
        try:
            with path.open("rb") as file, np.load(file) as saved:
                groups: dict[str, Any] = {group: {} for group in _GROUPS}
                for key in saved:
                    group, _, name = key.partition(".")
                    if name:
                        groups[group][name] = saved[key]
                return cls(**groups, fits=json.loads(saved["fits"].item()))
        except (BadZipFile, ValueError, KeyError, EOFError) as error:
            raise BedresError(f"{path}: is damaged ({error}). Delete it, and resume.") from None


def needed(holdout: Holdout) -> Window:
    """Return the window outside which `measure` asks a method for nothing."""
    whole = holdout.region.grid.window
    return whole if holdout.is_small else holdout.frame.grow(_HALO).clip(whole)


def measure(
    method: BedMap,
    region: Region,
    holdout: Holdout,
    fold: Fold,
    velocity_factor: float = 1.0,
    *,
    pictured: bool = True,
) -> Misfit:
    """`region` is the one that the method was given.

    Only what is scored is mapped, unless the method is `pictured` and the region is small.
    """
    withheld, totals = fold.withheld, []
    at_picks = np.full((2, len(withheld)), np.nan)
    pictures = _Pictures(holdout, fold)
    whole = pictured and holdout.is_small
    for window in [region.grid.window] if whole else fold.windows(region):
        wide = window.grow(_HALO).clip(region.grid.window)
        inner, ice = window.within(wide), region.read("mask", wide) > 0
        mapped = layers(method, region, wide)
        if not np.isfinite(mapped["bed"][ice]).all():
            raise BedresError(f"{region.path}: the map has holes on the ice. Check the fields.")
        here = withheld.inside(window)
        at_picks[:, here] = withheld.sample(np.stack([mapped["bed"], mapped["errbed"]]), wide, here)

        scored = np.zeros(wide.shape, bool)
        scored[inner] = ice[inner] & fold.core(window)
        mapped["reference"] = fold.reference_bed(holdout.reference, wide)
        agreement = _agreement(mapped, scored, _distance(holdout, fold, wide), holdout.span)
        mass = _mass(holdout, wide, mapped["thickness"], velocity_factor)
        totals.append(agreement | {"mass": _total(mass[scored] ** 2)})
        if whole:
            # No score reads the bed under water, since only a small region has it mapped here.
            mapped |= WholeBed.of(method, region).layers(wide)
        if pictured:
            pictures.add(window, wide, mapped)
    sums = {name: np.sum([total[name] for total in totals], axis=0) for name in totals[0]}
    return Misfit(_per_cell(fold, *at_picks), sums, pictures.overview.layers, pictures.values)


class _Pictures:
    """Keeps a thinned copy of a fold's map, and its values along the profiles.

    Of several folds, each gives only its own test core. But lines make no picture, so the first
    fold of them gives the whole of it, and each profile is that of the fold that withholds it.
    """

    def __init__(self, holdout: Holdout, fold: Fold) -> None:
        self._holdout, self._fold, self._alone = holdout, fold, len(holdout.folds) == 1
        self.overview = Overview(holdout.region.grid)
        self._stations = np.vstack([np.empty((0, 2)), *(one.stations for one in holdout.profiles)])
        self.values = {name: np.full(len(self._stations), np.nan) for name in _AT_STATIONS}

    def add(self, window: Window, wide: Window, mapped: Arrays) -> None:
        """Take a window from layers that cover a `wide` one around it."""
        grid, own = self.overview.grid, self._fold.core(window) | self._alone
        names = ["bed", "thickness", "errbed"]
        if self._holdout.reference.path:
            names.append("reference")
        inner = window.within(wide)
        is_first = self._fold is self._holdout.folds[0]
        shown = is_first if self._holdout.name == "lines" else own
        self.overview.add(window, {n: np.where(shown, mapped[n][inner], np.nan) for n in names})

        rows, cols = self._stations.T
        row = nearest_cell(rows, grid.rows) - window.top
        col = nearest_cell(cols, grid.cols) - window.left
        here = np.flatnonzero((row >= 0) & (row < len(own)) & (col >= 0) & (col < own.shape[1]))
        is_lines = self._holdout.name == "lines" and not self._alone
        here = here[self._on_own_lines()[here] if is_lines else own[row[here], col[here]]]
        for name, values in self.values.items():
            values[here] = sample(mapped[name], rows[here] - wide.top, cols[here] - wide.left)

    def _on_own_lines(self) -> np.ndarray:
        """Tell, for each station, whether this fold withholds more of its line than any other."""
        owned = [np.empty(0, bool)]
        for profile in self._holdout.profiles:
            folds, at = self._holdout.folds, profile.stations.T
            tested = [fold.split.tests(*at).sum() for fold in folds if fold.split]
            owned.append(
                np.full(len(profile.stations), folds[int(np.argmax(tested))] is self._fold)
            )
        return np.concatenate(owned)


def _per_cell(fold: Fold, bed: np.ndarray, sigma: np.ndarray) -> Arrays:
    """Average the picks of each cell, so that densely sampled lines do not outvote sparse ones."""
    cells = fold.withheld.per_cell()
    index = np.searchsorted(cells.cell, fold.withheld.cell)
    count = np.bincount(index, minlength=len(cells))
    return {
        "row": cells.cell // cells.width,
        "col": cells.cell % cells.width,
        "picks": count,
        "observed": cells.bed,
        "bed": np.bincount(index, bed, len(cells)) / count,
        "sigma": np.bincount(index, sigma, len(cells)) / count,
        "distance": KDTree(fold.seen.per_cell().points).query(cells.points, 1)[0][:, 0],
    }


def _distance(holdout: Holdout, fold: Fold, window: Window) -> np.ndarray:
    picked = np.zeros(window.shape, bool)
    for radar in (holdout.picked, fold.withheld):
        rows, cols = np.divmod(radar.cell[radar.inside(window)], radar.width)
        picked[rows - window.top, cols - window.left] = True
    return distance_to(picked)


def _agreement(mapped: Arrays, scored: np.ndarray, distance: np.ndarray, span: float) -> Arrays:
    bed, reference = mapped["bed"], mapped["reference"]
    both = scored & np.isfinite(reference)
    return {
        "bins": metrics.binned(bed[both], reference[both], distance[both], MAP_BINS),
        "ssim": _total(metrics.similarity(bed, reference, span)[both]),
        "tri": _total(np.abs(metrics.ruggedness(bed) - metrics.ruggedness(reference))[both]),
    }


def _mass(holdout: Holdout, window: Window, thickness: np.ndarray, factor: float) -> np.ndarray:
    region = holdout.region
    if not set(MASS_FIELDS) <= set(region.fields):
        return np.full(window.shape, np.nan)
    fields = region.read_all((*MASS_FIELDS, "mask"), window)
    return mass_residual(thickness, fields, region.grid.spacing, factor)


def _total(values: np.ndarray) -> np.ndarray:
    """Return the count and the sum of the values that are known."""
    return np.array([np.isfinite(values).sum(), np.nansum(values, dtype=float)])
