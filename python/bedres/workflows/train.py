"""`bedres train`: fit the networks, validate them, and store the model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from bedres import __version__
from bedres.errors import BedresError
from bedres.fitting.train import train_default
from bedres.learning.saved_work import SavedWork
from bedres.learning.training_picks import in_train_core, require_varied
from bedres.methods import model_folder, presets
from bedres.model.record import Model
from bedres.paper.settings import PaperSettings
from bedres.paper.terms import NEEDS, TERMS, active_terms
from bedres.region.description import describe
from bedres.region.file import RegionFile
from bedres.region.pick_places import PickPlaces
from bedres.region.region import Region
from bedres.region.splits import Split, named_split
from bedres.runtime import resuming
from bedres.runtime.console import kept_warnings, log
from bedres.runtime.outputs import Kind
from bedres.runtime.ranks import Ranks, join
from bedres.settings import Settings
from bedres.stages.settings import DefaultSettings
from bedres.workflows.ignored_settings import ignored_notes

_INPUTS = ("vx", "vy", "smb", "dhdt", "prior_error")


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
    finish: bool = False,
    overwrite: bool = False,
) -> Path:
    """Train a model on a region, and write it to a folder.

    Args:
        region: A file made by `prepare`. Only the "paper" preset needs it to hold radar picks.
        output: The model folder to write.
        preset: "default", or "paper" for the published method.
        split: Which picks to keep back for `evaluate`. "none" keeps none. "vertical" keeps the
            east half of the grid and "horizontal" the north half. "vertical-median" and
            "horizontal-median" cut at the median pick instead. "blocks" keeps a third of the
            squares of 20 x 20 cells, and "lines" a third of the radar lines, whole.
        config: A TOML file of settings that override the preset.
        settings: Values under dotted keys, such as "train.epochs", that override both.
        seed: Short for the setting "train.seed".
        device: "auto", "cpu" or "cuda".
        resume: Go on from where an interrupted run with the same inputs stopped.
        finish: Make a model of such a run's saved work as it stands, and train no further.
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
    with RegionFile(region) as data, join(device) as ranks:
        cores = _choose_split(split, data, chosen)
        for note in ignored_notes(presets.changes(config, settings), [chosen], [cores]):
            log.warning("%s", note)
        options = {"resume": resume, "finish": finish, "overwrite": overwrite}
        train_model(data, Path(output), chosen, cores, ranks, **options)
    return Path(output)


def _choose_split(name: str, region: Region, settings: Settings) -> Split:
    if name == "none":
        return named_split(name, region.grid, settings.train.split_buffer)
    picks = region.picks().first_hand_if_any()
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
    finish: bool = False,
    overwrite: bool = False,
) -> None:
    active = active_terms(settings.loss, region.fields)
    if not active:
        raise BedresError(f"{region.path}: every loss term is off. Give one a weight.")
    split.check_fit(region.path, settings.train.core)
    places = _places_of_picks(region, split)
    identity = {
        "the region": region.fingerprint,
        "the split": asdict(split),
        **settings.flat(),
        "the batch over all ranks": ranks.whole_batch(settings.train.batch),
    }
    with (
        resuming.run(
            output,
            identity,
            ranks,
            overwrite=overwrite,
            resume=resume or finish,
            made_by=_made_by,
            inputs=[region.path],
            kind=Kind(marker=model_folder.RECORD),
        ) as space,
        kept_warnings() as warnings,
    ):
        if space is None:
            return
        saved = SavedWork(space.saved / "checkpoint.safetensors", space.history, finish)
        if finish and not saved.exists(ranks):
            raise BedresError(
                f"{output}: no work is saved in {space.folder.name}, so there is nothing to "
                "finish. Name the output of the run that was stopped, or leave out --finish."
            )
        log.info("Read %s.", describe(region))
        absent = [name for name in _INPUTS if name not in region.fields]
        off = [term for term in TERMS if term not in active]
        if absent:
            lost = [term for term, needs in NEEDS.items() if set(needs) & set(absent)]
            also = f", and so are these loss terms: {', '.join(lost)}" if lost else ""
            log.debug("The region has no %s. Their features are off%s.", ", ".join(absent), also)
        if isinstance(settings, DefaultSettings):
            trained = train_default(region, settings, split, ranks, saved)
        else:
            # It imports PyTorch, which the default method does without if there are no picks.
            from bedres.paper import training as paper

            assert isinstance(settings, PaperSettings)
            trained = paper.train(region, settings, split, ranks, saved)
        if trained is None:
            return
        libraries = ["torch", "numpy"]
        if settings.model.architecture != "compact":
            libraries.append("segmentation-models-pytorch")
        given = region.provenance
        model = Model(
            format_version=model_folder.FORMAT_VERSION,
            versions={"bedres": __version__} | {name: version(name) for name in libraries},
            run=resuming.digest(identity),
            region=region.fingerprint,
            grid=region.grid,
            split=split,
            settings=settings,
            fold_models=trained.fold_models,
            fields_absent=absent,
            terms_off=off,
            features=trained.features,
            calibration=trained.calibration,
            picks=places,
            provenance=replace(given, warnings=[*given.warnings, *warnings]),
        )
        model_folder.write(space.staged, model, trained)


def _places_of_picks(region: Region, split: Split) -> PickPlaces:
    picks = in_train_core(region, split)
    require_varied(region, picks)
    return PickPlaces.of(region.grid, picks.x, picks.y)


def _made_by(folder: Path) -> str | None:
    try:
        return model_folder.read(folder).run
    except BedresError:
        return None
