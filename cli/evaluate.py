from __future__ import annotations

from typing import Any

import click

import bedres
from bedres.cli import options

output = options.output("The report folder to write.")
reference = click.option(
    "--reference", type=options.PATH, help="A map of the bed to score against, not the prior."
)


@click.command()
@click.argument("model", type=options.PATH)
@click.argument("region", type=options.PATH)
@output
@reference
@click.option("--picks", type=options.PATH, help="Independent radar to score at.")
@options.settings
@options.device
@options.overwrite
def evaluate(**arguments: Any) -> None:
    """Score a model at radar that it never saw, beside the prior."""
    metrics = bedres.evaluate(**arguments)
    click.echo(metrics["verdict"])
    click.echo(metrics["caveat"])
