"""`bedres predict`: map a region with a model, and write the bed."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from bedres.learning import model_folder
from bedres.mapping import bed_file
from bedres.mapping.model_map import model_map
from bedres.mapping.quicklook import draw_quicklook, save_quicklook
from bedres.mapping.writing import BedWriter
from bedres.region import Region
from bedres.runtime import resuming
from bedres.runtime.console import log
from bedres.runtime.ranks import join
from bedres.workflows.model_run import provenance, run_identity, warn_if_foreign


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
    """Map the bed of a region, and write it with a quick-look picture beside it.

    Args:
        model: A folder made by `train`.
        region: A file made by `prepare`, at the model's spacing. It may be another region.
        output: The file to write: NetCDF if it ends in .nc, and GeoTIFF if in .tif.
        settings: Values under dotted keys, such as "predict.tta", that override the model's.
            Only those of `predict` can change.
        layout: The variables of a NetCDF file: "bedmachine", "pism" or "igm".
        device: "auto", "cpu" or "cuda".
        resume: Go on from where an interrupted run with the same inputs stopped.
        overwrite: Replace an existing bed.

    Returns:
        The path of the bed.

    Raises:
        BedresError: If an input or a setting cannot be used. The message says why.

    Example:
        bed = bedres.predict("model", "region.nc", "bed.tif")
    """
    folder, output = Path(model), Path(output)
    bed_file.check_name(output, layout)
    record = model_folder.adjusted(model_folder.read(folder), dict(settings or {}))
    with Region(region) as data, join(device) as ranks:
        record.check(folder, data)
        network = model_folder.read_network(folder, record, ranks.device)
        identity = run_identity(folder, record, data, layout)
        with resuming.run(
            output,
            identity,
            ranks,
            overwrite=overwrite,
            resume=resume,
            made_by=bed_file.made_by,
            inputs=[data.path],
        ) as space:
            if space is None:
                return output
            warn_if_foreign(folder, record, data)
            if network.reach is None:
                log.warning("This network depends on its tile: look for steps between tiles.")
            method = model_map(record, network, data, space.saved, ranks)
            writer = BedWriter(method, data, layout, space.saved)
            if bed_file.is_netcdf(output):
                writer.pack(record, ranks)
            if not ranks.leads:
                return output
            method.report()
            tags = {"bedres_bed_version": bed_file.FORMAT_VERSION} | provenance(
                identity, record, data
            )
            write = writer.write_netcdf if bed_file.is_netcdf(output) else writer.write_geotiff
            write(space.staged, tags)
            picture = partial(draw_quicklook, writer.overview, data, record.usable(data))
            save_quicklook(output.with_suffix(".png"), picture)
    return output
