"""`bedres predict`: map a region with a model, and write the bed."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from bedres.mapping.part import map_part
from bedres.methods import model_folder
from bedres.output import bed_file
from bedres.output.quicklook import draw_quicklook
from bedres.output.writing import BedWriter
from bedres.region.description import describe
from bedres.region.file import RegionFile
from bedres.region.part import RegionPart, window_of
from bedres.runtime.console import log
from bedres.stages.account import account
from bedres.workflows.model_run import model_run


def predict(
    model: Path | str,
    region: Path | str,
    output: Path | str,
    *,
    bounds: Sequence[float] | None = None,
    settings: Mapping[str, Any] | None = None,
    layout: str = "bedmachine",
    device: str = "auto",
    resume: bool = False,
    overwrite: bool = False,
) -> Path:
    """Map the bed of a region, and write it with a quick-look picture beside it.

    If the ice mask came from polygons, NAME.glaciers.csv lists each glacier's area and volume.

    Args:
        model: A folder made by `train`.
        region: A file made by `prepare`. It may be another region. Models of `paper`, and those
            older than format version 3, need the spacing that they were trained at.
        output: The file to write: NetCDF if it ends in .nc, and GeoTIFF if in .tif.
        bounds: The outer edges xmin, ymin, xmax and ymax of a part of the region, to map only that.
            Parts that abut are together the whole map.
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
    with RegionFile(region) as data:
        window = data.grid.window if bounds is None else window_of(bounds, data)
        options: dict[str, Any] = {"the layout": layout}
        if window != data.grid.window:
            options["--bounds"] = window
    with model_run(
        folder,
        record,
        region,
        output,
        options=options,
        device=device,
        resume=resume,
        overwrite=overwrite,
        made_by=bed_file.made_by,
    ) as run:
        if run is None:
            return output
        part = RegionPart(run.region, window)
        log.info("Mapping %s.", describe(part))
        bed_map, bed = map_part(part, run.bed_map)
        writer, picks = BedWriter(bed, layout, run.space.saved), part.own(record.usable(run.region))
        if bed_file.is_netcdf(output):
            writer.pack(picks if layout == "igm" else None, run.ranks)
        if not run.ranks.leads:
            return output
        bed_map.report()
        write = writer.write_netcdf if bed_file.is_netcdf(output) else writer.write_geotiff
        tags = run.tags()
        write(run.space.staged, {"bedres_bed_version": bed_file.FORMAT_VERSION} | tags)
        _tell_error(tags, record.calibration)
        honoured = record.settings.predict.condition
        picture = draw_quicklook(writer.overview, part.datum, picks, honoured=honoured)
        run.save_companions(part, picks, writer.sums.values, picture)
    return output


def _tell_error(tags: bed_file.Attributes, calibration: object) -> None:
    if json.loads(str(tags["validated_rmse"]))["conditioned"] is not None:
        for line in account(calibration):
            log.info("%s", line)
    if "comment" in tags and tags["picks_used"]:
        log.info("%s", tags["comment"])
