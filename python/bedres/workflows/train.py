"""`bedres train`: fit the networks, validate them, and store the model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from bedres import __version__
from bedres import settings as presets
from bedres.errors import BedresError
from bedres.evaluation.map_validation import MapValidation
from bedres.evaluation.training_notes import describe
from bedres.ignored_settings import ignored_notes
from bedres.learning import model_folder
from bedres.learning.calibration import Calibration, calibrate
from bedres.learning.gaps.error_model import GapCalibration
from bedres.learning.gaps.experts import SURFACE
from bedres.learning.gaps.fitting import fit_experts
from bedres.learning.gaps.out_of_fold import OutOfFold
from bedres.learning.gaps.pick_table import build_pick_table
from bedres.learning.gaps.trends import first_guess
from bedres.learning.loop import fit
from bedres.learning.networks.ensemble import Ensemble
from bedres.learning.objective import NEEDS, TERMS, active_terms
from bedres.learning.sampler import whole_batch
from bedres.learning.training_set import TrainingSet, build_training_set
from bedres.region import Region
from bedres.runtime import resuming
from bedres.runtime.console import log
from bedres.runtime.ranks import Ranks, join
from bedres.settings import Settings
from bedres.splits import Split, named_split

_INPUTS = ("vx", "vy", "smb", "dhdt", "prior_error")


class Trained(NamedTuple):
    training_set: TrainingSet
    network: Ensemble
    history: list[dict[str, float]]
    calibration: Calibration | GapCalibration
    suspects: list[dict[str, float]]


def train(
    region: Path | str,
    output: Path | str,
    *,
    preset: str = "default",
    split: str = "none",
    config: Path | str | None = None,
    settings: Mapping[str, Any] | None = None,
    seed: int | None = None,
    device: str = "auto",
    resume: bool = False,
    overwrite: bool = False,
) -> Path:
    """Train a model on a region, and write it to a folder.

    Args:
        region: A file made by `prepare`. It must hold radar picks.
        output: The model folder to write.
        preset: "default", or "paper" for the published method.
        split: Which picks to keep back for `evaluate`. "none" keeps none. "vertical" keeps the
            east half of the grid and "horizontal" the north half. "vertical-median" and
            "horizontal-median" cut at the median pick instead. "blocks" keeps a third of the
            squares of 20 x 20 cells.
        config: A TOML file of settings that override the preset.
        settings: Values under dotted keys, such as "train.epochs", that override both.
        seed: Short for the setting "train.seed".
        device: "auto", "cpu" or "cuda".
        resume: Go on from where an interrupted run with the same inputs stopped.
        overwrite: Replace an existing model.

    Returns:
        The path of the model folder.

    Raises:
        BedresError: If an input or a setting cannot be used. The message says why.

    Example:
        model = bedres.train("region.nc", "model", split="blocks", settings={"train.epochs": 2})
    """
    chosen = presets.load(preset, config, settings)
    if seed is not None:
        chosen = chosen.override({"train.seed": seed}, "--seed")
    with Region(region) as data, join(device) as ranks:
        cores = _choose_split(split, data, chosen)
        for note in ignored_notes(presets.changes(config, settings), [chosen], [cores]):
            log.warning("%s", note)
        train_model(data, Path(output), chosen, cores, ranks, resume=resume, overwrite=overwrite)
    return Path(output)


def _choose_split(name: str, region: Region, settings: Settings) -> Split:
    if name == "none":
        return named_split(name, region.grid, settings.train.split_buffer)
    picks = region.picks()
    split = named_split(name, region.grid, settings.train.split_buffer, picks)
    if note := split.lopsidedness(*region.grid.locate(picks.x, picks.y)):
        log.warning("%s", note)
    return split


def train_model(
    region: Region,
    output: Path,
    settings: Settings,
    split: Split,
    ranks: Ranks,
    *,
    resume: bool = False,
    overwrite: bool = False,
) -> None:
    split.check_fit(region.path, settings.train.core)
    identity = {
        "the region": region.fingerprint,
        "the split": asdict(split),
        **settings.flat(),
        "the batch over all ranks": whole_batch(settings.train, ranks),
    }
    with resuming.run(
        output,
        identity,
        ranks,
        overwrite=overwrite,
        resume=resume,
        made_by=_made_by,
        inputs=[region.path],
        marker=model_folder.RECORD,
    ) as space:
        if space is None:
            return
        absent = [name for name in _INPUTS if name not in region.fields]
        off = [term for term in TERMS if term not in active_terms(settings.loss, region.fields)]
        if absent:
            lost = [term for term, needs in NEEDS.items() if set(needs) & set(absent)]
            also = f", and so are these loss terms: {', '.join(lost)}" if lost else ""
            log.info("The region has no %s. Their features are off%s.", ", ".join(absent), also)
        learn = _learn_from_gaps if settings.learns_from_gaps else _learn_correction
        trained = learn(region, settings, split, ranks, space.saved / "checkpoint.safetensors")
        if trained is None:
            return
        libraries = ("torch", "segmentation-models-pytorch", "numpy")
        model = model_folder.Model(
            format_version=model_folder.FORMAT_VERSION,
            versions={"bedres": __version__} | {name: version(name) for name in libraries},
            run=resuming.digest(identity),
            region=region.fingerprint,
            grid=region.grid,
            split=split,
            settings=settings,
            members=trained.training_set.members,
            fields_absent=absent,
            terms_off=off,
            features=trained.training_set.features,
            calibration=trained.calibration,
        )
        model_folder.write(space.staged, model, trained.network, trained.history, trained.suspects)
        describe(model, len(trained.suspects))


def _learn_from_gaps(
    region: Region, settings: Settings, split: Split, ranks: Ranks, checkpoint: Path
) -> Trained | None:
    """Fit the experts, then the deep branch on top. The leader alone goes on to validate."""
    picks = build_pick_table(region, settings, split)
    _announce(picks.training_set)
    experts = ranks.share(fit_experts(picks))
    folds = OutOfFold(picks, experts)
    training_set = replace(picks.training_set, first_guess=partial(first_guess, experts[SURFACE]))
    network, history = fit(training_set, ranks, checkpoint, folds.monitor)
    if not ranks.leads:
        return None
    validation = MapValidation(folds, network)
    calibration, suspects = validation.calibration(), validation.suspects().rows(region)
    network.experts.update(experts)
    return Trained(training_set, network, history, calibration, suspects)


def _learn_correction(
    region: Region, settings: Settings, split: Split, ranks: Ranks, checkpoint: Path
) -> Trained | None:
    """Fit the networks to the prior's misfit, as the paper does."""
    training_set = build_training_set(region, settings, split)
    _announce(training_set)
    network, history = fit(training_set, ranks, checkpoint)
    if not ranks.leads:
        return None
    return Trained(training_set, network, history, calibrate(network, training_set), [])


def _announce(training_set: TrainingSet) -> None:
    log.info(
        "%d cells of training picks; %d features.",
        len(training_set.cells),
        training_set.features.standardised,
    )


def _made_by(folder: Path) -> str | None:
    try:
        return model_folder.read(folder).run
    except BedresError:
        return None
