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
from bedres.geometry import KDTree, distance_to
from bedres.grid import Window
from bedres.mapping.bed import BedMap, layers
from bedres.overview import Overview
from bedres.physics import MASS_FIELDS, MASS_RADIUS, mass_residual
from bedres.region import Region
from bedres.runtime.outputs import replacing

# The upper edges, in cells, of the bins of distance to any pick.
MAP_BINS = (2, 6)
_HALO = max(MASS_RADIUS + 1, MAP_BINS[-1], metrics.SSIM_WINDOW // 2)

Arrays = dict[str, np.ndarray]


class Fitted(NamedTuple):
    """A method's map, and what fitting it found."""

    map: BedMap
    found: dict[str, Any]


@dataclass(frozen=True)
class Misfit:
    """`radar` has a value for each cell of withheld picks, `sums` add up over windows and folds,
    and `maps` are thinned pictures of the holdout's frame. `fits` says, for each fold, what fitting
    the method found.
    """

    radar: Arrays
    sums: Arrays
    maps: Arrays
    fits: list[dict[str, Any]] = field(default_factory=list)

    @property
    def error(self) -> np.ndarray:
        return self.radar["bed"] - self.radar["observed"]

    @classmethod
    def pool(cls, parts: Sequence[Misfit]) -> Misfit:
        first = parts[0]
        return cls(
            {name: np.concatenate([part.radar[name] for part in parts]) for name in first.radar},
            {name: np.sum([part.sums[name] for part in parts], axis=0) for name in first.sums},
            {name: reduce(np.fmax, [part.maps[name] for part in parts]) for name in first.maps},
            [fit for part in parts for fit in part.fits],
        )

    def save(self, path: Path) -> None:
        arrays: dict[str, Any] = {"fits": json.dumps(self.fits)}
        for group in ("radar", "sums", "maps"):
            arrays |= {f"{group}.{name}": values for name, values in getattr(self, group).items()}
        with replacing(path) as draft, draft.open("wb") as file:
            np.savez(file, **arrays)

    @classmethod
    def load(cls, path: Path) -> Misfit:
        try:
            with path.open("rb") as file, np.load(file) as saved:
                radar, sums, maps = (
                    {key.removeprefix(group): saved[key] for key in saved if key.startswith(group)}
                    for group in ("radar.", "sums.", "maps.")
                )
                return cls(radar, sums, maps, json.loads(saved["fits"].item()))
        except (BadZipFile, ValueError, KeyError, EOFError) as error:
            raise BedresError(f"{path}: is damaged ({error}). Delete it, and resume.") from None


def measure(
    method: BedMap, region: Region, holdout: Holdout, fold: Fold, velocity_factor: float = 1.0
) -> Misfit:
    """`region` is the one that the method was given."""
    frame, withheld = holdout.frame, fold.withheld
    overview, totals = Overview(region.grid.subgrid(frame)), []
    at_picks = np.full((2, len(withheld)), np.nan)
    for window in fold.windows(region):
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
        shown = ["bed", "errbed", "reference"] if holdout.reference.path else ["bed", "errbed"]
        rows, cols = window.within(frame)
        overview.add(
            Window(rows.start, cols.start, rows.stop, cols.stop),
            {name: np.where(scored, mapped[name], np.nan)[inner] for name in shown},
        )
    sums = {name: np.sum([total[name] for total in totals], axis=0) for name in totals[0]}
    return Misfit(_per_cell(fold, *at_picks), sums, overview.layers)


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
