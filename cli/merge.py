from __future__ import annotations

from typing import Any

import click

import bedres
from bedres.cli import options


@click.command()
@click.argument("bed", type=options.PATH)
@click.argument("product", type=options.PATH)
@options.output("The copy of the product to write, such as new.nc.")
@options.overwrite
def merge(**arguments: Any) -> None:
    """Set a bed into a copy of BedMachine or Bedmap3."""
    bedres.merge(**arguments)
