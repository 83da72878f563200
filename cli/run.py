from __future__ import annotations

from typing import Any

import click

import bedres
from bedres.cli import options


@click.command()
@click.argument("manifest", type=options.PATH)
@options.output("The folder for the region, the model, the bed and summary.json.")
@click.option("--members", type=int, help="Also draw an ensemble of so many beds.")
@click.option("--model", type=options.PATH, help="Map with this model, and train none.")
@options.preset
@options.config
@options.settings
@options.seed
@options.device
@click.option("--overwrite", is_flag=True, help="Replace the results that a change has outdated.")
def run(**arguments: Any) -> None:
    """Go from a manifest to a bed. Run again, do only what is left or has changed."""
    from bedres.files.signatures import read_tags
    from bedres.output.glacier_sums import describe_totals
    from bedres.workflows.run import BED

    click.echo(describe_totals(read_tags(bedres.run(**arguments) / BED)))
