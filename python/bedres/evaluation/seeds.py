"""Each method's figures over the seeds that it was trained with, and what an ablation changes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from math import sqrt
from statistics import fmean, stdev

from scipy.special import stdtrit

from bedres.evaluation.scorecard import JsonObject

# The columns of the paper's tables: where each stands in the scores, its heading and its format.
FIGURES = {
    "mae": ("agreement", "mae", "MAE (m)", ".1f"),
    "rmse": ("agreement", "rmse", "RMSE (m)", ".1f"),
    "r2": ("agreement", "r2", "R²", ".3f"),
    "ssim": ("agreement", "ssim", "SSIM", ".3f"),
    "psnr": ("agreement", "psnr", "PSNR (dB)", ".1f"),
    "tri_difference": ("agreement", "tri_difference", "ΔTRI (m)", ".2f"),
    "radar_rmse": ("radar", "rmse", "RMSE at radar (m)", ".1f"),
}
LEGEND = (
    "Each figure is a mean over the seeds, with its standard deviation. All but the last compare "
    "the map with the prior, or with the reference if one was given. Brackets give an ablation's "
    "change from the full method, and whether it exceeds the luck of training. That takes at least "
    "two seeds."
)
_JUDGED = ("rmse", "radar_rmse")


def over_seeds(
    scores: JsonObject, runs: Mapping[str, Sequence[str]], ablated: Mapping[str, str]
) -> JsonObject:
    """Return each method's means and standard deviations over its `runs`, which `scores` names.

    `ablated` gives, for each ablation, the full method that it is set against.
    """
    found: JsonObject = {}
    for method, names in runs.items():
        found[method] = {"seeds": len(names)}
        for figure, (group, key, *_) in FIGURES.items():
            values = [scores[group][name][key] for name in names]
            mean = None if None in values else fmean(values)
            spread = None if None in values or len(values) == 1 else stdev(values)
            found[method][figure] = {"mean": mean, "sd": spread}
    for method, full in ablated.items():
        for figure in _JUDGED:
            own = found[method][figure]
            own |= _change(own, found[full][figure], found[method]["seeds"])
    return found


def _change(own: JsonObject, full: JsonObject, seeds: int) -> JsonObject:
    """Return the change of a mean, and whether Student's test at 95% tells it from luck.

        |change| > t(0.975, 2 n - 2) sqrt((sd^2 + sd_full^2) / n),      for n seeds

    With one seed there is no telling.
    """
    change = own["mean"] - full["mean"]
    if seeds == 1:
        return {"change": change, "beyond_seeds": None}
    luck = stdtrit(2 * seeds - 2, 0.975) * sqrt((own["sd"] ** 2 + full["sd"] ** 2) / seeds)
    return {"change": change, "beyond_seeds": bool(abs(change) > luck)}


def table(figures: JsonObject) -> list[list[str]]:
    """Return the headings and the rows of the paper's table, from what `over_seeds` gave."""
    rows = [["Method", "Seeds", *(heading for _, _, heading, _ in FIGURES.values())]]
    for method, own in figures.items():
        cells = [_cell(own[figure], spec) for figure, (*_, spec) in FIGURES.items()]
        rows.append([method, str(own["seeds"]), *cells])
    return rows


def _cell(figure: JsonObject, spec: str) -> str:
    if figure["mean"] is None:
        return "\N{EN DASH}"
    text = format(figure["mean"], spec)
    if figure["sd"] is not None:
        text += f" ± {figure['sd']:{spec}}"
    if "change" in figure:
        judged = {True: "clear", False: "within luck", None: "untested"}[figure["beyond_seeds"]]
        text += f" ({figure['change']:+z{spec}}, {judged})"
    return text
