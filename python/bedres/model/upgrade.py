"""Takes the record and the weights of a model of an earlier format version to today's.

All that the model learned of the thickness is kept: its weights, the numbers that define its
features, its shrinkage weights and its covariances. Today's code does the rest. So the numbers that
served only an earlier way of weighing the prior, or of stating errbed, are left behind.
"""

from __future__ import annotations

from copy import deepcopy
from math import ceil, sqrt
from typing import Any

import numpy as np

from bedres.model.record import Weights

FORMAT_VERSION = 4

Record = dict[str, Any]

# Up to version 3, a model held the settings of both methods.
_PAPER_KEYS = {"features": ["fourier_bands"], "loss": ["prior_slope_percentile"]}
_DEFAULT_KEYS = {
    "model": ["fine_channels"],
    "loss": ["normalised"],
    "train": ["feature_noise", "warmup_steps", "folds", "ensemble", "shrink"],
}
_WEIGHT_NAMES = {"deep": "cnn", "fine": "mlp", "experts": "trend_models"}
# Version 2 had six of these channels, which are not standardised.
_RAW = "flow.x flow.y margin log_slope steepness prior log_mean guess margin_width whole south east"
_SQUARE = 24  # cells: the side of the squares whose errors version 2 took as independent
_FEW_SEEN = 0.2  # share of the picks
# Version 2 did not measure that between its two trend models' errors. At withheld radar on the
# regions of docs/accuracy.md, this serves it better than the usual 0.7.
_CORRELATION = 0.4
# Version 2 lacks this column of a trend model's parameters, the power of the first guess.
_GUESS_POWER = 10


def upgraded(stored: Record) -> Record:
    """Return a model.json as today's release would have written it."""
    version = int(stored["format_version"])
    if version == FORMAT_VERSION:
        return stored
    record = deepcopy(stored)
    record |= {"format_version": FORMAT_VERSION, "upgraded_from": version}
    features = record["features"]
    features["fourier_bands"] = features.pop("settings")["fourier_bands"]
    is_default = record["settings"]["features"]["stack"] == "gaps"
    if not is_default:
        record["calibration"] = _correction(record)
    elif version == 2:
        _add_raw_channels(features)
        record["calibration"] = _from_version_2(record["calibration"], record["grid"])
    else:
        features |= {"finest": 0.7, "line_fade": 0.5, "direction": ["raw.flow.x", "raw.flow.y"]}
        record["calibration"]["transform"] = record["calibration"].pop("scale")
    for section, keys in (_PAPER_KEYS if is_default else _DEFAULT_KEYS).items():
        for key in keys:
            del record["settings"][section][key]
    return record


def _correction(record: Record) -> Record:
    """Return the calibration of a model whose networks correct the prior.

    One of the paper's networks with nothing beside it is a model of the paper's method. Any other
    is a blend of several networks.
    """
    old, chosen = record["calibration"], record["settings"]["model"]
    weights, variogram = old["trust"], old["variogram"]
    variogram["ranges"] = variogram.pop("lengths")
    shared = {"mu": weights["offset"], "variogram": variogram, "validated": old["validated"]}
    is_alone = record["members"] == 1 and not chosen["fine_channels"] and not weights["wary"]
    is_papers = record["settings"]["features"]["stack"] == "paper"
    if is_alone and is_papers and chosen["architecture"] != "compact":
        return shared | {"sigma": weights["deep"]}
    blend = {
        "cnn": weights["deep"],
        "mlp": weights["fine"],
        "mlp_width": chosen["fine_channels"],
        "fades_novel": weights["wary"],
    }
    return shared | {"sigma": 1.0, "blend": blend}


def _add_raw_channels(features: Record) -> None:
    """The features of version 2 are today's in a unit of one cell, with nothing smoothed away."""
    learned = sum(not name.startswith("raw.") for name in features["names"])
    raw = [f"raw.{name}" for name in _RAW.split()]
    features["names"][learned:] = raw
    for key, value in (("centre", 0.0), ("scale", 1.0), ("low", -1e9), ("high", 1e9)):
        features[key][learned:] = [value] * len(raw)


def _from_version_2(old: Record, grid: Record) -> Record:
    """Version 2 had one mean thickness H, no first guess, and no local terms. Its root scale was

        z = (sqrt(h + H / 10) - sqrt(H / 10)) / unit,

    which is today's with unit / sqrt(H). It did not record the extent of its survey, so the cells
    that validated it stand for that.
    """
    root, cells = old["scale"], old["validated"]["cells"]
    all_squares = ceil(grid["rows"] / _SQUARE) * ceil(grid["cols"] / _SQUARE)
    prior = old["prior"] and {
        "rmse": old["prior"]["rmse"],
        "seen": {"usual": old["prior"]["seen"]},
        # A slope of 0 believes a prior that the picks have tested. Any other gets the usual one.
        "slope": 0.0 if old["prior"]["seen"] < _FEW_SEEN else 0.8,
        "correlation": _CORRELATION,
        "usual_error": old["prior"]["usual_error"],
        "error_marks_radar": old["prior"]["error_tells"],
    }
    return {
        "method": "gaps",
        "spacing": grid["spacing"],
        "transform": {
            "mean": {"usual": root["mean"]},
            "unit": root["unit"] / sqrt(root["mean"]),
            "log_slope": root["log_slope"],
            "prior_unit": root["prior_unit"],
            "surveyed": 1.0,
        },
        "lattice": {"step": grid["spacing"]},
        "trend_models": {
            name: {
                "mlp": one["fine"],
                "cnn": one["deep"],
                "kriging": one["kriging"],
                "error": {"factor": one["variance_factor"], "growth": one["growth"]},
            }
            for name, one in old["experts"].items()
        },
        "cnn_metres": old["deep_scale"],
        "prior": prior,
        "reach": {
            "tested": old["tested"],
            "side": _SQUARE,
            "soundings": cells,
            "squares": min(max(cells // _SQUARE, 1), all_squares),
        },
        **{key: old[key] for key in ("untested_ice", "without_prior", "validated", "by_distance")},
    }


def upgraded_weights(stored: Weights, *, is_one_network: bool) -> Weights:
    """Give stored weights today's names and shapes."""
    weights = {}
    for name, values in stored.items():
        head, dot, rest = name.partition(".")
        name = _WEIGHT_NAMES.get(head, head) + dot + rest
        # The paper's one network was the first of a list.
        weights[name.removeprefix("cnn.0.") if is_one_network else name] = values
    for prefix in [name.removesuffix("physical") for name in weights if name.endswith(".physical")]:
        folds, inputs, _ = weights[prefix + "linear"].shape
        if prefix + "local" not in weights:
            weights[prefix + "physical"] = np.insert(
                weights[prefix + "physical"], _GUESS_POWER, 0, axis=1
            )
            weights[prefix + "local"] = np.zeros((folds, 0, inputs + 1), np.float32)
        # No earlier model has analogues.
        shapes = {
            "relevance": [inputs],
            "centres": [0, inputs],
            "weights": [0],
            "linear": [inputs],
            "constant": [],
        }
        for name, shape in shapes.items():
            weights[f"{prefix}analogues.{name}"] = np.zeros((folds, *shape), np.float32)
    return weights
