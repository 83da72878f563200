"""What the commands that map a region with a stored model have in common."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from torch import nn

from bedres.learning.calibration import Expected
from bedres.methods import model_folder
from bedres.methods.method import RegionMap
from bedres.model.record import Model
from bedres.output.bed_file import Attributes
from bedres.region.reader import Region
from bedres.runtime import resuming
from bedres.runtime.console import log
from bedres.runtime.outputs import Workspace
from bedres.runtime.ranks import Ranks, join


@dataclass(frozen=True)
class ModelRun:
    """A stored model and a region, with the workspace of the output and the tags for it."""

    folder: Path
    model: Model
    network: nn.Module
    region: Region
    ranks: Ranks
    space: Workspace
    tags: Attributes

    def bed_map(self) -> RegionMap:
        if self.model.in_cells and self.region.fingerprint != self.model.region:
            log.warning(
                "%s is not the region that %s was trained on. Its validated error, and so errbed, "
                "may not hold here.",
                self.region.path,
                self.folder,
            )
        make = model_folder.predictor_for(self.model).bed_map
        return make(self.model, self.network, self.region, self.space.saved, self.ranks)


@contextmanager
def model_run(
    folder: Path,
    model: Model,
    region: Path | str,
    output: Path,
    *,
    options: resuming.Identity,
    device: str,
    resume: bool,
    overwrite: bool,
    made_by: Callable[[Path], str | None],
    inputs: Iterable[Path] = (),
    marker: str | None = None,
) -> Iterator[ModelRun | None]:
    """Yield the run on every rank, or None if a resumed one is already complete.

    `options` are the command's own, which a resumed run must repeat. The rest is `resuming.run`'s.
    """
    with Region(region) as data, join(device) as ranks:
        model.check(folder, data)
        network = model_folder.read_network(folder, model, ranks.device)
        settings = model.settings.flat()
        identity = {
            "the model": [
                _hash(folder / name) for name in (model_folder.RECORD, model_folder.WEIGHTS)
            ],
            "the region": data.fingerprint,
            **{key: value for key, value in settings.items() if key.startswith("predict.")},
            **options,
        }
        tags: Attributes = {
            "run": resuming.digest(identity),
            "vertical_datum": data.datum,
            "settings": json.dumps(settings),
            **_validation_tags(model, data),
        }
        with resuming.run(
            output,
            identity,
            ranks,
            overwrite=overwrite,
            resume=resume,
            made_by=made_by,
            inputs=[data.path, *inputs],
            marker=marker,
        ) as space:
            yield (
                None
                if space is None
                else ModelRun(folder, model, network, data, ranks, space, tags)
            )


def _validation_tags(model: Model, region: Region) -> Attributes:
    """Return `validated_rmse`, with only what holds for this bed. If nothing does, say why."""
    expected, comment = model.calibration.expected, None
    if not len(model.usable(region)):
        comment = "No radar checked this bed: its region has no picks."
    elif expected is None:
        comment = "This model has no validation that can tell whether the prior has seen the picks."
    elif not model.calibration.validated.cells:
        comment = "No radar checked this model: it had too few picks, or none."
    elif region.fingerprint != model.region:
        comment = "The model was validated on another region, so this bed has no validated error."
    if comment or expected is None:
        expected = Expected()
    if not model.settings.predict.condition:
        expected = replace(expected, conditioned=None)
    errors = {
        name: getattr(expected, name) for name in ("cells", "prior", "network", "conditioned")
    }
    tags = {"validated_rmse": json.dumps(errors)}
    return {**tags, "comment": comment} if comment else {**tags}


def _hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
