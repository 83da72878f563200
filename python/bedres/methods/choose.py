"""Which method some settings ask for. No other shared file names one."""

from __future__ import annotations

from bedres.methods import gaps, gaps_v2, residual
from bedres.methods.method import Method, Predictor
from bedres.settings import Settings

# By `features.stack`.
_METHODS = {"gaps": gaps.METHOD, "paper": residual.METHOD, "bandpass": residual.METHOD}

# The features that these baselines of `compare` borrow, whatever the settings say.
BASELINE_STACKS = {"drift": "gaps", "hybrid": "bandpass"}


def method_of(settings: Settings) -> Method:
    return _METHODS[settings.features.stack]


def predictor_of(settings: Settings, format_version: int) -> Predictor:
    """Return the code that a stored model maps with."""
    method = method_of(settings)
    return gaps_v2.PREDICTOR if method is gaps.METHOD and format_version <= 2 else method
