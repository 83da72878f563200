from __future__ import annotations

from typing import Any

import click

import bedres
from bedres.cli import options


@click.command()
@click.argument("model", type=options.PATH)
@click.argument("region", type=options.PATH)
@options.output("The beds to write: beds.nc, or a folder with one file a member.")
@click.option("--count", type=int, default=100, show_default=True, help="How many beds to draw.")
@click.option("--seed", type=int, default=0, show_default=True, help="Decides what is drawn.")
@options.settings
@options.choice("--layout", ("bedmachine", "pism", "igm"), "Of a folder: for ISSM, PISM or IGM.")
@options.device
@options.resume
@options.overwrite
def simulate(**arguments: Any) -> None:
    """Draw equally likely rough beds, and a volume with its error."""
    from bedres.runtime.job import placement
    from bedres.simulation.ensemble_file import read_volumes
    from bedres.simulation.volumes import describe

    output = bedres.simulate(**arguments)
    rank, _, _ = placement()
    if rank == 0:
        click.echo(describe(read_volumes(output)))
