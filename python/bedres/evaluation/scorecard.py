"""Turns the misfits on a holdout into the figures of metrics.json, each beside the prior's."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from bedres.evaluation import metrics
from bedres.evaluation.holdout import Holdout
from bedres.evaluation.misfit import MAP_BINS, Misfit
from bedres.region.splits import Split

PRIOR = "prior"

# The upper edges, in cells, of the bins of distance from a withheld pick to a training pick.
RADAR_BINS = (2, 6, 20, 60)

JsonObject = dict[str, Any]


def score(holdout: Holdout, measured: Mapping[str, Misfit]) -> JsonObject:
    prior = measured[PRIOR]
    block, side = metrics.bootstrap_blocks(prior.radar["row"], prior.radar["col"])
    return {
        "test": {
            "split": holdout.name,
            "folds": [_described(fold.split) for fold in holdout.folds if fold.split],
            "second_hand": holdout.is_second_hand,
            "picks": int(prior.radar["picks"].sum()),
            "cells": len(block),
            "bootstrap_blocks": int(block.max()) + 1,
            "bootstrap_block_side": side,
        },
        "radar": {name: _radar(one, prior, block) for name, one in measured.items()},
        "agreement": {name: _agreement(one, holdout.span) for name, one in measured.items()},
        "mass_residual": {name: _mean(one.sums["mass"], 0.5) for name, one in measured.items()},
        "fits": {
            name: [{key: fit[key] for key in fit if key != "history"} for fit in one.fits]
            for name, one in measured.items()
        },
    }


def _described(split: Split) -> JsonObject:
    return {key: value for key, value in asdict(split).items() if key != "lines"}


def _radar(own: Misfit, prior: Misfit, block: np.ndarray) -> JsonObject:
    radar = own.radar
    bins = metrics.binned(radar["bed"], radar["observed"], radar["distance"], RADAR_BINS)
    rmse, prior_rmse = (float(np.sqrt(np.mean(one.error**2))) for one in (own, prior))
    return {
        **metrics.errors(bins.sum(axis=0)),
        "coverage": metrics.coverage(own.error, radar["sigma"]),
        "crps": metrics.crps(own.error, radar["sigma"]),
        "rmse_change": rmse - prior_rmse,
        "rmse_change_interval": (
            None if own is prior else metrics.change_interval(own.error, prior.error, block)
        ),
        "by_distance": _by_distance(bins, RADAR_BINS),
    }


def _agreement(own: Misfit, span: float) -> JsonObject:
    bins = own.sums["bins"]
    errors = metrics.errors(bins.sum(axis=0))
    return {
        "cells": int(bins[:, 0].sum()),
        **errors,
        "ssim": _mean(own.sums["ssim"]),
        "psnr": metrics.psnr(errors["rmse"], span),
        "tri_difference": _mean(own.sums["tri"]),
        "by_distance": _by_distance(bins, MAP_BINS),
    }


def _by_distance(bins: np.ndarray, edges: tuple[int, ...]) -> JsonObject:
    return {
        name: {"cells": int(sums[0]), "rmse": metrics.errors(sums)["rmse"]}
        for name, sums in zip(metrics.bin_names(edges), bins, strict=True)
    }


def _mean(total: np.ndarray, power: float = 1.0) -> float | None:
    return float((total[1] / total[0]) ** power) if total[0] else None
