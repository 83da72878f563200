"""`bedres prepare`: a manifest's grids and picks, on one grid, in one file."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bedres import outputs
from bedres.console import progress
from bedres.errors import BedresError
from bedres.grid import Grid, Window
from bedres.netcdf import CHUNK
from bedres.region import OPTIONAL_FIELDS
from bedres.sources import checks, radar
from bedres.sources.extras import Extras
from bedres.sources.heights import Heights
from bedres.sources.manifest import Manifest, load
from bedres.sources.notes import Notes
from bedres.sources.picks.gather import gather
from bedres.sources.picks.groups import find_picks
from bedres.sources.picks.settle import settle
from bedres.sources.rasters.library import Library
from bedres.sources.sections import Section, find_grids, open_grids
from bedres.sources.summary import Summary
from bedres.sources.target import check_refinement, choose_grid
from bedres.sources.writer import Writer

BLOCK = 4 * CHUNK


def prepare(manifest: Path | str, output: Path | str, *, overwrite: bool = False) -> Path:
    """Put the grids and picks that `manifest` names on one grid, and write the region `output`."""
    manifest, output, notes = Path(manifest), Path(output), Notes()
    spec = load(manifest, Manifest)
    grid_files, groups = find_grids(spec, manifest), find_picks(spec.picks, manifest)
    inputs = [manifest, *grid_files.values(), *(p for group in groups for p in group.paths)]
    with (
        outputs.claim(output, overwrite=overwrite, inputs=inputs) as space,
        Library(notes, lender=grid_files.get("surface")) as library,
    ):
        sections = open_grids(spec, grid_files, library)
        grid = choose_grid(spec.grid, sections["prior"].raster.layout, manifest, notes)
        heights = Heights(sections, grid, manifest, notes)
        finest = min(heights.fields[name].resampler.cell_size for name in ("surface", "prior"))
        check_refinement(grid, finest, manifest)
        extras = Extras(sections, grid, notes)
        gather(groups, grid, heights.datums, notes)

        with Writer(space.staged, grid) as writer:
            summary = Summary(grid)
            _write_heights(heights, writer, summary)
            for field in heights.fields.values():
                field.screen.report(notes)
            if not summary.ice_cells:
                raise BedresError(
                    f"{manifest}: the grid has no grounded ice with both a surface and a prior. "
                    "Check ice under [mask], quantity under [prior], units, and [grid]."
                )
            picks = settle(groups, grid, writer.read, sections.keys(), notes)
            _write_extras(extras, radar.Radar(picks, grid), writer, summary)
            _report(sections, heights, extras, summary, notes)
            writer.finish(picks, heights.datums.region, str(notes))
    return output


def _blocks(grid: Grid, label: str) -> Iterator[Window]:
    blocks = list(grid.window.blocks(BLOCK))
    with progress(label, len(blocks)) as advance:
        for block in blocks:
            yield block
            advance()


def _write_heights(heights: Heights, writer: Writer, summary: Summary) -> None:
    for name in dict.fromkeys([*heights.fields, "mask", "cover"]):
        writer.declare(name)
    for block in _blocks(writer.grid, "Surface, prior and mask"):
        values = heights.read(block)
        ice = values["mask"] == 1
        writer.write(block, values)
        summary.add_cover(block, values["cover"], ice)
        summary.add(block, values, ice)


def _write_extras(extras: Extras, picks: radar.Radar, writer: Writer, summary: Summary) -> None:
    for name in (*extras.fields, *radar.NAMES):
        writer.declare(name)
    for block in _blocks(writer.grid, "Other fields and radar maps"):
        near_ice = summary.near_ice(block)
        values = extras.read(block, near_ice)
        writer.write(block, values)
        if near_ice.any():
            summary.add(block, values, writer.read("mask", block) == 1)
            writer.write(
                block, {n: np.where(near_ice, v, np.nan) for n, v in picks.read(block).items()}
            )


def _report(
    sections: dict[str, Section], heights: Heights, extras: Extras, summary: Summary, notes: Notes
) -> None:
    summary.report(notes)
    if absent := [name for name in OPTIONAL_FIELDS if name not in sections]:
        notes.say(f"Not given: {', '.join(absent)}")
    for field in extras.fields.values():
        field.screen.report(notes)
    vx, legend = sections.get("vx"), heights.legend
    checks.check_sizes(summary.overview, bool(vx and (vx.spec.units or vx.raster.units)), notes)
    checks.check_flow(summary.overview, notes)
    checks.check_heights(
        summary.overview, bool(legend and legend.tells_floating), heights.datums.region, notes
    )
