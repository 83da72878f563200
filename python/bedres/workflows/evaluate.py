"""`bedres evaluate`: score one model at radar that it never saw, beside the prior."""

from __future__ import annotations

import shutil
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from bedres.errors import BedresError
from bedres.evaluation import report, verdict
from bedres.evaluation.baselines.interpolation import Prior
from bedres.evaluation.holdout import Fold, Holdout
from bedres.evaluation.independent import Trial, at_given_picks, at_own_picks
from bedres.evaluation.misfit import Misfit, measure, needed
from bedres.evaluation.reference import open_reference
from bedres.evaluation.scorecard import PRIOR, JsonObject, score
from bedres.evaluation.stored_map import stored_map
from bedres.methods import model_folder
from bedres.model.record import Model
from bedres.region.file import RegionFile
from bedres.region.region import Region
from bedres.runtime.console import log
from bedres.runtime.outputs import claim
from bedres.runtime.ranks import Ranks, alone
from bedres.sources.picks.gather import read_picks
from bedres.workflows import evaluate_folds

MODEL = "model"


def evaluate(
    model: Path | str,
    region: Path | str,
    output: Path | str,
    *,
    reference: Path | str | None = None,
    picks: Path | str | None = None,
    settings: Mapping[str, Any] | None = None,
    device: str = "auto",
    overwrite: bool = False,
) -> JsonObject:
    """Score a model at radar that it never saw, beside the prior, and write a report.

    Args:
        model: A folder made by `train`.
        region: Any region that it can map. It is scored at the picks that its split kept or, if
            there are none, at a third of the region's picks that it was not trained on. A default
            model that has all of them is cross-validated: three copies are trained, each without
            a third of the radar lines.
        output: The folder to write: report.html, metrics.json and metrics.csv.
        reference: A NetCDF or GeoTIFF of another bed, to set the map against instead of the prior.
        picks: A file of independent radar, to score at instead. The map does without them.
        settings: Values under dotted keys, such as "predict.tta", that override the model's.
            Only those of `predict` can change.
        device: "auto", "cpu" or "cuda".
        overwrite: Replace an existing report.

    Returns:
        What metrics.json holds. The errors at withheld radar are under "radar".

    Raises:
        BedresError: If an input cannot be used, or no pick is left to score at.

    Example:
        metrics = bedres.evaluate("model", "region.nc", "report")
        print(metrics["radar"]["model"]["rmse"], metrics["radar"]["prior"]["rmse"])
    """
    folder, output = Path(model), Path(output)
    record = model_folder.adjusted(model_folder.read(folder), dict(settings or {}))
    inputs = [Path(path) for path in (model, region, reference, picks) if path is not None]
    with (
        RegionFile(region) as data,
        open_reference(reference, data) as other,
        alone(device) as ranks,
    ):
        record.check(folder, data)
        remarks: list[str] = []
        notes: list[str] = []
        in_turn = picks is None and evaluate_folds.needs_folds(record, data)
        if in_turn:
            holdout, mapped = evaluate_folds.holdout_in_turn(record, data, other), None
            remarks.append(evaluate_folds.NOTE.format(count=len(holdout.folds), kind=holdout.name))
        else:
            name, (mapped, fold, notes) = _trial(folder, record, data, picks)
            holdout = Holdout.of(name, data, other, [fold])
        if data.picks().second_hand.any() and not holdout.is_second_hand:
            remarks.append(
                "Second-hand picks are not scored, since the prior has no error at them."
            )
        if data.fingerprint != record.region:
            notes.append("This is not the model's training region.")
        with claim(output, overwrite=overwrite, kind=report.KIND, inputs=inputs) as space:
            scratch = space.staged / "blocks"
            scratch.mkdir(parents=True)
            if mapped is None:
                misfits = evaluate_folds.measure_in_turn(folder, record, holdout, scratch, ranks)
            else:
                misfits = _measure(folder, record, mapped, holdout, scratch, ranks)
            measured = dict(zip((PRIOR, MODEL), misfits, strict=True))
            shutil.rmtree(scratch)
            scores = score(holdout, measured)
            notes += verdict.cautions(scores, MODEL, "The model")
            metrics = report.header(data, other) | {
                "model": folder.resolve().name,
                "picks": None if picks is None else Path(picks).name,
                "cross_validated": in_turn,
                "caveat": verdict.caveat([holdout]),
                "verdict": verdict.of_method(scores, MODEL, "The model"),
                "notes": remarks + notes,
                **scores,
                "settings": {MODEL: record.settings.flat()},
            }
            report.write(space.staged, metrics, [report.Result(holdout, measured, scores)])
    for remark in remarks:
        log.info("%s", remark)
    for note in notes:
        log.warning("%s", note)
    return metrics


def _trial(
    folder: Path, model: Model, region: Region, picks: Path | str | None
) -> tuple[str, Trial]:
    """Return the picks to score at, and the name of that choice."""
    if picks is not None:
        given = read_picks(Path(picks), region)
        return "independent", at_given_picks(model, region, given, Path(picks))
    if model.split.kind != "none" and region.grid.has_cells_of(model.grid):
        return model.split.name, Trial(region, _test_core(model, region), [])
    return "independent", at_own_picks(model, region, folder)


def _measure(
    folder: Path, model: Model, mapped: Region, holdout: Holdout, scratch: Path, ranks: Ranks
) -> tuple[Misfit, Misfit]:
    """Return the misfits of the prior, and of the model's map of the `mapped` region."""
    method, found = stored_map(folder, model, mapped, scratch, ranks, needed(holdout))
    fold, factor = holdout.folds[0], model.settings.loss.velocity_factor
    prior = measure(Prior(fold.region), fold.region, holdout, fold, factor)
    return prior, replace(measure(method, holdout.region, holdout, fold, factor), fits=[found])


def _test_core(model: Model, region: Region) -> Fold:
    fold = Fold.of(region, model.split)
    if not len(fold.withheld):
        raise BedresError(
            f"{region.path}: no pick lies in the test core of the {model.split.name} split. Train "
            "with another split or a smaller train.split_buffer, or give --picks FILE."
        )
    return fold
