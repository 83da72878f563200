"""`bedres run`: from a manifest to a bed, in one folder, with only the steps that are needed."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from bedres.errors import BedresError, CannotResume, Exists
from bedres.files.signatures import read_tags, written_by_bedres
from bedres.methods import model_folder, presets
from bedres.methods.predictors import predictor_for
from bedres.output import glacier_table
from bedres.output.summary import summary_text
from bedres.runtime import outputs
from bedres.runtime.console import log
from bedres.runtime.job import require_one_rank
from bedres.sources.inputs import Inputs
from bedres.sources.manifest.schema import Manifest, load
from bedres.stages.settings import DefaultSettings
from bedres.workflows.model_run import COMPANIONS
from bedres.workflows.predict import predict
from bedres.workflows.prepare import write_region
from bedres.workflows.simulate import checked_count, simulate
from bedres.workflows.train import train

BED = "bed.nc"
_SUMMARY = "summary.json"


def run(
    manifest: Path | str,
    output: Path | str,
    *,
    members: int | None = None,
    model: Path | str | None = None,
    preset: str = "default",
    config: Path | str | None = None,
    settings: Mapping[str, Any] | None = None,
    seed: int | None = None,
    device: str = "auto",
    overwrite: bool = False,
) -> Path:
    """Prepare, train and predict, and sum the result up in summary.json.

    Run again, it goes on from where it stopped, and keeps each result that still holds.

    Args:
        manifest: A TOML file that names the inputs.
        output: The folder for region.nc, model, bed.nc, beds.nc and summary.json.
        members: Also draw an ensemble of so many beds.
        model: A folder made by `train`, to map with. Then nothing is trained.
        preset: "default", or "paper" for the published method.
        config: A TOML file of settings that override the preset.
        settings: Values under dotted keys, such as "train.epochs", that override both.
        seed: Short for the setting "train.seed".
        device: "auto", "cpu" or "cuda".
        overwrite: Replace the results that a changed input or setting has outdated.

    Returns:
        The path of the folder.

    Raises:
        BedresError: If an input cannot be used, or a result is outdated and may not be replaced.

    Example:
        folder = bedres.run("demo/manifest.toml", "result", members=20)
    """
    manifest, folder = Path(manifest), Path(output)
    region, bed, beds, summary = (folder / n for n in ("region.nc", BED, "beds.nc", _SUMMARY))
    changes = presets.changes(config, settings) | ({} if seed is None else {"train.seed": seed})
    mapping = {key: changes.pop(key) for key in list(changes) if key.startswith("predict.")}
    _check_options(members, model, preset, changes, mapping)
    if folder.exists() and not folder.is_dir():
        raise BedresError(f"{folder}: is a file, and this output is a folder. Choose another.")
    inputs = Inputs.named_by(load(manifest, Manifest), manifest)
    outputs.check_target(summary, True, outputs.FILE, inputs.paths)

    if region.is_file() and read_tags(region).get("run") == inputs.digest:
        log.info("%s is already complete.", region)
    else:
        with _step(region, summary):
            write_region(inputs, region, overwrite=overwrite)
    trained = Path(model or folder / "model")
    if model is None:
        with _step(trained, summary):
            learn = partial(train, region, trained, preset=preset, settings=changes)
            _resumed(learn, device, overwrite)
    with _step(bed, summary):
        _resumed(partial(predict, trained, region, bed, settings=mapping), device, overwrite)
    with _step(beds, summary):
        if members is not None:
            draw = partial(simulate, trained, region, beds, count=members, settings=mapping)
            _resumed(draw, device, overwrite)
        elif written_by_bedres(beds) and not _is_ensemble_of(beds, bed):
            _remove_ensemble(beds, overwrite)

    ensemble = read_tags(beds) if _is_ensemble_of(beds, bed) else {}
    tables = [path.with_suffix(glacier_table.SUFFIX) for path in (bed, beds)]
    if ensemble and all(map(written_by_bedres, tables)):
        glacier_table.add_ranges(*tables)
    calibration = model_folder.read(trained).calibration
    text = summary_text(manifest.name, read_tags(bed), ensemble, calibration).encode()
    if not (summary.exists() and summary.read_bytes() == text):
        with outputs.claim(summary, overwrite=True) as space:
            space.staged.write_bytes(text)
    return folder


def _check_options(
    members: int | None,
    model: Path | str | None,
    preset: str,
    training: dict[str, Any],
    mapping: dict[str, Any],
) -> None:
    """Refuse now what a later step would refuse only after the work of the earlier ones."""
    require_one_rank()
    if model is None:
        can_simulate = isinstance(presets.load(preset, None, training | mapping), DefaultSettings)
    elif training or preset != "default":
        key = next(iter(training), "--preset")
        raise BedresError(f"{key}: is for training, and --model trains nothing. Leave one out.")
    else:
        record = model_folder.adjusted(model_folder.read(Path(model)), mapping)
        can_simulate = predictor_for(record).members is not None
    if members is not None:
        checked_count("members", members)
        if not can_simulate:
            raise BedresError("--members: needs a model of the default preset. Leave it out.")


@contextmanager
def _step(result: Path, summary: Path) -> Iterator[None]:
    """A summary never stands beside a result that is newer than it, so it marks a finished run."""

    def state() -> object:
        return result.exists() and result.stat().st_ino

    before = state()
    try:
        yield
    except Exists:
        raise Exists(
            f"{result}: was made from other inputs or settings, or by another release. Add "
            "--overwrite to make again what has changed, or choose another folder."
        ) from None
    finally:
        if state() != before:
            summary.unlink(missing_ok=True)


def _resumed(command: Callable[..., Path], device: str, overwrite: bool) -> None:
    try:
        command(device=device, resume=True, overwrite=overwrite)
    except CannotResume:
        if not overwrite:
            raise
        command(device=device, overwrite=True)


def _is_ensemble_of(beds: Path, bed: Path) -> bool:
    return beds.is_file() and read_tags(beds).get("map") == read_tags(bed)["map"]


def _remove_ensemble(beds: Path, overwrite: bool) -> None:
    kind = outputs.Kind(suffixes=COMPANIONS)
    outputs.check_target(beds, overwrite, kind, [])
    for path in [*kind.companions(beds), beds]:
        path.unlink()
    log.info("Removed %s, which was an ensemble of the earlier bed.", beds)
