"""The report folder: metrics.json, metrics.csv and one self-contained page."""

from __future__ import annotations

import csv
import json
from collections.abc import Sequence
from pathlib import Path

from bedres import __version__
from bedres.evaluation.reference import Reference
from bedres.evaluation.report import csv_rows, page
from bedres.evaluation.report.result import Result
from bedres.evaluation.scorecard import JsonObject
from bedres.region import Region

FORMAT_VERSION = 1
METRICS, TABLE, PAGE = "metrics.json", "metrics.csv", "report.html"


def header(region: Region, reference: Reference) -> JsonObject:
    """Say what a report is about. Files are named without their folders."""
    return {
        "format_version": FORMAT_VERSION,
        "bedres_version": __version__,
        "region": region.path.name,
        "region_fingerprint": region.fingerprint,
        "reference": reference.path.name if reference.path else None,
    }


def write(folder: Path, metrics: JsonObject, results: Sequence[Result]) -> None:
    folder.mkdir(exist_ok=True)
    (folder / METRICS).write_text(json.dumps(metrics, indent=1, allow_nan=False) + "\n")
    rows = [row for result in results for row in csv_rows.flat(result.scores)]
    with (folder / TABLE).open("w", newline="") as file:
        table = csv.DictWriter(file, list(rows[0]))
        table.writeheader()
        table.writerows(rows)
    (folder / PAGE).write_text(page.render(metrics, results), encoding="utf-8", errors="replace")
