"""Fit the three numbers of the first guess, and score it on glaciers that the fit leaves out.

    python -m benchmarks.methods.first_guess FOLDER

FOLDER holds a folder for each glacier, with a `manifest.toml` of a surface, a mask and picks. Those
whose names start with the same `--family` are parts of one glacier, and are left out together.
"""

from __future__ import annotations

import argparse
import logging
import re
import tempfile
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import netCDF4
import numpy as np
from scipy.optimize import least_squares

import bedres
from bedres import settings
from bedres.constants import Z90
from bedres.grids.grid import sample
from bedres.learning.standardising import Standardiser
from bedres.methods.gaps import shallow_ice
from bedres.methods.gaps.features import STACK
from bedres.methods.gaps.shallow_ice import Fitted
from bedres.methods.gaps.working_grid import WorkingRegion, merged_cells, unit_length
from bedres.region.picks import LocatedPicks
from bedres.region.reader import Picks, Region

# The weight of an error in a glacier's level, beside one in its shape. It keeps volumes unbiased.
_LEVEL_WEIGHT = 0.6


class Terms(NamedTuple):
    """At a glacier's picks: their thickness, and the terms of `shallow_ice`."""

    picked: np.ndarray
    flow: np.ndarray
    convexity: np.ndarray
    lengths_to_margin: np.ndarray

    def guess(self, fitted: Fitted) -> np.ndarray:
        taper = np.sqrt(-np.expm1(-self.lengths_to_margin / fitted.margin))
        return fitted.level * self.flow * np.exp(-fitted.convexity * self.convexity) * taper


def read_terms(path: Path) -> Terms:
    """Read the features as they are for a region without picks."""
    with Region(path) as region:
        picks = region.picks()
        none = picks[np.zeros(len(picks), bool)]
        length = unit_length(region, LocatedPicks.locate(region, none))
        view = WorkingRegion(region, length, none, merged_cells(length, region.grid.spacing))
        features = Standardiser.unfitted(STACK, settings.load().features, view, length)
        at, found = view.grid.locate(picks.x, picks.y), []
        for convexity in (0, 1):
            with patch.object(shallow_ice, "FITTED", Fitted(1, convexity, 1)):
                raw = {name: sample(one, *at) for name, one in features.raw(view, view.grid.window)}
            found.append(raw["raw.guess"] * np.exp(raw["raw.log_mean"]))
    lengths = raw["raw.margin"] / raw["raw.margin_width"]
    return Terms(picks.thickness, found[0], np.log(found[0] / found[1]), lengths)


def fit(glaciers: list[Terms]) -> Fitted:
    """Least squares, in which each glacier counts alike."""

    def misfits(numbers: np.ndarray) -> np.ndarray:
        parts = []
        for one in glaciers:
            guess, mean = one.guess(Fitted(*numbers)), one.picked.mean()
            shape = (guess / guess.mean() - one.picked / mean) / np.sqrt(len(guess))
            parts += [shape, [_LEVEL_WEIGHT * np.log(guess.mean() / mean)]]
        return np.concatenate(parts)

    bounds = [0.1, -1, 0.1], [10, 1, 100]
    return Fitted(*least_squares(misfits, [1.0, 0.0, 3.0], bounds=bounds).x.round(3).tolist())


def score(path: Path, fitted: Fitted, scratch: Path) -> tuple[float, float, float]:
    """Map a region as if it had no picks. Return the RMSE over the picks' mean, the log of the
    map's mean over theirs, and the share of them inside the 90% interval.
    """
    with (
        patch.object(shallow_ice, "FITTED", fitted),
        patch.object(Region, "picks", lambda _: Picks(*np.empty((3, 0)))),
    ):
        model = bedres.train(path, scratch / "model", overwrite=True)
        bed = bedres.predict(model, path, scratch / "bed.nc", overwrite=True)
    with Region(path) as region, netCDF4.Dataset(bed) as file:
        picks = region.picks()
        at = region.grid.locate(picks.x, picks.y)
        found, sigma = (sample(file[n][:].filled(np.nan), *at) for n in ("thickness", "errbed"))
    error, mean = found - picks.thickness, picks.thickness.mean()
    covered = np.mean(np.abs(error) <= Z90 * sigma)
    return np.sqrt(np.mean(error**2)) / mean, np.log(found.mean() / mean), covered


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--family", default="urumqi", help="a regular expression")
    options = parser.parse_args()
    logging.getLogger("bedres").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as name:
        scratch, rows = Path(name), []
        regions = {
            path.parent.name: bedres.prepare(path, scratch / f"{path.parent.name}.nc")
            for path in sorted(options.folder.glob("*/manifest.toml"))
        }
        terms = {name: read_terms(path) for name, path in regions.items()}
        family = {name: (re.match(options.family, name) or [name])[0] for name in regions}
        print("On all:", fit(list(terms.values())))
        print("\n| Left out | Level | Convexity | Margin | RMSE / mean | Log bias | Coverage |")
        print("|---" + "|---:" * 6 + "|")
        for name, path in regions.items():
            fitted = fit([one for other, one in terms.items() if family[other] != family[name]])
            rows.append(score(path, fitted, scratch))
            print(f"| {name} |", " | ".join(f"{value:.3f}" for value in (*fitted, *rows[-1])), "|")
    rmse, bias, covered = np.transpose(rows)
    print(
        f"\nRMSE / mean {np.exp(np.log(rmse).mean()):.3f} (geometric mean), log bias "
        f"{bias.mean():.2f} +- {bias.std():.2f}, coverage {covered.mean():.0%}"
    )


if __name__ == "__main__":
    main()
