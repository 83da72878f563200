from __future__ import annotations

from pathlib import Path

import click

from bedres.cli import options


@click.command()
@click.option(
    "-o", "--output", type=options.PATH, default="demo", show_default=True, help="Folder to write."
)
@click.option("--seed", type=click.IntRange(0, 2**32 - 1), default=0, help="Which glacier.")
@options.device
@options.overwrite
def demo(output: Path, seed: int, device: str, overwrite: bool) -> None:
    """Map a synthetic glacier, start to finish, and compare with its true bed."""
    from bedres.workflows.demo import FIGURE, run_demo

    errors = run_demo(output, seed=seed, device=device, overwrite=overwrite)
    click.echo("RMSE against the true bed, over all ice:")
    for name, rmse in errors.items():
        click.echo(f"  {name:<8}{rmse:6.1f} m")
    click.echo(f"Figure: {output / FIGURE}")
