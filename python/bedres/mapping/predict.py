"""`bedres predict`: map a region with a model, and write the bed."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bedres import __version__
from bedres.console import log, progress
from bedres.learning.ranks import join
from bedres.mapping import bed, runs, writers
from bedres.mapping import model as stored
from bedres.mapping.holes import HoleFiller
from bedres.mapping.learned import LearnedMap
from bedres.mapping.pictures import Preview, save_quicklook
from bedres.region import Region

_BLOCK = 1024


def predict(
    model: Path | str,
    region: Path | str,
    output: Path | str,
    *,
    settings: Mapping[str, Any] | None = None,
    layout: str = "bedmachine",
    device: str = "auto",
    resume: bool = False,
    overwrite: bool = False,
) -> Path:
    """Write the bed of a region to `output` (.nc or .tif) and a picture beside it. Return `output`.

    `settings` maps dotted `predict` keys, such as "predict.tta", to values that override the
    model's.
    """
    folder, output = Path(model), Path(output)
    writers.check_name(output, layout)
    record = stored.adjusted(stored.read(folder), dict(settings or {}))
    with Region(region) as data, join(device) as ranks:
        record.check(folder, data)
        network = stored.read_network(folder, record, ranks.device)
        chosen = {k: v for k, v in record.settings.flat().items() if k.startswith("predict.")}
        identity = {
            "the model": [_hash(folder / name) for name in (stored.RECORD, stored.WEIGHTS)],
            "the region": data.fingerprint,
            "the layout": layout,
            **chosen,
            "the version of bedres": __version__,
        }
        with runs.run(
            output,
            identity,
            ranks,
            overwrite=overwrite,
            resume=resume,
            made_by=writers.made_by,
            inputs=[data.path],
        ) as space:
            if space is None:
                return output
            if data.fingerprint != record.region:
                log.warning(
                    "%s is not the region that %s was trained on. Its validated error, and so "
                    "errbed, may not hold here.",
                    *(data.path, folder),
                )
            if network.reach is None:
                log.warning("This network depends on its tile: look for steps between tiles.")
            method = LearnedMap(record, network, data, space.saved, ranks)
            if not ranks.leads:
                return output
            method.warn_if_unfamiliar()
            tags: writers.Tags = {
                "bedres_bed_version": writers.FORMAT_VERSION,
                "run": runs.digest(identity),
                "vertical_datum": data.datum,
                "settings": json.dumps(record.settings.flat()),
                "validated_rmse": json.dumps(vars(record.calibration.validated)),
            }
            preview = _write(space.staged, method, data, writers.is_geotiff(output), layout, tags)
            save_quicklook(output.with_suffix(".png"), preview, overwrite)
    return output


def _write(
    path: Path, method: bed.BedMap, region: Region, geotiff: bool, layout: str, tags: writers.Tags
) -> Preview:
    grid, preview = region.grid, Preview(region.grid)
    filler = None if layout == "bedmachine" else HoleFiller(region)

    def blocks() -> writers.Blocks:
        windows = list(grid.window.blocks(_BLOCK))
        with progress("Writing", len(windows)) as advance:
            for window in windows:
                layers = bed.layers(method, region, window)
                preview.add(window, layers)
                yield window, layers if filler is None else filler.fill(window, layers)
                advance()

    if geotiff:
        writers.write_geotiff(path, grid, blocks(), tags)
    else:
        writers.write_netcdf(path, grid, blocks(), layout, tags)
    return preview


def _hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
