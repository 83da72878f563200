"""Moves a finished result into place, so that its files are all of one run.

Each step leaves either no companion beside the output, or those of the output that is there. If the
process is killed between two steps, `complete` takes the remaining ones.
"""

from __future__ import annotations

import os
import shutil
from collections.abc import Sequence
from pathlib import Path

from bedres.files.signatures import written_by_bedres


def publish(staged: Path, target: Path, previous: Path, stale: Sequence[Path]) -> None:
    """Remove the `stale` companions, and give `staged` the name `target`.

    An earlier folder waits as `previous`, from which `complete` takes what the user kept in it.
    """
    for path in staged.rglob("*") if staged.is_dir() else [staged]:
        if path.is_file():
            flush(path)
    if target.exists():
        shutil.copymode(target, staged)
    for path in stale:
        path.unlink(missing_ok=True)
    if target.is_dir():
        target.rename(previous)
    staged.replace(target)


def complete(target: Path, previous: Path, companions: Path, parts: Sequence[str]) -> None:
    """Put the `companions` beside a published `target`, and the user's files back into it.

    Files that bedres wrote under one of the patterns `parts` belong to the earlier result.
    """
    for path in sorted(companions.glob("[!.]*")):
        if not os.path.lexists(target.with_name(path.name)):
            path.replace(target.with_name(path.name))
    for entry in sorted(previous.glob("*")):
        is_part = any(map(entry.match, parts)) and written_by_bedres(entry)
        if not (is_part or os.path.lexists(target / entry.name)):
            entry.rename(target / entry.name)


def flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())
