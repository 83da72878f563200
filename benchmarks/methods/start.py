"""Fit the numbers of python/bedres/fitting/start.json to real surveys, and write that file.

    python -m benchmarks.methods.start REGION... --jobs 2

A REGION is a folder with a manifest.toml. Each is seen with three units of length, with its
velocity and without. Small surveys are cut out of it, and the numbers are those by which such a
survey best predicts the picks around it. docs/accuracy.md credits the data.
"""

from __future__ import annotations

import argparse
import json
import re
from dataclasses import replace
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bedres.fitting.analogues import Places, covariances, nugget, process_mean
from bedres.fitting.start import Start
from bedres.fitting.train import working_region
from bedres.fitting.training_data import TrainingData, build_training_data
from bedres.geostats.kriging import PickTree, ordinary_weights
from bedres.grids.tiling import square_numbers
from bedres.methods import presets
from bedres.region.file import RegionFile
from bedres.region.splits import Split
from bedres.stages.lengths import SQUARE, whole_cells
from bedres.stages.trend.features import raw_columns
from bedres.stages.trend.trend_model import SURFACE, build_trend_models
from bedres.stages.working_grid import WorkingRegion
from benchmarks.cases import Case, each, manifest_in, scratch

CREDIT = (
    "Fitted to radar and grids of: CReSIS; BedMachine (Morlighem et al. 2017, 2020); Bedmap3 "
    "(Pritchard et al. 2024); GlaThiDa (Welty et al. 2020); Grab et al. 2021; Neven et al. 2021; "
    "OGGM (Maussion et al. 2019); RGI 6; ITS_LIVE; MEaSUREs; Millan et al. 2022; Copernicus DEM; "
    "and PINNICLE's compilation by Cheng, Krishna and Morlighem."
)
# Each of these starts of the analogues never saw the regions whose folders match its pattern.
LEFT_OUT = {
    "without-antarctica": "(west-)?antarctica",
    "without-helheim": "helheim",
    "without-narssap": "narssap",
    "without-northwest-greenland": "northwest-greenland",
    "without-greenland": "helheim|narssap|(northwest-)?greenland",
    "without-aletsch": "aletsch",
    "without-alps": "aletsch|alps|corvatsch|gepatschferner|tsanfleuron",
    "without-andes": "andes",
    "without-arctic": "arctic|bodleybreen|rosenthalbreen|north-glacier",
    "without-asia": "urumqi|marukh",
}
_LENGTHS = 0.7, 1.0, 1.4  # of a region's own unit
_SURVEYS = 10  # of each view
_KEPT, _TESTED = 220, 150  # cells of picks in a step, at most
_STEPS = 300
_SURVEYS_A_STEP = 4
_RATE = 0.03
_FULL_SAY = 1000.0  # soundings that a region needs, to be drawn as often as any
_RESPONSE_UNIT = 0.1
_RESPONSE_PENALTY = 0.01
_UNEVEN_PENALTY = 0.02  # on the variance of the logs of the spread and the relevance
_FIRST = Start(0.0, 0.06, 0.1, 0.55, 0.45, 0.75, 6.0, 70.0, 0.12)


class View(NamedTuple):
    """At a region's picks: what the first guess has `left` of sqrt(h / H), the `metres` that a unit
    of that makes, and how far its glacier is `whole`. Each of the `surveys` indexes its own picks
    and those that test it. Ordinary kriging errs there with this `variance`.
    """

    names: tuple[str, ...]
    places: Places
    root: Tensor
    left: Tensor
    metres: Tensor
    whole: float
    soundings: float
    surveys: list[tuple[np.ndarray, np.ndarray]]
    variance: float


def views_of(manifest: Path) -> list[View]:
    case, settings = Case.whole(manifest).without_prior(), presets.DEFAULT
    still = replace(case, fields={k: v for k, v in case.fields.items() if k not in ("vx", "vy")})
    views, split = [], Split("none", *case.grid.shape)
    for one in [case, still] if "vx" in case.fields else [case]:
        with scratch() as folder, RegionFile(one.prepare(folder)) as region:
            own, _ = working_region(region, settings, split)
            for factor in _LENGTHS:
                working = WorkingRegion(region, own.given, factor * own.length)
                picks = build_training_data(working, settings, working.split(split), working.length)
                views.append(_view(picks))
    return views


def _view(picks: TrainingData) -> View:
    features, transform = picks.features, picks.transform
    model = build_trend_models(features, 1, 1, transform, 0)[SURFACE]
    model.level[:] = float(picks.root.mean())
    first, _, _, gain = model.evaluate(picks.table, picks.mean)[:, 0]
    left = transform.unit * (picks.root - first)
    metres = transform.metres_per_unit((picks.root + first) / 2, picks.mean)
    random = np.random.default_rng(0)
    surveys = [_survey(picks, random) for _ in range(_SURVEYS)]
    surveys = [(kept, tested) for kept, tested in surveys if len(kept) > 2 and len(tested) > 4]
    errors = []
    for kept, tested in surveys:
        points, targets = picks.points[kept], picks.points[tested]
        weights = ordinary_weights(points, targets, PickTree(points, picks.grid).query(targets, 24))
        errors.append((left[tested] - weights.apply(left[kept])) * metres[tested])
    layers = picks.table[:, : features.shared], picks.points / picks.cells_a_length, gain
    return View(
        features.names[: features.shared],
        Places(*(torch.tensor(layer, dtype=torch.float32) for layer in layers)),
        *(
            torch.tensor(layer, dtype=torch.float32)
            for layer in (transform.unit * picks.root, left, metres)
        ),
        float(raw_columns(picks.table)["raw.whole"].mean()),
        picks.soundings,
        surveys,
        float(np.mean(np.concatenate(errors) ** 2)),
    )


