"""Saves the sheets of a spreadsheet as text, so that they are read as any other table is."""

from __future__ import annotations

import csv
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bedres.sources.formats.kinds import reading
from bedres.sources.formats.vectors import layer_names, which_layer

_OPTIONS = {
    f"OGR_{driver}_{key}": value
    for driver in ("XLSX", "ODS")
    for key, value in (("HEADERS", "DISABLE"), ("FIELD_TYPES", "STRING"))
}


@contextmanager
def _cells_as_they_are() -> Iterator[None]:
    """Keep GDAL from guessing at headers and types. Its open options miss some sheets."""
    import pyogrio

    before = {key: pyogrio.get_gdal_config_option(key) for key in _OPTIONS}
    pyogrio.set_gdal_config_options(_OPTIONS)
    try:
        yield
    finally:
        pyogrio.set_gdal_config_options(before)


def sheets_as_text(path: Path, sheet: str | None, section: str, folder: Path) -> list[Path]:
    """Write the named sheet, or else every one, into `folder`, each under its own name."""
    import pyogrio.raw

    with reading(path), warnings.catch_warnings(action="ignore"), _cells_as_they_are():
        names = layer_names(path)
        chosen = [name for name in names if name.casefold() == (sheet or name).casefold()]
        if not chosen:
            raise which_layer(path, names, section)
        files = []
        for name in chosen:
            *_, columns = pyogrio.raw.read(path, name)
            files.append(folder / name.replace("/", "_"))
            with files[-1].open("w", encoding="utf-8", newline="") as file:
                csv.writer(file).writerows(zip(*columns, strict=True))
    return files
