"""Print how the error at withheld radar changes when the same question is asked in other ways.

    python -m benchmarks.steadiness REGION REGION...

Each REGION is a folder with a manifest.toml that names a prior and velocities. It is joined with
the next one, and the last with the first. docs/accuracy.md describes the rows.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.cases import SIDES, Case, Score, each, manifest_in, print_head, print_row, rebuilt

# Each takes a case and the one to join it with.
CHANGES: dict[str, Callable[[Case, Case], Case]] = {
    "Cells a third as wide": lambda case, _: case.finer(3),
    "3 m of noise on the surface": lambda case, _: case.noisy(3),
    "The prior is a spline through the picks": lambda case, _: case.splined(),
    "The prior is blurred by 5 cells": lambda case, _: case.blurred(5),
    "No prior": lambda case, _: case.without_prior(),
    "The next region is on the same grid": Case.beside,
}


def figure(score: Score, against: float) -> str:
    """Return the RMSE over another, then the coverage and the CRPS."""
    return f"{score.rmse / against:.2f} ({score.coverage:.0%}, {score.crps:.0f} m)"


def print_changes(manifests: list[Path], jobs: int) -> None:
    cases = [rebuilt(manifest) for manifest in manifests]
    print_head("Change", *(manifest.parent.name for manifest in manifests))
    plain = list(each(Case.run, cases, jobs))
    print_row("None: the prior's RMSE", *(f"{case.prior_rmse:.1f} m" for case in cases))
    print_row("None: that of bedres", *(f"{one.rmse:.1f} m" for one in plain))
    print_row("None", *(figure(one, one.rmse) for one in plain))
    for name, change in CHANGES.items():
        changed = list(map(change, cases, cases[1:] + cases[:1]))
        pairs = zip(each(Case.run, changed, jobs), plain, strict=True)
        print_row(name, *(figure(one, own.rmse) for one, own in pairs))


def print_little_radar(manifests: list[Path], jobs: int) -> None:
    """With each region's own prior, print the RMSE over that of the prior."""
    regions = [Case.whole(manifest) for manifest in manifests]
    rows = {f"4%, in the {side}": [one.on_one_side(side) for one in regions] for side in SIDES}
    rows["On the slowest quarter"] = [one.on_slow_ice() for one in regions]
    rows["All but the deepest quarter"] = [one.without_deep_echoes() for one in regions]
    rows["The same, with that as least thicknesses"] = [one.with_lost_echoes() for one in regions]
    rows["None"] = [one.keeping(np.zeros(len(one.picks), bool)) for one in regions]
    print_head("Picks kept", *(manifest.parent.name for manifest in manifests))
    for name, cases in rows.items():
        pairs = zip(each(Case.run, cases, jobs), cases, strict=True)
        print_row(name, *(figure(one, case.prior_rmse) for one, case in pairs))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("regions", nargs="+", type=manifest_in)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--little-radar", action="store_true", help="print the second table alone")
    options = parser.parse_args()
    if not options.little_radar:
        print_changes(options.regions, options.jobs)
        print()
    print_little_radar(options.regions, options.jobs)


if __name__ == "__main__":
    main()
