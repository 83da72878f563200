from __future__ import annotations

from typing import Any

import click

import bedres
from bedres.cli import options


@click.command()
@click.argument("model", type=options.PATH)
@click.argument("region", type=options.PATH)
@options.output("The bed to write: bed.nc or bed.tif.")
@click.option(
    "--bounds",
    type=float,
    nargs=4,
    metavar="XMIN YMIN XMAX YMAX",
    help="Map only this part of the region. Parts that abut are together the whole map.",
)
@options.settings
@options.choice("--layout", ("bedmachine", "pism", "igm"), "For ISSM, PISM or IGM.")
@options.device
@options.resume
@options.overwrite
def predict(**arguments: Any) -> None:
    """Map a region's bed with a trained model."""
    from bedres.files.signatures import read_tags
    from bedres.output.glacier_sums import describe_totals
    from bedres.runtime.job import placement

    output = bedres.predict(**arguments)
    rank, _, _ = placement()
    if rank == 0:
        click.echo(describe_totals(read_tags(output)))
