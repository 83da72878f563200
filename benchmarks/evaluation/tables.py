"""Print the tables of docs/comparison.md from reports of `bedres compare`.

    python -m benchmarks.evaluation.tables REPORT...

Each region and split becomes a column. Reports on the same region add their methods to it.
"""

from __future__ import annotations

import json
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from bedres.evaluation.contenders import METHODS
from bedres.evaluation.scorecard import JsonObject
from bedres.evaluation.verdict import standing

MARKS = {"better": " ▼", "worse": " ▲"}


def read(folders: Iterable[str]) -> dict[str, JsonObject]:
    columns: dict[str, JsonObject] = {}
    for folder in folders:
        metrics = json.loads((Path(folder) / "metrics.json").read_bytes())
        for split, scores in metrics["splits"].items():
            column = columns.setdefault(f"{Path(metrics['region']).stem.title()}, {split}", scores)
            if column["test"] != scores["test"]:
                sys.exit(f"{folder}: its {split} split is not that of an earlier report.")
            for group in ("radar", "agreement"):
                column[group] |= scores[group]
    return columns


def cell(scores: JsonObject, method: str) -> str:
    """Return the RMSE at withheld radar, its mark, and the RMSE against the prior."""
    if method not in scores["radar"]:
        return "not run"
    radar, prior = (scores[group][method]["rmse"] for group in ("radar", "agreement"))
    return f"{radar:.1f}{MARKS.get(standing(scores, method), '')} / {prior:.1f}"


def table(columns: dict[str, JsonObject], methods: Sequence[str]) -> str:
    rows = [["Method", *columns], ["---", *["---:"] * len(columns)]]
    rows += [[name, *(cell(scores, name) for scores in columns.values())] for name in methods]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def tables(columns: dict[str, JsonObject]) -> dict[str, str]:
    run = dict.fromkeys(name for scores in columns.values() for name in scores["radar"])
    return {
        "Methods": table(columns, [name for name in METHODS if name in run]),
        "Ablation": table(columns, [name for name in run if " without " in name]),
    }


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    for title, text in tables(read(sys.argv[1:])).items():
        print(f"## {title}\n\n{text}\n")
