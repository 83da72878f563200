"""Print the tables of docs/comparison.md from reports of `bedres compare`.

    python benchmarks/tables.py REPORT...

Each region and split becomes a column. Reports on the same region add their methods to it.
"""

from __future__ import annotations

import json
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from bedres.evaluation.baselines.regressors import REGRESSORS
from bedres.evaluation.contenders import INTERPOLATORS, NETWORKS
from bedres.evaluation.scorecard import PRIOR, JsonObject
from bedres.evaluation.verdict import standing

Cell = Callable[[JsonObject, str], str]
MARKS = {"better": " ▼", "worse": " ▲"}


def read(folders: Iterable[str]) -> dict[str, JsonObject]:
    columns: dict[str, JsonObject] = {}
    for folder in folders:
        metrics = json.loads((Path(folder) / "metrics.json").read_bytes())
        for split, scores in metrics["splits"].items():
            column = columns.setdefault(f"{Path(metrics['region']).stem.title()}, {split}", scores)
            if column["test"] != scores["test"]:
                sys.exit(f"{folder}: its {split} split is not that of an earlier report.")
            for group in ("radar", "agreement", "mass_residual"):
                column[group] |= scores[group]
    return columns


def numbers(values: JsonObject, **formats: str) -> str:
    return " / ".join("-" if values[k] is None else f"{values[k]:z{f}}" for k, f in formats.items())


def radar(scores: JsonObject, method: str) -> str:
    text = numbers(scores["radar"][method], mae=".1f", rmse=".1f", r2=".3f")
    return text + MARKS.get(standing(scores, method), "")


def agreement(scores: JsonObject, method: str) -> str:
    return numbers(scores["agreement"][method], mae=".1f", rmse=".1f", r2=".3f")


def structure(scores: JsonObject, method: str) -> str:
    return numbers(scores["agreement"][method], ssim=".3f", psnr=".1f", tri_difference=".2f")


def distance(scores: JsonObject, method: str) -> str:
    bins = scores["agreement"][method]["by_distance"].values()
    return " / ".join(numbers(one, rmse=".1f") for one in bins)


def trust(scores: JsonObject, method: str) -> str:
    values = scores["radar"][method] | {"mass": scores["mass_residual"][method]}
    return numbers(values, coverage=".0%", mass=".1f")


def both(scores: JsonObject, method: str) -> str:
    rmse = [numbers(scores[group][method], rmse=".1f") for group in ("radar", "agreement")]
    return f"{rmse[0]}{MARKS.get(standing(scores, method), '')} / {rmse[1]}"


def table(columns: dict[str, JsonObject], methods: Sequence[str], cell: Cell) -> str:
    rows = [["Method", *columns], ["---", *["---:"] * len(columns)]]
    for method in methods:
        if all(method in scores["radar"] for scores in columns.values()):
            rows.append([method, *(cell(scores, method) for scores in columns.values())])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def tables(columns: dict[str, JsonObject]) -> dict[str, str]:
    main = [PRIOR, *INTERPOLATORS, *NETWORKS]
    ablated = [name for name in next(iter(columns.values()))["radar"] if " without " in name]
    whole = dict.fromkeys(name.partition(" ")[0] for name in ablated)
    return {
        "Error at withheld radar": table(columns, main, radar),
        "Coverage and continuity": table(columns, main, trust),
        "Agreement with the prior": table(columns, main, agreement),
        "Structure": table(columns, main, structure),
        "Distance to radar": table(columns, main, distance),
        "Ablation": table(columns, [PRIOR, *whole, *ablated], both),
        "Machine-learning baselines": table(columns, [PRIOR, *REGRESSORS], both),
    }


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    for title, text in tables(read(sys.argv[1:])).items():
        print(f"## {title}\n\n{text}\n")
