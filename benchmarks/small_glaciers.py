"""Print the error on glaciers that have a DEM and an outline, and little radar or none.

    python -m benchmarks.small_glaciers FOLDER

FOLDER is as for `benchmarks.methods.first_guess`. Each glacier is mapped with the first guess
and the start fitted to others. docs/accuracy.md describes the rows.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

import bedres
from bedres.grids.grid import sample
from bedres.grids.tiling import square_numbers
from bedres.stages.trend import shallow_ice
from benchmarks.cases import Case, each, grid_of, print_head, print_row, read, scratch
from benchmarks.methods.first_guess import FAMILY, fitted_without

MEMBERS = 64


def _in_squares(glacier: Case, share: float) -> np.ndarray:
    """Choose at random, but not all, squares that are a quarter as wide as the glacier."""
    side = max(round(glacier.fields["mask"].sum() ** 0.5 / 4), 1)
    square = square_numbers(glacier.grid, glacier.points, side)
    order = np.random.default_rng(0).permutation(square.max() + 1)
    held = np.cumsum(np.bincount(square)[order])[:-1] / len(square)
    return np.isin(square, order[: 1 + np.abs(held - share).argmin()])


def _lower_half(glacier: Case) -> np.ndarray:
    height = sample(glacier.fields["surface"], *glacier.points.T)
    return height < np.median(height)


KEPT: dict[str, Callable[[Case], np.ndarray]] = {
    "Two thirds": lambda glacier: _in_squares(glacier, 2 / 3),
    "A fifth": lambda glacier: _in_squares(glacier, 1 / 5),
    "The lower half": _lower_half,
    "None": lambda glacier: np.zeros(len(glacier.picks), bool),
}


class Result(NamedTuple):
    """Errors are shares of the mean picked thickness. `level` is the log of the map's mean at the
    withheld picks over theirs, and `held` whether 90% of the members' means span theirs.
    """

    kriging: float
    rmse: float
    coverage: float
    crps: float
    level: float
    held: bool


def run(job: tuple[Path, shallow_ice.Fitted, str]) -> Result:
    manifest, fitted, kept = job
    glacier = Case.whole(manifest)
    case, mean = glacier.keeping(KEPT[kept](glacier)), glacier.picks.thickness.mean()
    with scratch() as folder, patch.object(shallow_ice, "FITTED", fitted):
        region = case.prepare(folder)
        model = bedres.train(region, folder / "model", settings=case.settings)
        rmse, coverage, crps = case.score(model, region)
        beds = bedres.simulate(model, region, folder / "beds.nc", count=MEMBERS)
        radar, grid = case.withheld, grid_of(region)
        mapped = radar.at(grid, read(folder / "bed.nc", "thickness")).mean()
        low, high = np.percentile(radar.at(grid, read(beds, "thickness")).mean(axis=1), [5, 95])
    true = np.mean(radar.at(case.grid, case.fields["surface"]) - radar.means(radar.bed))
    kriging = case.kriged().prior_rmse if len(case.picks) else np.nan
    level, held = np.log(mapped / true), low <= true <= high
    return Result(kriging / mean, rmse / mean, coverage, crps / mean, level, held)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--family", default=FAMILY, help="a regular expression")
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    fits = fitted_without(sorted(options.folder.glob("*/manifest.toml")), options.family)
    print_head(
        "Picks kept", "Kriging", "bedres", "Coverage", "CRPS", "Error of the level", "Mean held"
    )
    for kept in KEPT:
        rows = list(each(run, [(*one, kept) for one in fits.items()], options.jobs))
        found = Result(*np.transpose(rows))
        kriging, rmse, crps = np.exp(np.log([found.kriging, found.rmse, found.crps]).mean(axis=1))
        print_row(
            kept,
            "" if np.isnan(kriging) else f"{kriging:.3f}",
            f"{rmse:.3f}",
            f"{found.coverage.mean():.0%}",
            f"{crps:.3f}",
            f"{np.sqrt(np.mean(found.level**2)):.2f}",
            f"{found.held.sum():.0f} of {len(rows)}",
        )


if __name__ == "__main__":
    main()
