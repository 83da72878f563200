"""What the commands that map a region with a stored model have in common."""

from __future__ import annotations

import hashlib
import json
from pathlib import Path

from bedres.learning import model_folder
from bedres.learning.model_folder import Model
from bedres.mapping.bed_file import Attributes
from bedres.region import Region
from bedres.runtime import resuming
from bedres.runtime.console import log


def run_identity(folder: Path, model: Model, region: Region, layout: str) -> resuming.Identity:
    files = (folder / name for name in (model_folder.RECORD, model_folder.WEIGHTS))
    chosen = {k: v for k, v in model.settings.flat().items() if k.startswith("predict.")}
    return {
        "the model": [_hash(path) for path in files],
        "the region": region.fingerprint,
        "the layout": layout,
        **chosen,
    }


def _hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def warn_if_foreign(folder: Path, model: Model, region: Region) -> None:
    if region.fingerprint != model.region:
        log.warning(
            "%s is not the region that %s was trained on. Its validated error, and so errbed, may "
            "not hold here.",
            region.path,
            folder,
        )


def provenance(identity: resuming.Identity, model: Model, region: Region) -> Attributes:
    return {
        "run": resuming.digest(identity),
        "vertical_datum": region.datum,
        "settings": json.dumps(model.settings.flat()),
        "validated_rmse": json.dumps(vars(model.calibration.validated)),
    }
