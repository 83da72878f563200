"""Which method some settings ask for. No other shared file names one."""

from __future__ import annotations

from bedres.methods import gaps, residual
from bedres.methods.method import Method
from bedres.settings import Settings

# By `features.stack`.
_METHODS = {"gaps": gaps.METHOD, "paper": residual.METHOD, "bandpass": residual.METHOD}

# The features that these baselines of `compare` borrow, whatever the settings say.
BASELINE_STACKS = {"drift": "gaps", "hybrid": "bandpass"}


def method_of(settings: Settings) -> Method:
    return _METHODS[settings.features.stack]
