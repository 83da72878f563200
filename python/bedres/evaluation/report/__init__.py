"""The report folder: metrics.json, metrics.csv and one self-contained page."""

from __future__ import annotations

import csv
import json
from collections.abc import Iterator, Sequence
from pathlib import Path

from bedres import __version__
from bedres.evaluation import seeds
from bedres.evaluation.reference import Reference
from bedres.evaluation.report import page
from bedres.evaluation.report.result import Result
from bedres.evaluation.scorecard import JsonObject
from bedres.region.region import Region
from bedres.runtime.outputs import Kind

FORMAT_VERSION = 1
METRICS = "metrics.json"
TABLE = "metrics.csv"
PAPER_TABLE = "table.md"
RUNS = "runs"
PAGE = "report.html"
KIND = Kind(marker=METRICS)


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
    rows = [row for result in results for row in _csv_rows(result.scores)]
    with (folder / TABLE).open("w", newline="") as file:
        table = csv.DictWriter(file, list(rows[0]))
        table.writeheader()
        table.writerows(rows)
    if "splits" in metrics:
        (folder / PAPER_TABLE).write_text(_paper_table(metrics), encoding="utf-8")
    (folder / PAGE).write_text(page.render(metrics, results), encoding="utf-8", errors="replace")


def _paper_table(metrics: JsonObject) -> str:
    """Return a comparison's figures in the paper's columns, as Markdown."""
    lines = []
    for name, scores in metrics["splits"].items():
        headings, *rows = seeds.table(scores["over_seeds"])
        rule = ["---", *["---:"] * (len(headings) - 1)]
        lines += [f"## The {name} split", ""]
        lines += [f"| {' | '.join(row)} |" for row in (headings, rule, *rows)] + [""]
    return "\n".join([*lines, seeds.LEGEND, "", metrics["caveat"], ""])


def _csv_rows(scores: JsonObject) -> Iterator[JsonObject]:
    """Yield one row a method. No cell holds text that a user chose."""
    for method, mass in scores["mass_residual"].items():
        row = {"split": scores["test"]["split"], "method": method}
        row["radar_cells"] = scores["test"]["cells"]
        for group in ("radar", "agreement"):
            for key, value in scores[group][method].items():
                if key == "by_distance":
                    row |= {f"{group}_rmse_{name}": one["rmse"] for name, one in value.items()}
                elif key == "rmse_change_interval":
                    low, high = value or (None, None)
                    row["radar_rmse_change_low"], row["radar_rmse_change_high"] = low, high
                else:
                    row[f"{group}_{key}"] = value
        yield row | {"mass_residual": mass}
