"""`bedres prepare`: a manifest's grids and picks, on one grid, in one file."""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bedres.errors import BedresError
from bedres.files import chunks
from bedres.grids.grid import Grid, Window
from bedres.region.provenance import inputs_as_text
from bedres.region.region import OPTIONAL_FIELDS, Picks
from bedres.runtime import outputs
from bedres.runtime.console import progress
from bedres.runtime.workers import workers
from bedres.sources.fields import checks, grid_fit
from bedres.sources.fields.grid_choice import check_refinement, choose_grid
from bedres.sources.fields.heights import Heights
from bedres.sources.fields.optional import OptionalFields
from bedres.sources.fields.outline import Outline, is_outline
from bedres.sources.fields.sections import GridSection, open_grids
from bedres.sources.fields.summary import Summary
from bedres.sources.inputs import Inputs
from bedres.sources.manifest.schema import Manifest, load
from bedres.sources.notes import Notes
from bedres.sources.picks import radar_maps
from bedres.sources.picks.gather import gather
from bedres.sources.picks.on_ice import keep_on_ice
from bedres.sources.picks.second_hand import with_second_hand
from bedres.sources.rasters.opener import RasterOpener
from bedres.sources.region_file import RegionWriter


def prepare(manifest: Path | str, output: Path | str, *, overwrite: bool = False) -> Path:
    """Put the grids and radar picks that a manifest names on one grid, in one file.

    Args:
        manifest: A TOML file that names the inputs. Its paths start from its own folder.
        output: The region to write, a NetCDF file.
        overwrite: Replace an existing region.

    Returns:
        The path of the region.

    Raises:
        BedresError: If an input cannot be used. The message names the file and the cause.

    Example:
        region = bedres.prepare("demo/manifest.toml", "region.nc")
    """
    manifest, output = Path(manifest), Path(output)
    write_region(Inputs.named_by(load(manifest, Manifest), manifest), output, overwrite=overwrite)
    return output


def write_region(inputs: Inputs, output: Path, *, overwrite: bool) -> None:
    manifest, spec, notes = inputs.manifest, inputs.spec, Notes()
    files, groups = dict(inputs.grids), inputs.groups
    with (
        outputs.claim(output, overwrite=overwrite, inputs=inputs.paths) as space,
        notes.refusing(manifest),
        RasterOpener(notes, lender=files["surface"][0] if spec.surface else None) as opener,
    ):
        outline = None
        if spec.mask and is_outline(files["mask"][0]):
            outline = Outline(files.pop("mask"), spec.mask, notes)
        sections = open_grids(spec, manifest, files, opener)
        wanted = spec.grid
        if grid_fit.needs_fitting(wanted, sections, outline is not None):
            wanted = grid_fit.fit(wanted, sections, outline, groups, manifest, notes)
        bases = [sections[name].tiles for name in ("prior", "surface") if name in sections]
        grid = choose_grid(wanted, bases, manifest, notes)
        heights = Heights(sections, outline, grid, opener, manifest, notes)
        check_refinement(grid, heights.cell_size, manifest)
        if "mask" in sections and not (spec.grid.bounds or heights.prior_is_bed):
            grid_fit.check_edge(sections["mask"], grid, notes)
        optional = OptionalFields(sections, grid, notes)
        gather(groups, grid, heights.datums, notes)

        with RegionWriter(space.staged, grid) as writer:
            summary = Summary(grid, heights.has_prior, outlined=outline is not None)
            _write_heights(heights, writer, summary)
            heights.report(summary.has_ocean, notes)
            if not summary.ice_cells:
                needed = "both a surface and a prior" if heights.has_prior else "a surface"
                raise BedresError(
                    f"{manifest}: the grid has no grounded ice with {needed}. Check ice under "
                    "[mask], quantity under [prior], units, and [grid]."
                )
            _write_optional(optional, writer, summary)
            writer.settle()
            _report(sections, heights, optional, summary, notes)
            datums, prior_is_bed = heights.datums, heights.prior_is_bed
            picks, at_least = keep_on_ice(
                groups, grid, writer.read, sections, notes, datums, prior_is_bed=prior_is_bed
            )
            for taken in (section for section in spec.picks if section.origin):
                picks = with_second_hand(
                    picks, taken, heights.radar, grid, writer.read, sections, notes
                )
            with workers(1) as aside:
                aside.submit(lambda: inputs.checksums)
                _write_radar_maps(picks, writer, summary)
            attributes = {
                "has_prior": int(heights.has_prior),
                "prior_error_is_calibrated": int(optional.prior_error_is_calibrated),
                "vertical_datum": datums.region,
                "ice_equivalent": json.dumps(heights.is_ice_equivalent),
                "provenance": str(notes),
                "inputs": inputs_as_text(inputs.described),
                "run": inputs.digest,
                "sources": inputs.sources,
            }
            writer.finish(picks, at_least, heights.inventory, attributes)


def _blocks(grid: Grid, label: str) -> Iterator[Window]:
    blocks = chunks.windows(grid)
    with progress(label, len(blocks)) as advance:
        for block in blocks:
            yield block
            advance()


def _write_heights(heights: Heights, writer: RegionWriter, summary: Summary) -> None:
    for name in heights.names:
        writer.declare(name, heights.legends.get(name))
    for block in _blocks(writer.grid, "Surface, prior and mask"):
        values = heights.read(block)
        ice = values["mask"] == 1
        writer.write(block, values)
        summary.add_cover(block, values["cover"], ice)
        summary.add(block, values, ice)


def _write_optional(optional: OptionalFields, writer: RegionWriter, summary: Summary) -> None:
    for name in optional.fields:
        writer.declare(name)
    for block in _blocks(writer.grid, "Other fields"):
        near_ice = summary.near_ice(block)
        values = optional.read(block, near_ice)
        writer.write(block, values)
        if near_ice.any():
            summary.add(block, values, writer.read("mask", block) == 1)


def _write_radar_maps(picks: Picks, writer: RegionWriter, summary: Summary) -> None:
    radar = radar_maps.RadarMaps(picks, writer.grid) if len(picks) else None
    for name in radar_maps.NAMES:
        writer.declare(name)
    for block in _blocks(writer.grid, "Radar maps"):
        if radar and (near_ice := summary.near_ice(block)).any():
            layers = radar.read(block).items()
            writer.write(block, {name: np.where(near_ice, one, np.nan) for name, one in layers})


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
        field.report(notes)
    checks.check(summary.overview.layers, summary.spacing, sections, heights, notes)
