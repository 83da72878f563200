"""Arguments and options that several commands share."""

from __future__ import annotations

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from bedres.runtime.console import log

PATH = click.Path(path_type=Path)

overwrite = click.option("--overwrite", is_flag=True, help="Replace an existing output.")


def _say_more(_: click.Context, __: click.Parameter, verbose: bool) -> None:
    if verbose:
        log.setLevel(logging.DEBUG)


verbose = click.option(
    "-v",
    "--verbose",
    is_flag=True,
    expose_value=False,
    callback=_say_more,
    help="Also tell of the method's inner workings.",
)


def output(what: str) -> Callable[..., Any]:
    return click.option("-o", "--output", type=PATH, required=True, help=what)


def _assignments(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> dict[str, Any]:
    from bedres.settings import parse_assignment

    return dict(map(parse_assignment, texts))


settings = click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="KEY=VALUE",
    callback=_assignments,
    help="Change one setting. May be repeated.",
)
config = click.option("--config", type=PATH, help="A TOML file of settings to change.")
seed = click.option("--seed", type=int, help="Short for --set train.seed=N.")
resume = click.option("--resume", is_flag=True, help="Go on from where an earlier run stopped.")


def choice(name: str, values: tuple[str, ...], what: str) -> Callable[..., Any]:
    """An option whose first value is its default."""
    kind = click.Choice(values)
    return click.option(name, type=kind, default=values[0], show_default=True, help=what)


preset = choice("--preset", ("default", "paper"), "The settings to start from.")
device = choice("--device", ("auto", "cpu", "cuda"), "Where networks run.")
