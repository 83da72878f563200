"""The scores as the flat rows of metrics.csv."""

from __future__ import annotations

from collections.abc import Iterator

from bedres.evaluation.scorecard import JsonObject


def flat(scores: JsonObject) -> Iterator[JsonObject]:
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
