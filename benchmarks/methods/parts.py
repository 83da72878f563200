"""Print what each part of the default method earns: the error with it, and with it switched off.

    python -m benchmarks.methods.parts REGION REGION...

Each REGION is a folder with a manifest.toml that names a prior and velocities. docs/accuracy.md
describes the kinds of case that are cut from them.
"""

from __future__ import annotations

import argparse
import contextlib
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

import bedres
from bedres.geostats.outliers import Outliers
from bedres.geostats.smooth_field import SmoothField
from bedres.mapping import passes
from bedres.methods import model_folder
from bedres.methods.gaps import prior_update, regimes, regression_kriging, train, transform, trends
from bedres.methods.gaps.extrapolation import SoundedIce
from bedres.methods.gaps.trend_models import SURFACE, TrendModel
from bedres.paper.objective import TERMS
from bedres.settings import parse_assignment
from benchmarks.cases import Case, Score, each, manifest_in, print_head, print_row, reused, scratch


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
    return patch.object(TrendModel, "coefficients", property(lambda one: 0 * one.local[0].numpy()))


def _no_marks() -> AbstractContextManager[object]:
    read = regression_kriging.read_marks
    return patch.object(
        regression_kriging,
        "read_marks",
        lambda region, window, *rest: read(region, window, *rest)._replace(
            radar=np.zeros(window.shape)
        ),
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
    Part(
        "Regimes",
        "joined",
        lambda: patch.object(regimes, "find_regimes", lambda *_: []),
        training=True,
    ),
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
        "Extrapolation by distance",
        "corner alone",
        lambda: _constant(SoundedIce, "by_distance", 0.0, lambda _, distance, __: distance),
    ),
    Part(
        "Extrapolation by speed and novelty",
        "slow",
        lambda: patch.object(SoundedIce, "by_surface", lambda _, found: 0 * found.speed),
    ),
    Part(
        "Extrapolation by depth",
        "slow deep",
        lambda: _constant(SoundedIce, "by_depth", 0.0, lambda _, thickness: thickness),
    ),
    Part(
        "Discounting outliers",
        "reused",
        lambda: patch.object(Outliers, "spilled_noise", lambda *_: 0.0),
    ),
]


def cases_of(manifests: list[Path]) -> Iterator[tuple[str, str, Case]]:
    """Yield each case with its kind and its region. Some kinds need only the first regions."""
    names, cases = [path.parent.name for path in manifests], [reused(path) for path in manifests]
    yield from (("reused", name, case) for name, case in zip(names, cases, strict=True))
    yield "joined", names[0], cases[0].beside(cases[1])
    yield "fine", names[0], cases[0].finer(3)
    wholes = [Case.whole(manifest) for manifest in manifests]
    for name, whole in zip(names, wholes, strict=True):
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
        learn = partial(bedres.train, region, seed=seed)
        whole = model = learn(folder / "whole", settings=settings)
        with_all = case.score(whole, region)
        weight = model_folder.read(whole).calibration.trend_models[SURFACE].cnn
        for number, part in enumerate(parts):
            with part.off():
                if part.training:
                    model = learn(folder / str(number), settings={**settings, **part.settings})
                without = case.score(model if part.training else whole, region)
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
