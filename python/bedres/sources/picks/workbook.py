"""Saves the sheets of a spreadsheet as text, so that they are read as any other table is."""

from __future__ import annotations

import csv
import warnings
from pathlib import Path

from bedres.sources.formats import reading
from bedres.sources.vectors import layer_names, which_layer


def sheets_as_text(path: Path, sheet: str | None, section: str, folder: Path) -> list[Path]:
    """Write the named sheet, or else every one, into `folder`, each under its own name."""
    import pyogrio.raw

    with reading(path), warnings.catch_warnings(action="ignore"):
        names = layer_names(path)
        chosen = [name for name in names if name.casefold() == (sheet or name).casefold()]
        if not chosen:
            raise which_layer(path, names, section)
        files = []
        for name in chosen:
            *_, columns = pyogrio.raw.read(path, name, HEADERS="DISABLE", FIELD_TYPES="STRING")
            files.append(folder / name.replace("/", "_"))
            with files[-1].open("w", encoding="utf-8", newline="") as file:
                csv.writer(file).writerows(zip(*columns, strict=True))
    return files
