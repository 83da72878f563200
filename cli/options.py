"""Arguments and options that several commands share."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

PATH = click.Path(path_type=Path)

overwrite = click.option("--overwrite", is_flag=True, help="Replace an existing output.")


def output(what: str) -> Callable[..., Any]:
    return click.option("-o", "--output", type=PATH, required=True, help=what)
