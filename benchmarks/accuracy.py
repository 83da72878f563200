"""Print the error of bedres at withheld radar, beside the prior's and the simple methods'.

    python benchmarks/accuracy.py REGIONS
    python benchmarks/accuracy.py data-manifests/helheim.toml --protocols rebuilt --one-fold

Each argument is a manifest, a folder that holds a manifest.toml, or a folder of such folders.
docs/accuracy.md describes the protocols. `hybrid` and `drift` need scikit-learn.
"""

from __future__ import annotations

import argparse
import hashlib
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

import bedres
from bedres.constants import GROUNDED
from bedres.evaluation import contenders
from bedres.evaluation.contenders import Contender
from bedres.evaluation.holdout import Fold, Holdout
from bedres.evaluation.plan import plan_comparison
from bedres.evaluation.rebuilt_prior import RebuiltPrior
from bedres.evaluation.reference import Reference
from bedres.evaluation.report.result import Result
from bedres.evaluation.scorecard import JsonObject
from bedres.evaluation.verdict import leader
from bedres.fitting.start import start_without
from bedres.grids.grid import Window
from bedres.region.file import RegionFile
from bedres.region.region import Region, RegionView
from bedres.region.splits import MEDIAN_SPLITS
from bedres.runtime.ranks import alone
from bedres.settings import parse_assignment
from bedres.workflows.compare_runs import run_plan

# The splits of `bedres compare` that each protocol starts from.
PROTOCOLS = {
    "rebuilt": ["rebuilt"],
    "update": ["rebuilt"],
    "none": ["rebuilt"],
    "blocks": ["blocks"],
    "halves": list(MEDIAN_SPLITS),
}
METHODS = "kriging,hybrid,drift,bedres"


class WithoutPrior(RegionView):
    """A view of an open region, as if its manifest had named no prior."""

    def __init__(self, region: Region) -> None:
        super().__init__(region)
        self.has_prior = False
        self.fields = tuple(name for name in region.fields if name != "prior_error")
        self.fingerprint = hashlib.sha256(f"{region.fingerprint} bare".encode()).hexdigest()

    def read(self, name: str, window: Window | None = None) -> np.ndarray:
        values = super().read(name, window)
        if name == "prior":
            return np.where(super().read("cover", window) == GROUNDED, np.nan, values)
        return values


def with_older_prior(fold: Fold, region: Region) -> Fold:
    """Krige the prior from one of the two sets of training blocks, so that the other is new."""
    assert fold.split is not None
    older = replace(fold.split, fold=(fold.split.fold + 1) % fold.split.folds)
    known = fold.seen[older.tests(fold.seen.rows, fold.seen.cols)]
    if not len(known):
        raise bedres.BedresError(f"{region.path}: a set of blocks has no pick to make a prior of.")
    return replace(fold, region=RebuiltPrior(region, known.per_cell()))


def holdout_of(protocol: str, region: Region, lineup: list[Contender], one_fold: bool) -> Holdout:
    prior = Reference(None, lambda window: region.read("prior", window))
    plan, _ = plan_comparison(PROTOCOLS[protocol], region, prior, lineup, may_shrink=False)
    folds = [fold for holdout, _ in plan for fold in holdout.folds[: 1 if one_fold else None]]
    if protocol == "update":
        folds = [with_older_prior(fold, region) for fold in folds]
    if protocol == "none":
        region, folds = WithoutPrior(region), [replace(fold, stands_in=True) for fold in folds]
    return Holdout.of(protocol, region, prior, folds)


def manifests(paths: Sequence[Path]) -> Iterator[tuple[str, Path]]:
    """Yield each region's name and manifest."""
    for path in paths:
        if path.is_file():
            found = [path]
        else:
            found = list(path.glob("manifest.toml")) or sorted(path.glob("*/manifest.toml"))
        if not found:
            raise bedres.BedresError(f"{path}: is no manifest, and holds no manifest.toml.")
        for one in found:
            yield one.resolve().parent.name if one.name == "manifest.toml" else one.stem, one


def score_region(manifest: Path, options: argparse.Namespace) -> Iterator[Result]:
    """Yield the result of each protocol. One that the region's picks cannot serve is left out."""
    changes: dict[str, object] = {"train.start": start_without(manifest.parent.name)}
    changes |= map(parse_assignment, options.set)
    paper = contenders.paper_settings("default", changes)
    with tempfile.TemporaryDirectory() as scratch, alone(options.device) as ranks:
        folder = Path(scratch)
        with RegionFile(bedres.prepare(manifest, folder / "region.nc")) as region:
            lineup, _ = contenders.choose([options.methods], (), paper, changes, region.fields)
            for protocol in options.protocols:
                try:
                    holdout = holdout_of(protocol, region, lineup, options.one_fold)
                except bedres.BedresError as error:
                    cause = str(error).removeprefix(f"{region.path}: ")
                    print(f"{manifest}: {protocol} is left out: {cause}", file=sys.stderr)
                    continue
                yield from run_plan([(holdout, lineup)], folder, ranks)


def figure(errors: JsonObject) -> str:
    if errors["coverage"] is None:
        return f"{errors['rmse']:.1f}"
    return f"{errors['rmse']:.1f} ({errors['coverage']:.0%}, {errors['crps']:.1f})"


def print_row(*cells: str) -> None:
    """This file runs as a script, so it can import nothing from beside it."""
    print(f"| {' | '.join(cells)} |", flush=True)


def print_table(options: argparse.Namespace) -> None:
    groups: dict[str, list[JsonObject]] = {}
    for name, manifest in list(manifests(options.regions)):
        for result in score_region(manifest, options):
            radar, test = result.scores["radar"], result.scores["test"]
            if not groups:
                print("RMSE (the share of cells inside the 90% interval, CRPS), in metres.\n")
                print_row("Region", "Protocol", "Prior saw the picks", "Cells", *radar)
                print_row(*["---"] * 3, *["---:"] * (1 + len(radar)))
            saw = "no" if result.holdout.folds[0].is_rebuilt else "may have"
            print_row(name, test["split"], saw, f"{test['cells']:,}", *map(figure, radar.values()))
            groups.setdefault(saw, []).append(result.scores)
    if not groups:
        raise bedres.BedresError("No region could be scored.")
    for saw, rows in groups.items():
        ratios = (f"{leader(rows, [method])[1]:.3f}" for method in rows[0]["radar"])
        print_row("Over the prior's, geometric mean", "", saw, "", *ratios)


def main(arguments: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("regions", nargs="+", type=Path)
    parser.add_argument("--protocols", default="all", help=f"any of {','.join(PROTOCOLS)}")
    parser.add_argument("--methods", default=METHODS, help="as in bedres compare: %(default)s")
    parser.add_argument("--one-fold", action="store_true", help="withhold one set of blocks only")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--device", default="auto", choices=("auto", "cpu", "cuda"))
    options = parser.parse_args(arguments)
    try:
        named = contenders.names("--protocols", [options.protocols], list(PROTOCOLS))
        options.protocols = list(PROTOCOLS) if contenders.ALL in named else named
        print_table(options)
    except bedres.BedresError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main(sys.argv[1:])
