"""`bedres compare`: fit many methods on the same splits, and score them side by side."""

from __future__ import annotations

import hashlib
import json
import shutil
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from bedres import __version__
from bedres.console import log
from bedres.errors import BedresError
from bedres.evaluation import lineup, report, verdict
from bedres.evaluation.fitting import alone, run_entry
from bedres.evaluation.lineup import Entry
from bedres.evaluation.measurement import Measurement
from bedres.evaluation.reference import Reference, open_reference
from bedres.evaluation.scores import PRIOR, Record, score
from bedres.evaluation.trial import BLOCK, Fold, Trial
from bedres.learning.ranks import Ranks
from bedres.learning.splits import Split
from bedres.mapping import runs
from bedres.region import Region

SPLITS = ("vertical", "horizontal", "blocks")
_BLOCK_FOLDS = 3
_FEWEST_CELLS = 10

Plan = list[tuple[Trial, list[Entry]]]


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
) -> Record:
    """Write a report on the methods to the folder `output`, and return its metrics."""
    output, changes = Path(output), dict(settings or {})
    paper = lineup.paper_settings(preset, changes)
    kinds = lineup.names("--split", split, SPLITS)
    may_shrink = preset == "default" and not {"train.tile", "train.border"} & set(changes)
    with Region(region) as data, open_reference(reference, data) as other, alone(device) as ranks:
        entries, notes = lineup.lineup(methods, ablate, paper, changes, data.fields)
        plan: Plan = []
        named = bool(kinds) and lineup.ALL not in kinds
        for kind in kinds if named else SPLITS:
            try:
                plan.append(_prepare(kind, data, other, entries, may_shrink))
            except BedresError as error:
                if named or (kind == SPLITS[-1] and not plan):
                    raise
                cause = str(error).replace(str(data.path), data.path.name)
                notes.append(f"The {kind} split is left out. {cause}")
        notes += [
            f"The {trial.name} split is so narrow that networks were trained on smaller tiles."
            for trial, fitted in plan
            if fitted != entries
        ]
        for note in notes:
            log.warning("%s", note)
        # The methods and splits are no part of this, so that a resumed run may add or drop some.
        identity = {
            "the region": data.fingerprint,
            "the reference": _digest(other, data),
            "the preset": preset,
            "--set": changes,
            "the version of bedres": __version__,
        }
        wanted = {trial.name: [entry.name for entry in entries] for trial, _ in plan}
        with runs.run(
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
            results = _run(plan, space.saved, ranks)
            metrics = report.header(data, other) | _judge(results, entries, notes)
            metrics |= {"preset": preset, "run": runs.digest(identity)}
            metrics["settings"] = {
                entry.name: entry.settings.flat()
                for entry in entries
                if entry.method in lineup.NETWORKS and not entry.without
            }
            report.write(space.staged, metrics, results)
    return metrics


def _prepare(
    kind: str, region: Region, reference: Reference, entries: list[Entry], may_shrink: bool
) -> tuple[Trial, list[Entry]]:
    splits = [Split(kind, *region.grid.shape, entries[0].settings.train.split_buffer)]
    if kind == "blocks":
        splits = [
            Split(kind, *region.grid.shape, fold=fold, folds=_BLOCK_FOLDS)
            for fold in range(_BLOCK_FOLDS)
        ]
    entries = [entry.on(splits[0], region.path, may_shrink=may_shrink) for entry in entries]
    folds = [fold for split in splits if len((fold := Fold.of(region, split)).withheld)]
    seen = min((len(fold.seen.per_cell()) for fold in folds), default=0)
    if seen < _FEWEST_CELLS:
        cause = f"only {seen} cells of picks to train on" if folds else "no pick to test on"
        raise BedresError(
            f"{region.path}: the {kind} split leaves {cause}. Add picks, or choose another split "
            "or a smaller train.split_buffer."
        )
    return Trial.of(kind, region, reference, folds), entries


def _run(plan: Plan, saved: Path, ranks: Ranks) -> list[report.Result]:
    """Measure each entry on each fold, unless an earlier run has."""
    total, number = sum(len(trial.folds) * len(entries) for trial, entries in plan), count(1)

    def once(entry: Entry, trial: Trial, index: int) -> Measurement:
        folder = saved / f"{trial.name}-{index}-{entry.name.replace(' ', '-')}"
        path, at = folder.with_suffix(".npz"), next(number)
        if not path.exists():
            fold = f", fold {index + 1}" if len(trial.folds) > 1 else ""
            log.info("[%d of %d] %s on the %s split%s", at, total, entry.name, trial.name, fold)
            run_entry(entry, trial, trial.folds[index], folder, ranks).save(path)
        shutil.rmtree(folder, ignore_errors=True)
        return Measurement.load(path)

    results = []
    for trial, entries in plan:
        folds = range(len(trial.folds))
        measured = {e.name: Measurement.pool([once(e, trial, i) for i in folds]) for e in entries}
        ablations = {entry.name for entry in entries if entry.without}
        results.append(report.Result(trial, measured, score(trial, measured), ablations))
    return results


def _judge(results: list[report.Result], entries: list[Entry], notes: list[str]) -> Record:
    rivals = [entry.name for entry in entries if entry.name != PRIOR and not entry.without]
    splits = {result.trial.name: result.scores for result in results}
    for name, scores in splits.items():
        scores["verdict"] = verdict.of_split(scores, rivals)
        if rivals:
            best, _ = verdict.leader(list(splits.values()), rivals)
            notes = notes + verdict.cautions(scores, best, f"On the {name} split, {best}")
    overall = verdict.of_comparison(splits, rivals)
    return {"verdict": overall, "notes": notes, "caveat": verdict.CAVEAT, "splits": splits}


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
