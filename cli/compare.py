from __future__ import annotations

from collections.abc import Callable
from typing import Any

import click

from bedres.cli import options
from bedres.cli.evaluate import output, reference


def _names(name: str, what: str, **more: Any) -> Callable[..., Any]:
    return click.option(name, multiple=True, metavar="NAME,...", help=what, **more)


@click.command()
@click.argument("region", type=options.PATH)
@output
@_names(
    "--methods",
    "Any of prior, idw, kriging, ordinary-kriging, ridge, elasticnet, knn, random-forest, "
    "gradient-boosting, svr, drift, hybrid, cnn, unet, attention-unet, fpn, deeplabv3plus, bedres; "
    "or all. [default: idw, both krigings, deeplabv3plus, bedres]",
)
@_names(
    "--ablate",
    "Train again with each loss term off in turn. Name networks, terms (radar, mass, flow_tv, "
    "laplacian, nonnegative, prior) or both; alone, it takes all that are being compared. Terms "
    "that a plus joins are left out together.",
    is_flag=False,
    flag_value="all",
)
@_names(
    "--split",
    "Any of vertical, horizontal, blocks, rebuilt, which hides the picks from the prior too, "
    "lines, vertical-median and horizontal-median; or all, for the first four. [default: those of "
    "the first three that fit]",
)
@click.option(
    "--seeds", type=int, default=1, show_default=True, help="Train each network so many times."
)
@click.option(
    "--job",
    metavar="I/N",
    help="Do the runs of job I of N, or go on with them. The job that ends last writes the report.",
)
@options.choice(
    "--preset", ("default", "paper"), "Give the paper's networks a short budget, or the paper's."
)
@options.settings
@reference
@options.device
@options.resume
@options.overwrite
def compare(**arguments: Any) -> None:
    """Fit several methods on the same splits, and score them beside the prior."""
    from bedres.workflows.compare import compare

    metrics = compare(**arguments)
    if metrics is None:
        return
    splits = {name: scores["over_seeds"] for name, scores in metrics["splits"].items()}
    methods = list(next(iter(splits.values())))
    title = "RMSE at withheld radar (m)"
    width = max(map(len, [title, *methods]))
    column = max(12, 2 + max(map(len, splits)))
    click.echo(f"{title:<{width}}" + "".join(f"{name:>{column}}" for name in splits))
    for method in methods:
        errors = (figures[method]["radar_rmse"]["mean"] for figures in splits.values())
        click.echo(f"{method:<{width}}" + "".join(f"{rmse:{column}.1f}" for rmse in errors))
    click.echo(metrics["verdict"])
    click.echo(metrics["caveat"])
