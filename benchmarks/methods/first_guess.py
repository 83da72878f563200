"""Fit the three numbers of the first guess: to all glaciers, and with each one left out.

    python -m benchmarks.methods.first_guess FOLDER

FOLDER holds a folder for each glacier, with a `manifest.toml` of a surface, a mask and picks. Those
whose names start with the same `--family` are parts of one glacier, and are left out together.
"""

from __future__ import annotations

import argparse
import re
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from scipy.optimize import least_squares

import bedres
from bedres.fitting.levels import unit_length
from bedres.grids.grid import sample
from bedres.region.file import RegionFile
from bedres.region.picks import LocatedPicks
from bedres.stages.trend import shallow_ice
from bedres.stages.trend.features import unfitted_features
from bedres.stages.trend.shallow_ice import Fitted
from bedres.stages.working_grid import WorkingRegion
from benchmarks.cases import print_head, print_row, scratch

FAMILY = "urumqi"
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
    with RegionFile(path) as region:
        picks = region.picks()
        none = picks[np.zeros(len(picks), bool)]
        length = unit_length(region, LocatedPicks.locate(region, none))
        view = WorkingRegion(region, none, length)
        features = unfitted_features(view, length)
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


def terms_of(manifests: list[Path]) -> dict[Path, Terms]:
    with scratch() as folder:
        return {
            path: read_terms(bedres.prepare(path, folder / "region.nc", overwrite=True))
            for path in manifests
        }


def fitted_without(manifests: list[Path], family: str) -> dict[Path, Fitted]:
    """Return, for each glacier, the fit to those of other families."""
    terms = terms_of(manifests)
    names = {path: (re.match(family, path.parent.name) or [path.parent.name])[0] for path in terms}
    return {
        path: fit([one for other, one in terms.items() if names[other] != names[path]])
        for path in terms
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--family", default=FAMILY, help="a regular expression")
    options = parser.parse_args()
    manifests = sorted(options.folder.glob("*/manifest.toml"))
    print_head("Left out", "Level", "Convexity", "Margin")
    print_row("None", *map(str, fit(list(terms_of(manifests).values()))))
    for path, fitted in fitted_without(manifests, options.family).items():
        print_row(path.parent.name, *map(str, fitted))


if __name__ == "__main__":
    main()
