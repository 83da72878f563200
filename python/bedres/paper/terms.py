"""The terms of the loss, and which of them a region allows."""

from __future__ import annotations

from collections.abc import Collection

from bedres.grids.physics import MASS_FIELDS
from bedres.settings import LossSettings

TERMS = ("radar", "mass", "flow_tv", "laplacian", "nonnegative", "prior")
NEEDS = {"mass": MASS_FIELDS, "flow_tv": ("vx", "vy")}


def active_terms(settings: LossSettings, fields: Collection[str]) -> list[str]:
    """Return the terms that have a weight and the fields that they need."""
    return [
        term
        for term in TERMS
        if getattr(settings, term) > 0 and all(name in fields for name in NEEDS.get(term, ()))
    ]
