"""`bedres prepare`: a manifest's grids and picks, on one grid, in one file."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bedres.errors import BedresError
from bedres.grid import Grid, Window
from bedres.netcdf import CHUNK
from bedres.region import OPTIONAL_FIELDS
from bedres.runtime import outputs
from bedres.runtime.console import progress
from bedres.sources import checks, radar_maps
from bedres.sources.grid_choice import check_refinement, choose_grid
from bedres.sources.heights import Heights
from bedres.sources.manifest import Manifest, load
from bedres.sources.notes import Notes
from bedres.sources.optional_fields import OptionalFields
from bedres.sources.picks.gather import gather
from bedres.sources.picks.groups import find_picks
from bedres.sources.picks.on_ice import keep_on_ice
from bedres.sources.rasters.opener import RasterOpener
from bedres.sources.region_file import RegionWriter
from bedres.sources.sections import GridSection, find_grids, open_grids
from bedres.sources.summary import Summary

BLOCK = 4 * CHUNK


def prepare(manifest: Path | str, output: Path | str, *, overwrite: bool = False) -> Path:
    """Put the grids and picks that `manifest` names on one grid, and write the region `output`."""
    manifest, output, notes = Path(manifest), Path(output), Notes()
    spec = load(manifest, Manifest)
    grid_files, groups = find_grids(spec, manifest), find_picks(spec.picks, manifest)
    inputs = [manifest, *grid_files.values(), *(p for group in groups for p in group.paths)]
    with (
        outputs.claim(output, overwrite=overwrite, inputs=inputs) as space,
        RasterOpener(notes, lender=grid_files.get("surface")) as opener,
    ):
        sections = open_grids(spec, grid_files, opener)
        grid = choose_grid(
            spec.grid, sections.get("prior", sections["surface"]).raster.layout, manifest, notes
        )
        heights = Heights(sections, grid, manifest, notes)
        finest = min(
            f.resampler.cell_size for n, f in heights.fields.items() if n in ("surface", "prior")
        )
        check_refinement(grid, finest, manifest)
        optional = OptionalFields(sections, grid, notes)
        gather(groups, grid, heights.datums, notes)

        with RegionWriter(space.staged, grid) as writer:
            summary = Summary(grid, heights.has_prior)
            _write_heights(heights, writer, summary)
            for field in heights.fields.values():
                field.range_check.report(notes)
            if not summary.ice_cells:
                raise BedresError(
                    f"{manifest}: the grid has no grounded ice with both a surface and a prior. "
                    "Check ice under [mask], quantity under [prior], units, and [grid]."
                )
            picks = keep_on_ice(groups, grid, writer.read, {"prior", *sections}, notes)
            _write_extras(
                optional, radar_maps.RadarMaps(picks, grid) if len(picks) else None, writer, summary
            )
            _report(sections, heights, optional, summary, notes)
            writer.finish(picks, heights.datums.region, heights.has_prior, str(notes))
    return output


def _blocks(grid: Grid, label: str) -> Iterator[Window]:
    blocks = list(grid.window.blocks(BLOCK))
    with progress(label, len(blocks)) as advance:
        for block in blocks:
            yield block
            advance()


def _write_heights(heights: Heights, writer: RegionWriter, summary: Summary) -> None:
    for name in dict.fromkeys(["surface", "prior", *heights.fields, "mask", "cover"]):
        writer.declare(name)
    for block in _blocks(writer.grid, "Surface, prior and mask"):
        values = heights.read(block)
        ice = values["mask"] == 1
        writer.write(block, values)
        summary.add_cover(block, values["cover"], ice)
        summary.add(block, values, ice)


def _write_extras(
    optional: OptionalFields,
    picks: radar_maps.RadarMaps | None,
    writer: RegionWriter,
    summary: Summary,
) -> None:
    for name in (*optional.fields, *radar_maps.NAMES):
        writer.declare(name)
    for block in _blocks(writer.grid, "Other fields and radar maps"):
        near_ice = summary.near_ice(block)
        values = optional.read(block, near_ice)
        writer.write(block, values)
        if near_ice.any():
            summary.add(block, values, writer.read("mask", block) == 1)
        if picks and near_ice.any():
            writer.write(
                block, {n: np.where(near_ice, v, np.nan) for n, v in picks.read(block).items()}
            )


def _report(
    sections: dict[str, GridSection],
    heights: Heights,
    optional: OptionalFields,
    summary: Summary,
    notes: Notes,
) -> None:
    summary.report(notes)
    if absent := [name for name in OPTIONAL_FIELDS if name not in sections]:
        notes.say(f"Not given: {', '.join(absent)}")
    for field in optional.fields.values():
        field.range_check.report(notes)
    vx, legend = sections.get("vx"), heights.legend
    checks.check_sizes(
        summary.overview.layers, bool(vx and (vx.spec.units or vx.raster.units)), notes
    )
    checks.check_flow(summary.overview.layers, notes)
    checks.check_heights(
        summary.overview.layers,
        bool(legend and legend.tells_floating),
        heights.datums.region,
        notes,
    )
