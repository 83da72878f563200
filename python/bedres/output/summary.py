"""summary.json: what a run has found, as one flat object."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from bedres.model.record import Calibrated

FORMAT_VERSION = 1
_TOTALS = ("ice_area_km2", "ice_volume_km3", "mean_thickness_m", "greatest_thickness_m")


def summary_text(
    name: str, bed: Mapping[str, Any], ensemble: Mapping[str, Any], calibration: Calibrated
) -> str:
    """Sum up the attributes of a `bed` and of any `ensemble`, and its model's `calibration`."""
    errors = json.loads(bed["validated_rmse"])
    prior = None if errors["conditioned"] is None else calibration.validated.prior
    warnings = f"{bed.get('warnings', '')}\n{ensemble.get('warnings', '')}".splitlines()
    summary = {
        "bedres_summary_version": FORMAT_VERSION,
        "manifest": name,
        **{key: bed[key] for key in _TOTALS},
        "members": ensemble.get("count", 0),
        **{key: value for key, value in ensemble.items() if key.startswith("volume_")},
        "picks_used": bed["picks_used"],
        "validated_cells": errors["cells"],
        "validated_rmse_m": errors["conditioned"],
        "validated_prior_rmse_m": prior,
        "validated_rmse_with_prior_m": prior and getattr(calibration, "with_prior", None),
        "prior_saw_picks": None if prior is None else errors["prior"] is None,
        "comment": bed.get("comment", ""),
        "warnings": list(dict.fromkeys(filter(None, warnings))),
        "model_sha256": bed["model_sha256"],
        "source": bed["source"],
    }
    return json.dumps(summary, indent=1, default=np.generic.item) + "\n"
