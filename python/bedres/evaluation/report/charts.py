"""The report's charts."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bedres.evaluation.metrics import coverage
from bedres.evaluation.report.result import Result
from bedres.evaluation.scorecard import PRIOR
from bedres.paper.terms import TERMS

_LEVELS = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])
_MOST_DOTS = 5000


def chartable(result: Result) -> tuple[list[str], list[str]]:
    """Return the methods to chart together, and those so far off that they would hide the rest."""
    radar = result.scores["radar"]
    wild = [name for name in result.drawn[1:] if radar[name]["rmse"] > 2 * radar[PRIOR]["rmse"]]
    return [name for name in result.measured if name not in (*wild, *result.variants)], wild


def in_km(name: str, spacing: float) -> str:
    """Restate the name of a bin of distance, which is in cells.

    >>> in_km("2-6", 150), in_km(">60", 150)
    ('0.3 to 0.9', 'over 9')
    """
    text = re.sub(r"\d+", lambda cells: f"{int(cells[0]) * spacing / 1000:.3g}", name)
    return text.replace("-", " to ").replace(">", "over ")


def overview(result: Result, names: list[str]) -> Figure:
    """Draw RMSE against distance, at withheld radar and over the map, and the calibration."""
    figure = Figure((13.8, 4.4), layout="constrained")
    radar, mapped, calibration = figure.subplots(1, 3)
    other = "reference" if result.holdout.reference.path else PRIOR
    scores, spacing = result.scores, result.holdout.region.grid.spacing
    for index, name in enumerate(names):
        style = _style(name, index - 1)
        _by_distance(radar, scores["radar"][name]["by_distance"], spacing, label=name, **style)
        if name != other:
            _by_distance(mapped, scores["agreement"][name]["by_distance"], spacing, **style)
        own = result.measured[name]
        if np.isfinite(own.radar["sigma"]).any():
            shares = [coverage(own.error, own.radar["sigma"], level) for level in _LEVELS]
            calibration.plot(100 * _LEVELS, 100 * np.array(shares), **style)
    radar.set(title="Error at withheld radar", xlabel="Distance to training radar (km)")
    mapped.set(title=f"Departure from the {other}", xlabel="Distance to any radar (km)")
    for axes in (radar, mapped):
        axes.set(ylabel="RMSE (m)", ylim=(0, 1.05 * axes.get_ylim()[1]))
    calibration.axline((0, 0), slope=1, color="0.6", linewidth=1, zorder=0)
    calibration.set(title="Calibration of the error map", xlim=(0, 102), ylim=(0, 102))
    calibration.set(xlabel="Stated interval (%)", ylabel="Withheld radar inside it (%)")
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def method(result: Result, name: str) -> Figure:
    """Draw predicted against observed and, for a network, its training on the first fold."""
    own, prior = result.measured[name], result.measured[PRIOR].radar["bed"]
    history = own.fits[0].get("history")
    columns = 4 if history else 2
    figure = Figure((3.45 * columns, 4 if history else 3.5), layout="constrained")
    axes = figure.subplots(1, columns)
    some = slice(None, None, 1 + len(prior) // _MOST_DOTS)
    observed, bed, prior = own.radar["observed"][some], own.radar["bed"][some], prior[some]
    dots: dict[str, Any] = {"markersize": 3, "markeredgewidth": 0, "alpha": 0.6}
    axes[0].plot(observed, prior, "o", color="0.6", label="prior", **dots)
    axes[0].plot(observed, bed, "o", label="prediction", **dots)
    axes[0].legend(markerscale=2, loc="upper left")
    axes[0].set(title="Bed", xlabel="Withheld radar (m)", ylabel="Map (m)")
    axes[1].plot(observed - prior, bed - prior, "o", **dots)
    axes[1].set_title("Correction")
    axes[1].set(xlabel="Withheld radar less prior (m)", ylabel="Prediction less prior (m)")
    for one in axes[:2]:
        ends = *one.get_xlim(), *one.get_ylim()
        span = min(ends), max(ends)
        one.plot(span, span, color="black", linewidth=0.8)
        one.set(xlim=span, ylim=span)
    if history:
        _training(axes[2], axes[3], history)
    return figure


def _training(losses: Axes, validation: Axes, history: list[dict[str, float]]) -> None:
    def curve(axes: Axes, key: str, label: str, **style: Any) -> None:
        if points := [(row["epoch"], row[key]) for row in history if row.get(key, 0) > 0]:
            marker = "." if len(points) < 30 else ""
            axes.plot(*np.transpose(points), marker=marker, label=label, **style)

    for term in TERMS:
        curve(losses, term, term)
    curve(losses, "loss", "weighted sum", color="black")
    losses.set(title="Training loss", yscale="log")
    is_fit = any("fit_rmse" in row for row in history)
    curve(validation, "fit_rmse" if is_fit else "validation_rmse", "network")
    curve(validation, "prior_rmse", "prior", color="black", linestyle="--")
    title = "Fit to the training radar" if is_fit else "Validation in the train core"
    validation.set(title=title, ylabel="RMSE (m)")
    for axes in (losses, validation):
        axes.set(xlabel="Epoch", xlim=(0, 1.05 * history[-1]["epoch"]))
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        if axes.lines:
            below: dict[str, Any] = {
                "loc": "upper center",
                "bbox_to_anchor": (0.5, -0.2),
                "ncols": 3,
            }
            axes.legend(fontsize="x-small", frameon=False, columnspacing=1, **below)


def _style(name: str, index: int) -> dict[str, Any]:
    if name == PRIOR:
        return {"color": "black", "linestyle": "--", "marker": "x", "zorder": 3}
    return {"color": colormaps["tab10"](index % 10), "marker": "os"[index // 10], "markersize": 5}


def _by_distance(axes: Axes, bins: dict[str, Any], spacing: float, **style: Any) -> None:
    bins = {name: one for name, one in bins.items() if one["cells"]}
    axes.plot([one["rmse"] for one in bins.values()], **style)
    labels = [f"{in_km(name, spacing)}\nn = {one['cells']:,}" for name, one in bins.items()]
    axes.set_xticks(range(len(bins)), labels, fontsize=9)
    axes.set_xlim(-0.3, len(bins) - 0.7)
