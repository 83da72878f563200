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
from bedres.evaluation.misfit import measure, needed
from bedres.evaluation.reference import open_reference
from bedres.evaluation.scorecard import PRIOR, JsonObject, score
from bedres.evaluation.stored_map import stored_map
from bedres.kernels.kdtree import KDTree
from bedres.learning.model import Model
from bedres.methods import model_folder
from bedres.region.picks import LocatedPicks
from bedres.region.reader import Region
from bedres.runtime.console import log
from bedres.runtime.outputs import claim
from bedres.runtime.ranks import alone
from bedres.sources.picks.gather import read_picks

MODEL = "model"

# A pick within this many cells of a training pick is taken to be that pick, or as good as.
_SAME_PLACE = 0.5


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
        model: A folder made by `train`, with a `split` unless `picks` is given.
        region: The region on which it was trained or, with `picks`, any that it can map.
        output: The folder to write: report.html, metrics.json and metrics.csv.
        reference: A NetCDF or GeoTIFF of another bed, to set the map against instead of the prior.
        picks: A file of independent radar, to score at instead of the picks that the split kept.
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
    with Region(region) as data, open_reference(reference, data) as other, alone(device) as ranks:
        record.check(folder, data)
        notes: list[str] = []
        if picks is None:
            name, fold = record.split.name, _test_core(record, folder, data)
        else:
            name, (fold, notes) = "independent", _independent(record, Path(picks), data)
        if data.fingerprint != record.region:
            risk = ", so these picks could not be checked against those it was trained on"
            notes.append(f"This is not the model's training region{risk if picks else ''}.")
        holdout = Holdout.of(name, data, other, [fold])
        with claim(output, overwrite=overwrite, marker=report.METRICS, inputs=inputs) as space:
            scratch = space.staged / "blocks"
            scratch.mkdir(parents=True)
            method, found = stored_map(folder, record, data, scratch, ranks, needed(holdout))
            factor = record.settings.loss.velocity_factor
            measured = {
                PRIOR: measure(Prior(fold.region), fold.region, holdout, fold, factor),
                MODEL: replace(measure(method, data, holdout, fold, factor), fits=[found]),
            }
            shutil.rmtree(scratch)
            scores = score(holdout, measured)
            notes += verdict.cautions(scores, MODEL, "The model")
            metrics = report.header(data, other) | {
                "model": folder.resolve().name,
                "picks": None if picks is None else Path(picks).name,
                "caveat": verdict.caveat([holdout]),
                "verdict": verdict.of_method(scores, MODEL, "The model"),
                "notes": notes,
                **scores,
                "settings": {MODEL: record.settings.flat()},
            }
            report.write(space.staged, metrics, [report.Result(holdout, measured, scores)])
    for note in notes:
        log.warning("%s", note)
    return metrics


def _test_core(model: Model, folder: Path, region: Region) -> Fold:
    if model.split.kind == "none":
        raise BedresError(
            f"{folder}: was trained on every pick, so it has no test core. Train with --split "
            "blocks or another split, or give independent radar with --picks FILE."
        )
    if region.grid != model.grid:
        raise BedresError(
            f"{region.path}: is not on the grid on which {folder} was split. Use the region that "
            "it was trained on, or give independent radar with --picks FILE."
        )
    fold = Fold.of(region, model.split)
    if not len(fold.withheld):
        raise BedresError(
            f"{region.path}: no pick lies in the test core of the {model.split.name} split. Train "
            "with another split or a smaller train.split_buffer, or give --picks FILE."
        )
    return fold


def _independent(model: Model, path: Path, region: Region) -> tuple[Fold, list[str]]:
    """Keep those of the file's picks that the model neither learned from nor is conditioned on."""
    seen = LocatedPicks.locate(region, model.usable(region))
    given = LocatedPicks.locate(region, read_picks(path, region))
    new = KDTree(seen.points).query(given.points, 1)[0][:, 0] > _SAME_PLACE
    if not new.any():
        raise BedresError(
            f"{path}: every pick lies within half a cell of one that the model was given, so none "
            "is independent. Give picks from other flights, or train with --split."
        )
    note = (
        f"{(~new).sum():,} of the {len(given):,} picks in {path.name} lie within half a cell of "
        "one that the model was given, and are left out."
    )
    return Fold.given(region, None, seen, given[new]), [] if new.all() else [note]
