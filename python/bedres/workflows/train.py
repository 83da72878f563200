"""`bedres train`: fit the networks, validate them, and store the model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

from bedres import __version__
from bedres import settings as presets
from bedres.errors import BedresError
from bedres.learning import model_folder
from bedres.learning.calibration import Validated, calibrate
from bedres.learning.loop import fit
from bedres.learning.objective import NEEDS, TERMS, active_terms
from bedres.learning.sampler import whole_batch
from bedres.learning.training_set import build_training_set
from bedres.region import Region
from bedres.runtime import resuming
from bedres.runtime.console import log
from bedres.runtime.ranks import Ranks, join
from bedres.settings import Settings
from bedres.splits import Split, named_split

_INPUTS = ("vx", "vy", "smb", "dhdt", "prior_error")

# A validated error above this share of the prior's is no gain.
_NO_GAIN = 0.98
_FEW_CELLS = 200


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
    """Train a model on a region, write it to the folder `output`, and return that path.

    `settings` maps dotted keys, such as "train.epochs", to values that override the preset and
    the `config` file.
    """
    chosen = presets.load(preset, config, settings)
    if seed is not None:
        chosen = chosen.override({"train.seed": seed}, "--seed")
    with Region(region) as data, join(device) as ranks:
        cores = named_split(split, data.grid, chosen.train.split_buffer)
        train_model(data, Path(output), chosen, cores, ranks, resume=resume, overwrite=overwrite)
    return Path(output)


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
        found = build_training_set(region, settings, split)
        log.info(
            "%d training picks in %d cells; %d features.",
            len(found.radar),
            len(found.cells),
            len(found.features.names),
        )
        network, history = fit(found, ranks, space.saved / "checkpoint.safetensors")
        if not ranks.leads:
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
            members=found.members,
            fields_absent=absent,
            terms_off=off,
            features=found.features,
            calibration=calibrate(network, found),
        )
        model_folder.write(space.staged, model, network, history)
        _report(model.calibration.validated, settings)


def _made_by(folder: Path) -> str | None:
    try:
        return model_folder.read(folder).run
    except BedresError:
        return None


def _report(validated: Validated, settings: Settings) -> None:
    log.info(
        "Validated RMSE at %d cells of picks held out in blocks: prior %.1f m, network %.1f m, "
        "network with kriging %.1f m.",
        validated.cells,
        validated.prior,
        validated.network,
        validated.conditioned,
    )
    if validated.cells < _FEW_CELLS:
        log.warning("So few cells say little about the rest of the ice: doubt this, and errbed.")
    result = validated.conditioned if settings.predict.condition else validated.network
    if result > _NO_GAIN * validated.prior:
        log.warning(
            "No gain over the prior (%.1f m against its %.1f m). Between flight lines, do not "
            "expect this model's bed to be better than the prior.",
            result,
            validated.prior,
        )
