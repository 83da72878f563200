"""Print what each part of the default method earns: the error with it, and with it switched off.

    python -m benchmarks.methods.parts CASES

CASES holds a folder for each case, named KIND-anything, with a `region.nc` and a `withheld.csv` of
x, y, bed and the `cell` over which errors are averaged. docs/accuracy.md describes the kinds.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import logging
import re
import sys
import tempfile
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import netCDF4
import numpy as np

import bedres
from bedres.constants import Z90
from bedres.geostats.outliers import Outliers
from bedres.geostats.smooth_field import SmoothField
from bedres.grids.grid import sample
from bedres.learning.objective import TERMS
from bedres.mapping import passes
from bedres.methods import model_folder
from bedres.methods.gaps import prior_update, regression_kriging, train, transform, trends
from bedres.methods.gaps.error_model import Reach
from bedres.methods.gaps.local_regression import Tents
from bedres.methods.gaps.trend_models import SURFACE
from bedres.region.reader import Region
from bedres.settings import parse_assignment


class Part(NamedTuple):
    """`off` or `settings` switch it off, in the `kinds` of case that need it, and in `training`
    or after.
    """

    name: str
    kinds: str
    off: Callable[[], AbstractContextManager[object]] = contextlib.nullcontext
    training: bool = False
    settings: Mapping[str, object] = {}


def _without(layer: str) -> AbstractContextManager[object]:
    whole = trends.parts_of

    def parts_of(*given: object) -> trends.Parts:
        parts = whole(*given)
        return parts._replace(**{layer: 0 * parts.start})

    return patch.object(trends, "parts_of", parts_of)


def _constant(owner: object, name: str, value: float, like: Callable) -> AbstractContextManager:
    return patch.object(owner, name, lambda *given: np.full(len(like(*given)), value))


def _no_local_regression() -> AbstractContextManager[object]:
    return patch.multiple(Tents, apply=lambda _, __, table: np.zeros(len(table), np.float32))


def _no_marks() -> AbstractContextManager[object]:
    return patch.object(
        regression_kriging, "read_marks", lambda _, window, *__: np.zeros((2, *window.shape))
    )


def _one_mean() -> AbstractContextManager[object]:
    return patch.object(
        transform, "mean_thickness", lambda _, cells, __: SmoothField(cells.thickness.mean())
    )


PARTS = [
    Part("The MLP, with its local terms", "reused", lambda: _without("learned")),
    Part("The CNN", "reused", lambda: _without("cnn")),
    Part(
        "The CNN's five physics losses",
        "reused",
        training=True,
        settings={f"loss.{term}": 0 for term in TERMS if term != "radar"},
    ),
    Part("Local regression and stretch", "reused joined", _no_local_regression),
    Part("A local mean thickness", "joined", _one_mean, training=True),
    Part(
        "Physical lengths",
        "fine",
        lambda: patch.object(train, "unit_length", lambda region, _: 1.4 * region.grid.spacing),
        training=True,
    ),
    Part(
        "Mass conservation",
        "reused",
        lambda: patch.object(passes, "conserves_mass", lambda *_: False),
    ),
    Part(
        "The test of the prior",
        "reused",
        lambda: _constant(prior_update, "informed", 1.0, lambda gap, *_: gap.d),
    ),
    Part(
        "An informed prior",
        "published",
        lambda: _constant(prior_update, "informed", 0.0, lambda gap, *_: gap.d),
    ),
    Part("The prior's marks of radar", "published", _no_marks),
    Part(
        "The return to the prior",
        "corner",
        lambda: _constant(Reach, "speaks_for", 1.0, lambda _, distance: distance),
    ),
    Part(
        "The wider error where untested",
        "alone",
        lambda: _constant(Reach, "trust", 1.0, lambda _, distance, __: distance),
    ),
    Part(
        "Fading on unfamiliar inputs",
        "published",
        lambda: patch.object(trends, "familiarity", np.ones_like),
    ),
    Part(
        "Discounting outliers",
        "reused",
        lambda: patch.object(Outliers, "spilled_noise", lambda *_: 0.0),
    ),
]


def score(case: Path, model: Path, scratch: Path) -> tuple[float, float]:
    """Return the RMSE in metres, and the share of cells inside the 90% interval."""
    bed = bedres.predict(model, case / "region.nc", scratch / "bed.nc", overwrite=True)
    picks = np.genfromtxt(case / "withheld.csv", delimiter=",", names=True)
    _, cell, count = np.unique(picks["cell"], return_inverse=True, return_counts=True)
    with Region(case / "region.nc") as region, netCDF4.Dataset(bed) as file:
        at = region.grid.locate(picks["x"], picks["y"])
        found, sigma = (sample(file[name][:].filled(np.nan), *at) for name in ("bed", "errbed"))
    error, sigma = (np.bincount(cell, values) / count for values in (found - picks["bed"], sigma))
    return float(np.sqrt(np.mean(error**2))), float(np.mean(np.abs(error) <= Z90 * sigma))


def run(
    case: Path, seed: int, only: str, settings: dict[str, object]
) -> dict[tuple[str, str], list[float]]:
    """Return the RMSE and coverage with each part, and then without it."""
    logging.getLogger("bedres").setLevel(logging.ERROR)
    kind, found = case.name.split("-")[0], {}
    parts = [part for part in PARTS if kind in part.kinds.split() and re.search(only, part.name)]
    if not parts:
        return found
    with tempfile.TemporaryDirectory() as name, contextlib.redirect_stdout(io.StringIO()):
        scratch, region = Path(name), case / "region.nc"
        learn = partial(bedres.train, region, seed=seed)
        whole = model = learn(scratch / "whole", settings=settings)
        with_all = score(case, whole, scratch)
        weight = model_folder.read(whole).calibration.trend_models[SURFACE].cnn
        for number, part in enumerate(parts):
            with part.off():
                if part.training:
                    model = learn(scratch / str(number), settings={**settings, **part.settings})
                without = score(case, model if part.training else whole, scratch)
            found[part.name, kind] = [*with_all, *without]
    others = ", ".join(f"{row[2]:.1f}" for row in found.values())
    print(
        f"{case.name}, seed {seed}: {with_all[0]:.1f} m, CNN's weight {weight:.2f}; off: {others}",
        file=sys.stderr,
    )
    return found


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=[42])
    parser.add_argument("--only", default="", help="a pattern that a part's name must hold")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    cases, seeds = zip(*product(sorted(options.cases.iterdir()), options.seeds), strict=True)
    settings = dict(map(parse_assignment, options.set))
    with ProcessPoolExecutor(options.jobs) as pool:
        results = list(pool.map(partial(run, only=options.only, settings=settings), cases, seeds))
    print("| Part | Cases | RMSE without it, over with | Coverage with | Without |")
    print("|---|---|---:|---:|---:|")
    for key in ((part.name, kind) for part in PARTS for kind in part.kinds.split()):
        if rows := [result[key] for result in results if key in result]:
            rmse, covered, rmse_off, covered_off = np.transpose(rows)
            ratio = np.exp(np.log(rmse_off / rmse).mean())
            shares = f"{covered.mean():.0%} | {covered_off.mean():.0%}"
            print(f"| {key[0]} | {key[1]} | {ratio:.3f} | {shares} |")


if __name__ == "__main__":
    main()
