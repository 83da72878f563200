"""Picks that were not in a region's manifest, cleaned as `prepare` cleans its own."""

from __future__ import annotations

from pathlib import Path

from pyproj import CRS

from bedres.errors import BedresError
from bedres.region import Picks, Region
from bedres.sources.datum import Datums
from bedres.sources.manifest import PicksManifest, PicksSpec, load
from bedres.sources.notes import Notes
from bedres.sources.picks.gather import gather
from bedres.sources.picks.groups import Group, find_picks
from bedres.sources.picks.on_ice import keep_on_ice


def read_picks(path: Path | str, region: Region) -> Picks:
    """Read a known product, a table with usual column names, or a TOML file of [[picks]].

    A table's x and y are taken in the region's CRS, and its bed on the region's datum.
    """
    path, notes = Path(path), Notes()
    if not path.is_file():
        raise BedresError(f"{path}: no such file. Name a file of picks, or a TOML with [[picks]].")
    if path.suffix.lower() == ".toml":
        groups = find_picks(load(path, PicksManifest).picks, path)
    else:
        groups = [Group("[[picks]]", PicksSpec(path=path.name), [path], CRS(region.grid.crs))]
    datums = Datums(region.datum, region.datum, "geoid" in region.fields)
    gather(groups, region.grid, datums, notes)
    fields = [name for name in region.fields if name != "prior" or region.has_prior]
    return keep_on_ice(
        groups, region.grid, region.read, fields, notes, prior_is_bed=region.has_prior
    )
