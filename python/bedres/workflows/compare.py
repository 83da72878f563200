"""`bedres compare`: fit many methods on the same splits, and score them side by side."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bedres.evaluation import contenders, report, verdict
from bedres.evaluation.contenders import Contender
from bedres.evaluation.holdout import BLOCK
from bedres.evaluation.plan import COMPARISON_SPLITS, plan_comparison
from bedres.evaluation.reference import Reference, open_reference
from bedres.evaluation.scorecard import PRIOR, JsonObject
from bedres.evaluation.seeds import over_seeds
from bedres.methods import presets
from bedres.region.file import RegionFile
from bedres.region.region import Region
from bedres.runtime import resuming
from bedres.runtime.console import log
from bedres.runtime.ranks import alone
from bedres.workflows.compare_runs import complete, keep, run_plan, runs_of, share_of
from bedres.workflows.ignored_settings import ignored_notes


def compare(
    region: Path | str,
    output: Path | str,
    *,
    methods: Sequence[str] = (),
    ablate: Sequence[str] = (),
    split: Sequence[str] = (),
    seeds: int = 1,
    job: str | None = None,
    preset: str = "default",
    settings: Mapping[str, Any] | None = None,
    reference: Path | str | None = None,
    device: str = "auto",
    resume: bool = False,
    overwrite: bool = False,
) -> JsonObject | None:
    """Write a report on the methods to the folder `output`, and return its metrics.

    One `job` of several does its share of the runs, and returns None unless that completes them.
    """
    output, changes = Path(output), presets.changes(None, settings)
    paper = contenders.paper_settings(preset, changes)
    kinds = contenders.names("--split", split, COMPARISON_SPLITS)
    may_shrink = preset == "default" and not {"train.tile", "train.border"} & set(changes)
    with (
        RegionFile(region) as data,
        open_reference(reference, data) as other,
        alone(device) as ranks,
    ):
        lineup, notes = contenders.choose(methods, ablate, paper, changes, data.fields)
        lineup = contenders.with_seeds(lineup, seeds)
        plan, left_out = plan_comparison(kinds, data, other, lineup, may_shrink=may_shrink)
        notes += left_out
        networks = [one.settings for one in lineup if one.is_network]
        splits = [fold.split for holdout, _ in plan for fold in holdout.folds if fold.split]
        runs = runs_of(plan)
        own = runs if job is None else share_of(runs, job)
        for note in notes + ignored_notes(changes, networks, splits):
            log.warning("%s", note)
        # A resumed run may add or drop methods, splits and seeds, so they are no part of this.
        identity = {
            "the region": data.fingerprint,
            "the reference": _digest(other, data),
            "the preset": preset,
            "--set": changes,
        }
        wanted = {holdout.name: [contender.name for contender in lineup] for holdout, _ in plan}
        claim: dict[str, Any] = {
            "overwrite": overwrite,
            "made_by": partial(_made_by, wanted),
            "inputs": [data.path, *([other.path] if other.path else [])],
            "kind": report.KIND,
        }
        if job and (saved := resuming.shared_work(output, identity, **claim)):
            complete(own, saved, ranks)
            if not all(run.is_done(saved) for run in runs):
                log.info("Job %s has done its runs. The last job writes %s.", job, output)
                return None
        with resuming.run(output, identity, ranks, resume=resume or bool(job), **claim) as space:
            if space is None:
                return json.loads((output / report.METRICS).read_bytes())
            results = run_plan(plan, space.saved, ranks)
            metrics = report.header(data, other) | _judge(results, lineup, notes)
            metrics |= {"preset": preset, "run": resuming.digest(identity)}
            metrics["settings"] = {
                contender.name: contender.settings.flat()
                for contender in lineup
                if contender.is_network and not contender.is_variant
            }
            report.write(space.staged, metrics, results)
            keep(runs, space.saved, space.staged / report.RUNS)
    return metrics


def _judge(results: list[report.Result], lineup: list[Contender], notes: list[str]) -> JsonObject:
    rivals = [one.name for one in lineup if one.name != PRIOR and not one.is_variant]
    repeats = {one.row: [same.name for same in lineup if same.row == one.row] for one in lineup}
    ablated = {one.row: one.method for one in lineup if one.without}
    splits = {result.holdout.name: result.scores for result in results}
    for name, scores in splits.items():
        scores["verdict"] = verdict.of_split(scores, rivals)
        scores["over_seeds"] = over_seeds(scores, repeats, ablated)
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
