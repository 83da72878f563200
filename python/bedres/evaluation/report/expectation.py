"""Sets the error that training led a user to expect beside the error that the test found."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bedres.evaluation.report.result import Result
from bedres.evaluation.scorecard import PRIOR
from bedres.grids.physics import rms


class Errors(NamedTuple):
    """The RMSE of a method and of the prior at so many cells, or None if it was not measured."""

    cells: int
    own: float | None
    prior: float | None


class Row(NamedTuple):
    distance: str
    validated: Errors
    tested: Errors


class Expectation(NamedTuple):
    """`rows` begin with all distances. `median` is the km from withheld to training radar."""

    rows: list[Row]
    median: float | None


def expectation(result: Result, method: str) -> Expectation | None:
    """Return None for a map that has no validated error from training. Folds are pooled."""
    own, prior = result.measured[method], result.measured[PRIOR]
    if all(fit.get("validated", {}).get("rmse") is None for fit in own.fits):
        return None
    metres = own.radar["distance"] * result.holdout.region.grid.spacing

    def tested(near: float, far: float | None) -> Errors:
        here = (metres >= near) & (True if far is None else metres < far)
        if not here.any():
            return Errors(0, None, None)
        return Errors(int(here.sum()), rms(own.error[here]), rms(prior.error[here]))

    overall = []
    bands: dict[tuple[float, float | None], list[Errors]] = {}
    for fit in own.fits:
        found = fit["validated"]
        overall.append(Errors(found["cells"], found["rmse"], found["prior"]))
        for band in found["by_distance"]:
            errors = Errors(band["cells"], band["bed"], band["prior"])
            bands.setdefault((band["near"], band["far"]), []).append(errors)
    rows = [Row("Any distance", _pooled(overall), tested(0, None))]
    for near, far in sorted(bands):
        span = f"over {near / 1000:g}" if far is None else f"{near / 1000:g} to {far / 1000:g}"
        rows.append(Row(f"{span} km", _pooled(bands[near, far]), tested(near, far)))
    rows = [row for row in rows if row.validated.cells or row.tested.cells]
    median = float(np.median(metres)) / 1000
    return Expectation(rows, median if np.isfinite(median) else None)


def _pooled(folds: list[Errors]) -> Errors:
    def pooled(values: list[float | None]) -> float | None:
        known = [(v, one.cells) for v, one in zip(values, folds, strict=True) if v is not None]
        if not known:
            return None
        rmse, cells = np.transpose(known)
        return float(np.sqrt(np.average(rmse**2, weights=cells)))

    own, prior = pooled([one.own for one in folds]), pooled([one.prior for one in folds])
    return Errors(sum(one.cells for one in folds), own, prior)
