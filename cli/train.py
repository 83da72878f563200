from __future__ import annotations

from typing import Any

import click

import bedres
from bedres.cli import options


@click.command()
@click.argument("region", type=options.PATH)
@options.output("The model folder to write.")
@options.preset
@options.choice(
    "--split",
    ("none", "vertical", "horizontal", "vertical-median", "horizontal-median", "blocks", "lines"),
    "Keep picks back for `bedres evaluate`: those east or north of the middle of the grid or of "
    "the median pick, or a third of the blocks of 20 x 20 cells or of the radar lines.",
)
@options.config
@options.settings
@options.seed
@options.device
@options.resume
@click.option(
    "--finish",
    is_flag=True,
    help="Make a model of a stopped run's saved work as it stands, and train no further.",
)
@options.overwrite
def train(**arguments: Any) -> None:
    """Learn a region's bed from its radar picks."""
    bedres.train(**arguments)
