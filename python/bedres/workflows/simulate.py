"""`bedres simulate`: draw equally likely beds about a model's map, and write them."""

from __future__ import annotations

import operator
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bedres.errors import BedresError
from bedres.mapping.bed import RegionMap
from bedres.mapping.shore import WholeBed
from bedres.methods import model_folder
from bedres.methods.predictors import predictor_for
from bedres.output import bed_file
from bedres.output.glacier_sums import GlacierSums
from bedres.output.glacier_table import save_table
from bedres.output.layouts import LayoutLayers
from bedres.output.quicklook import save_quicklook
from bedres.runtime.console import progress
from bedres.simulation import ensemble_file, volumes
from bedres.simulation.picture import Picture
from bedres.simulation.store import Member, MemberStore, check_room
from bedres.workflows.model_run import ModelRun, model_run

_MOST_MEMBERS = 1_000_000
_LARGEST_SEED = 2**63 - 1


def simulate(
    model: Path | str,
    region: Path | str,
    output: Path | str,
    *,
    count: int = 100,
    seed: int = 0,
    settings: Mapping[str, Any] | None = None,
    layout: str = "bedmachine",
    device: str = "auto",
    resume: bool = False,
    overwrite: bool = False,
) -> Path:
    """Write an ensemble of rough beds, whose mean is `predict`'s bed and whose spread is `errbed`.

    If the ice mask came from polygons, a table gives the range of each glacier's volume.

    Args:
        model: A folder made by `train` with the `default` preset.
        region: A file made by `prepare`. It may be another region. Models of `paper`, and those
            older than format version 3, need the spacing that they were trained at.
        output: A name that ends in .nc, for one cube; or a folder, for one file a member.
        count: The number of members.
        seed: With a member's number, this alone decides what is drawn.
        settings: Values under dotted keys of `predict`, such as "predict.balance", that override
            the model's.
        layout: The variables of the files in a folder: "bedmachine", "pism" or "igm".
        device: "auto", "cpu" or "cuda".
        resume: Go on from where an interrupted run with the same inputs stopped.
        overwrite: Replace an existing ensemble.

    Returns:
        The path of the ensemble, which holds each member's volume too.

    Raises:
        BedresError: If an input or a setting cannot be used. The message says why.

    Example:
        beds = bedres.simulate("model", "region.nc", "beds.nc", count=50, seed=1)
    """
    folder, output = Path(model), Path(output)
    ensemble_file.check_name(output, layout)
    count, seed = checked_count("count", count), _whole("seed", seed, 0, _LARGEST_SEED)
    record = model_folder.adjusted(model_folder.read(folder), dict(settings or {}))
    members = predictor_for(record).members
    if members is None:
        raise BedresError(
            f"{folder}: this model (format version 1, or features.stack other than gaps) has not "
            "learned from gaps, so it does not know how errors between flight lines hang together. "
            "Train again with the default preset."
        )
    is_cube = bed_file.is_netcdf(output)
    with model_run(
        folder,
        record,
        region,
        output,
        options={"the layout": layout, "--count": count, "--seed": seed},
        device=device,
        resume=resume,
        overwrite=overwrite,
        made_by=ensemble_file.made_by,
        inputs=[folder],
        folder_kind=None if is_cube else ensemble_file.FOLDER,
    ) as run:
        if run is None:
            return output
        data, space, ranks = run.region, run.space, run.ranks
        if ranks.leads:
            check_room(output, space.saved, data, count, ensemble_file.variables(output, layout))
        bed_map = run.bed_map()
        store = MemberStore(bed_map, data, record.settings.predict.block, space.saved, count, seed)
        store.fill(members(bed_map, run.executor), ranks)
        if not ranks.leads:
            return output
        bed_map.report()
        picture, sums = _write(run, bed_map, store, is_cube, layout, seed)
        if is_cube:
            run.save_companions(data, record.usable(data), sums, picture.draw())
        else:
            save_table(space.staged / ensemble_file.GLACIERS, data, record.usable(data), sums)
            save_quicklook(space.staged / ensemble_file.PICTURE, picture.draw())
    return output


def checked_count(name: str, count: int) -> int:
    return _whole(name, count, 1, _MOST_MEMBERS)


def _whole(name: str, value: int, least: int, most: int) -> int:
    if not (hasattr(value, "__index__") and least <= operator.index(value) <= most):
        raise BedresError(
            f"--{name}: must be a whole number from {least} to {most}, not {value!r}."
        )
    return operator.index(value)


def _write(
    run: ModelRun,
    bed_map: RegionMap,
    store: MemberStore,
    is_cube: bool,
    layout: str,
    seed: int,
) -> tuple[Picture, np.ndarray]:
    """Return the picture, and each member's sums for each glacier."""
    region = run.region
    whole = WholeBed.of(bed_map, region)
    extras = LayoutLayers(layout, whole, run.model.usable(region))
    path, tags = run.space.staged, run.tags() | {"seed": seed}
    picture = Picture(region, run.model.conditioning_cells(region), store.count)
    totals = np.zeros((store.count, len(volumes.TITLES)))
    sums = [GlacierSums(region) for _ in range(store.count)]
    windows = bed_file.windows(region.grid, layout)
    with progress("Writing", store.count * len(windows)) as advance:

        def blocks(member: int) -> bed_file.Blocks:
            own = whole.with_map(Member(store, member, with_error=not is_cube))
            for window in windows:
                layers = own.layers(window)
                sums[member].add(window, layers)
                totals[member] = volumes.totals_of(sums[member])
                picture.add(member, window, layers["bed"])
                yield window, extras.complete(window, layers)
                advance()

        if is_cube:
            ensemble_file.write_cube(path, region.grid, blocks, totals, tags)
        else:
            ensemble_file.write_folder(path, region.grid, blocks, totals, tags, layout)
    return picture, np.array([one.values for one in sums])
