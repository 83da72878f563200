"""Print what each part of the default method earns: the error with it, and with it switched off.

    python -m benchmarks.methods.parts REGION REGION...

Each REGION is a folder with a manifest.toml that names a prior and velocities. docs/accuracy.md
describes the kinds of case that are cut from them.
"""

from __future__ import annotations

import argparse
import re
import sys
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

import bedres
from bedres.methods import model_folder
from bedres.paper.terms import TERMS
from bedres.settings import parse_assignment
from bedres.stages.trend.trend_model import SURFACE
from benchmarks.cases import Case, Score, each, manifest_in, print_head, print_row, rebuilt, scratch


class Part(NamedTuple):
    """These `settings` leave it out, in the `kinds` of case that need it."""

    name: str
    kinds: str
    settings: Mapping[str, object]

    @property
    def needs_training(self) -> bool:
        return not all(key.startswith("predict.") for key in self.settings)


def _mapped_without(part: str) -> dict[str, object]:
    return {"predict.without": [part]}


def _trained_without(part: str) -> dict[str, object]:
    return {"train.without": [part]}


_NO_PHYSICS = {f"loss.{term}": 0 for term in TERMS if term != "radar"}
PARTS = [
    Part("The MLP, with its local terms", "rebuilt", _mapped_without("mlp")),
    Part("The analogues", "rebuilt thin", _mapped_without("analogues")),
    Part("The CNN", "rebuilt", _mapped_without("cnn")),
    Part("The CNN's five physics losses", "rebuilt", _NO_PHYSICS),
    Part("Local regression and stretch", "rebuilt joined", _mapped_without("local terms")),
    Part("Regimes", "joined", _trained_without("regimes")),
    Part("A local mean thickness", "joined", _trained_without("local mean")),
    Part("Physical lengths", "fine", _trained_without("physical lengths")),
    Part("Mass conservation", "rebuilt", {"predict.balance": 0}),
    Part("The test of the prior", "rebuilt", _mapped_without("test of the prior")),
    Part("An informed prior", "published", _mapped_without("informed prior")),
    Part("The prior's marks of radar", "published", _mapped_without("marks of radar")),
    Part("Extrapolation by distance", "corner alone", _mapped_without("extrapolation by distance")),
    Part("Extrapolation by speed and novelty", "slow", _mapped_without("extrapolation by surface")),
    Part("Extrapolation by depth", "slow deep", _mapped_without("extrapolation by depth")),
    Part("Discounting outliers", "rebuilt", _mapped_without("outliers")),
]


def cases_of(manifests: list[Path]) -> Iterator[tuple[str, str, Case]]:
    """Yield each case with its kind and its region. Some kinds need only the first regions."""
    names, cases = [path.parent.name for path in manifests], [rebuilt(path) for path in manifests]
    yield from (("rebuilt", name, case) for name, case in zip(names, cases, strict=True))
    yield "joined", names[0], cases[0].beside(cases[1])
    yield "fine", names[0], cases[0].finer(3)
    wholes = [Case.whole(manifest) for manifest in manifests]
    for name, whole in zip(names, wholes, strict=True):
        yield "thin", name, whole.thinned()
        yield "corner", name, whole.on_one_side("west")
        yield "slow", name, whole.on_slow_ice()
        yield "deep", name, whole.without_deep_echoes()
    for name, whole in zip(names[:2], wholes, strict=False):
        yield "published", name, whole.in_blocks(20)
        yield "alone", name, whole.on_one_side("west").without_prior()


def run(
    job: tuple[tuple[str, str, Case], int], only: str, settings: dict[str, object]
) -> dict[tuple[str, str], list[float]]:
    """Return the `Score` with each part, and then without it."""
    ((kind, name, case), seed), found = job, {}
    parts = [part for part in PARTS if kind in part.kinds.split() and re.search(only, part.name)]
    if not parts:
        return found
    with scratch() as folder:
        region = case.prepare(folder)
        settings = case.settings | settings
        learn = partial(bedres.train, region, seed=seed)
        whole = learn(folder / "whole", settings=settings)
        with_all = case.score(whole, region)
        weight = model_folder.read(whole).calibration.trend_models[SURFACE].cnn
        for number, part in enumerate(parts):
            if part.needs_training:
                model = learn(folder / str(number), settings={**settings, **part.settings})
                without = case.score(model, region)
            else:
                without = case.score(whole, region, part.settings)
            found[part.name, kind] = [*with_all, *without]
    others = ", ".join(f"{row[3]:.1f}" for row in found.values())
    print(
        f"{kind} {name}, seed {seed}: {with_all[0]:.1f} m, weight {weight:.2f}; off: {others}",
        file=sys.stderr,
    )
    return found


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("regions", nargs="+", type=manifest_in)
    parser.add_argument("--seeds", type=int, nargs="+", default=[42])
    parser.add_argument("--only", default="", help="a pattern that a part's name must hold")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    if len(options.regions) < 2:
        parser.error("give at least two regions")
    work = partial(run, only=options.only, settings=dict(map(parse_assignment, options.set)))
    results = list(
        each(work, list(product(cases_of(options.regions), options.seeds)), options.jobs)
    )
    print_head(
        "Part", "Cases", "RMSE without it, over with", "CRPS likewise", "Coverage with", "Without"
    )
    for key in ((part.name, kind) for part in PARTS for kind in part.kinds.split()):
        if rows := [result[key] for result in results if key in result]:
            on, off = (Score(*half) for half in np.split(np.transpose(rows), 2))
            ratios = np.exp(np.log([off.rmse / on.rmse, off.crps / on.crps]).mean(axis=1))
            covered = (f"{one.coverage.mean():.0%}" for one in (on, off))
            print_row(*key, *(f"{ratio:.3f}" for ratio in ratios), *covered)


if __name__ == "__main__":
    main()
