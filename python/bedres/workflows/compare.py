"""`bedres compare`: fit many methods on the same splits, and score them side by side."""

from __future__ import annotations

import hashlib
import json
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from bedres import settings as presets
from bedres.evaluation import contenders, report, verdict
from bedres.evaluation.baselines import fit_baseline
from bedres.evaluation.contenders import Contender
from bedres.evaluation.holdout import BLOCK, Fold, Holdout
from bedres.evaluation.misfit import Fitted, Misfit, measure, needed
from bedres.evaluation.plan import COMPARISON_SPLITS, Plan, plan_comparison
from bedres.evaluation.reference import Reference, open_reference
from bedres.evaluation.scorecard import PRIOR, JsonObject, score
from bedres.evaluation.stored_map import stored_map
from bedres.grids.grid import Window
from bedres.methods import model_folder
from bedres.region.reader import Region
from bedres.region.splits import Split
from bedres.runtime import resuming
from bedres.runtime.console import log
from bedres.runtime.ranks import Ranks, alone
from bedres.workflows.ignored_settings import ignored_notes
from bedres.workflows.train import train_model


def compare(
    region: Path | str,
    output: Path | str,
    *,
    methods: Sequence[str] = (),
    ablate: Sequence[str] = (),
    split: Sequence[str] = (),
    preset: str = "default",
    settings: Mapping[str, Any] | None = None,
    reference: Path | str | None = None,
    device: str = "auto",
    resume: bool = False,
    overwrite: bool = False,
) -> JsonObject:
    """Write a report on the methods to the folder `output`, and return its metrics."""
    output, changes = Path(output), dict(settings or {})
    paper = contenders.paper_settings(preset, changes)
    kinds = contenders.names("--split", split, COMPARISON_SPLITS)
    may_shrink = preset == "default" and not {"train.tile", "train.border"} & set(changes)
    with Region(region) as data, open_reference(reference, data) as other, alone(device) as ranks:
        lineup, notes = contenders.choose(methods, ablate, paper, changes, data.fields)
        plan, left_out = plan_comparison(kinds, data, other, lineup, may_shrink=may_shrink)
        notes += left_out
        networks = [one.settings for one in lineup if one.method in contenders.NETWORKS]
        splits = [fold.split for holdout, _ in plan for fold in holdout.folds if fold.split]
        for note in notes + ignored_notes(presets.changes(None, changes), networks, splits):
            log.warning("%s", note)
        # The methods and splits are no part of this, so that a resumed run may add or drop some.
        identity = {
            "the region": data.fingerprint,
            "the reference": _digest(other, data),
            "the preset": preset,
            "--set": changes,
        }
        wanted = {holdout.name: [contender.name for contender in lineup] for holdout, _ in plan}
        with resuming.run(
            output,
            identity,
            ranks,
            overwrite=overwrite,
            resume=resume,
            made_by=partial(_made_by, wanted),
            inputs=[data.path, *([other.path] if other.path else [])],
            marker=report.METRICS,
        ) as space:
            if space is None:
                return json.loads((output / report.METRICS).read_bytes())
            results = run_plan(plan, space.saved, ranks)
            metrics = report.header(data, other) | _judge(results, lineup, notes)
            metrics |= {"preset": preset, "run": resuming.digest(identity)}
            metrics["settings"] = {
                contender.name: contender.settings.flat()
                for contender in lineup
                if contender.method in contenders.NETWORKS and not contender.without
            }
            report.write(space.staged, metrics, results)
    return metrics


def run_plan(plan: Plan, saved: Path, ranks: Ranks) -> list[report.Result]:
    """Measure each contender on each fold, unless an earlier run has."""
    total, number = sum(len(holdout.folds) * len(lineup) for holdout, lineup in plan), count(1)

    def once(contender: Contender, holdout: Holdout, index: int) -> Misfit:
        folder = saved / f"{holdout.name}-{index}-{contender.name.replace(' ', '-')}"
        path, at = folder.with_suffix(".npz"), next(number)
        if not path.exists():
            fold = f", fold {index + 1}" if len(holdout.folds) > 1 else ""
            log.info(
                "[%d of %d] %s on the %s split%s", at, total, contender.name, holdout.name, fold
            )
            run_contender(contender, holdout, holdout.folds[index], folder, ranks).save(path)
        shutil.rmtree(folder, ignore_errors=True)
        return Misfit.load(path)

    results = []
    for holdout, lineup in plan:
        folds = range(len(holdout.folds))
        measured = {e.name: Misfit.pool([once(e, holdout, i) for i in folds]) for e in lineup}
        ablations = {contender.name for contender in lineup if contender.without}
        results.append(report.Result(holdout, measured, score(holdout, measured), ablations))
    return results


def run_contender(
    contender: Contender, holdout: Holdout, fold: Fold, folder: Path, ranks: Ranks
) -> Misfit:
    assert fold.split is not None
    region = holdout.region if fold.stands_in and contender.method == "bedres" else fold.region
    pictured = contender.without is None
    within = needed(holdout, pictured=pictured)
    method, found = fit(contender, region, fold.split, folder, ranks, within)
    factor = contender.settings.loss.velocity_factor
    misfit = measure(method, region, holdout, fold, factor, pictured=pictured)
    return replace(misfit, fits=[found])


def fit(
    contender: Contender,
    region: Region,
    split: Split,
    folder: Path,
    ranks: Ranks,
    within: Window | None = None,
) -> Fitted:
    """Fit any method to the split's training picks. Work in `folder` is taken up again."""
    if contender.method not in contenders.NETWORKS:
        return fit_baseline(contender.method, region, contender.settings, split)
    trained = folder / "model"
    folder.mkdir(exist_ok=True)
    train_model(region, trained, contender.settings, split, ranks, resume=True)
    return stored_map(trained, model_folder.read(trained), region, folder, ranks, within)


def _judge(results: list[report.Result], lineup: list[Contender], notes: list[str]) -> JsonObject:
    rivals = [
        contender.name for contender in lineup if contender.name != PRIOR and not contender.without
    ]
    splits = {result.holdout.name: result.scores for result in results}
    for name, scores in splits.items():
        scores["verdict"] = verdict.of_split(scores, rivals)
        if rivals:
            best, _ = verdict.leader(list(splits.values()), rivals)
            notes = notes + verdict.cautions(scores, best, f"On the {name} split, {best}")
    overall = verdict.of_comparison(splits, rivals)
    caveat = verdict.caveat([result.holdout for result in results])
    return {"verdict": overall, "notes": notes, "caveat": caveat, "splits": splits}


def _digest(reference: Reference, region: Region) -> str | None:
    """Digest a reference's values, which may come from a file that another one names."""
    if reference.path is None:
        return None
    digest = hashlib.sha256()
    for block in region.grid.window.blocks(BLOCK):
        digest.update(np.ascontiguousarray(reference.read(block)).data)
    return digest.hexdigest()


def _made_by(wanted: dict[str, list[str]], folder: Path) -> str | None:
    try:
        metrics = json.loads((folder / report.METRICS).read_bytes())
        held = {name: list(scores["radar"]) for name, scores in metrics["splits"].items()}
        return metrics["run"] if held == wanted else None
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None
