from __future__ import annotations

from pathlib import Path

import click

import bedres
from bedres.cli import options


@click.command()
@click.argument("manifest", type=options.PATH)
@options.output("The region file to write, such as region.nc.")
@options.overwrite
def prepare(manifest: Path, output: Path, overwrite: bool) -> None:
    """Put a manifest's grids and picks on one grid."""
    bedres.prepare(manifest, output, overwrite=overwrite)