def _survey(picks: TrainingData, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Keep some squares of the picks in a district, and test at the rest."""
    points, good = picks.points, np.flatnonzero(~picks.outlier)
    side = whole_cells(SQUARE / random.choice([1, 2, 4]), picks.cells_a_length)
    side = max(min(side, round(np.ptp(points, axis=0).max() / 4)), 1)
    distance = np.linalg.norm(points[good] - points[random.choice(good)], axis=1)
    district = good[np.argsort(distance)[: random.choice([1200, 4000])]]
    square = square_numbers(picks.grid, points[district], side, random.integers(side, size=2))
    order = random.permutation(np.unique(square))
    wanted = min(random.uniform(0.15, 0.7) * len(district), random.choice([250, 700]))
    count = 1 + np.searchsorted(np.cumsum(np.bincount(square)[order]), wanted)
    is_kept = np.isin(square, order[:count])
    return district[is_kept], district[~is_kept]


def _loss(start: Start, names: list[str], view: View, random: np.random.Generator) -> Tensor:
    """Return Student's loss at the picks that test one of a view's surveys."""
    kept, tested = view.surveys[random.integers(len(view.surveys))]
    kept, tested = random.permutation(kept)[:_KEPT], random.permutation(tested)[:_TESTED]
    columns = [index for index, name in enumerate(view.names) if name in names]
    own = [names.index(view.names[index]) for index in columns]
    start = Start(*(numbers[own] for numbers in start[:3]), *start[3:])
    features, points, gain = view.places
    features = features[:, columns] - features[kept][:, columns].mean(dim=0)
    seen, asked = (Places(features[rows], points[rows], gain[rows]) for rows in (kept, tested))
    # A survey knows only its own spread and, on ice that the grid cuts, its own level.
    unit = view.root[kept].std().clamp(min=0.05)
    level = (1 - view.whole) * view.left[kept].sum() / seen.gain.sum()
    left = (view.left - level * gain) / unit
    system = sum(covariances(start, seen, seen)) + torch.diag(nugget(start, seen))
    weights = torch.linalg.solve(system, left[kept] - process_mean(start, seen))
    estimate = process_mean(start, asked) + sum(covariances(start, asked, seen)) @ weights
    error = (left[tested] - estimate) * unit * view.metres[tested]
    return 4 * torch.log1p(error.square() / view.variance / 4).mean()


def fit(regions: list[list[View]], names: list[str]) -> dict[str, object]:
    torch.set_num_threads(1)
    response = torch.zeros(len(names), requires_grad=True)
    shapes = [(len(names),)] * 2 + [()] * (len(Start._fields) - 3)
    logs = [
        torch.full(shape, np.log(first), requires_grad=True)
        for shape, first in zip(shapes, _FIRST[1:], strict=True)
    ]

    def current() -> Start:
        return Start(_RESPONSE_UNIT * response, *(one.exp() for one in logs))

    optimiser, random = torch.optim.Adam([response, *logs]), np.random.default_rng(0)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, _RATE, _STEPS, pct_start=0.1)
    say = np.sqrt([min(views[1].soundings / _FULL_SAY, 1) for views in regions])
    for _ in range(_STEPS):
        loss = _RESPONSE_PENALTY * response.square().sum()
        loss = loss + _UNEVEN_PENALTY * (logs[0].var() + logs[1].var())
        for region in random.choice(len(regions), _SURVEYS_A_STEP, p=say / say.sum()):
            view = regions[region][random.integers(len(regions[region]))]
            loss = loss + _loss(current(), names, view, random)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    found = current()._asdict().items()
    return {key: numbers.detach().double().numpy().round(4).tolist() for key, numbers in found}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("regions", nargs="+", type=manifest_in)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    regions = [path.parent.name for path in options.regions]
    views = list(each(views_of, options.regions, options.jobs))
    every = (name for own in views for view in own for name in view.names)
    names = [name for name in dict.fromkeys(every) if not name.startswith("regime.")]
    sets = {"all": views} | {
        start: [own for name, own in zip(regions, views, strict=True) if not re.match(left, name)]
        for start, left in LEFT_OUT.items()
    }
    fits = each(partial(fit, names=names), list(sets.values()), options.jobs)
    starts = ",\n".join(f' "{key}": {json.dumps(one)}' for key, one in zip(sets, fits, strict=True))
    about = {"credit": CREDIT, "regions": sorted(regions), "left_out": LEFT_OUT, "features": names}
    head = json.dumps(about, indent=0)
    path = Path(str(files("bedres.fitting"))) / "start.json"
    path.write_text(f'{head[:-2]},\n"starts": {{\n{starts}\n}}\n}}\n')


if __name__ == "__main__":
    main()
