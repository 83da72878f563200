"""Which of the settings that a user has set can change nothing, and why."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from bedres.methods import presets
from bedres.region.splits import Split
from bedres.settings import Settings

_BUFFER = "train.split_buffer"
_READ_BY_SIMPLE_METHODS = (
    "features.fourier_bands",
    "loss.velocity_factor",
    "train.seed",
    "train.folds",
    _BUFFER,
)
_OPTIONS_OF_TERM = {
    "mass": ("mass_delta", "mass_ramp", "mass_pooling", "mass_kernels"),
    "flow_tv": ("tv_across", "tv_along"),
    "prior": ("prior_delta", "prior_ramp", "prior_slope_percentile"),
}


def ignored_notes(
    keys: Iterable[str], networks: Sequence[Settings], splits: Sequence[Split]
) -> list[str]:
    """Return a warning for each key that every network of a run ignores, on every split."""
    reasons = [_ignored_by(settings) for settings in networks]
    notes = []
    for key in keys:
        if key == _BUFFER and not any(split.has_cut for split in splits):
            notes.append(f"{key} is ignored: only a vertical or horizontal --split has a buffer.")
        elif not networks and key not in _READ_BY_SIMPLE_METHODS:
            notes.append(f"{key} is ignored: none of the methods is a network.")
        elif networks and all(key in one for one in reasons):
            causes = dict.fromkeys(one[key] for one in reasons)
            notes.append(f"{key} is ignored: {', and '.join(causes)}.")
    return notes


def _ignored_by(settings: Settings) -> dict[str, str]:
    architecture = settings.model.architecture
    reasons = {
        key: f"only the {name} method has it"
        for name, preset in presets.PRESETS.items()
        for key in preset.flat().keys() - settings.flat().keys()
    }
    if not settings.model.has_encoder:
        for key in ("model.encoder", "model.pretrained"):
            reasons[key] = f"the {architecture} architecture has no separate encoder"
    if architecture == "compact":
        reasons["predict.stride"] = "the tiles of the compact architecture need not overlap"
    if architecture in ("cnn", "attention-unet", "fpn"):
        reasons["model.aspp_rates"] = f"the {architecture} architecture has no ASPP"
    if settings.train.first_restart == 1:
        reasons["train.restart_growth"] = "with train.first_restart = 1 there is no restart"
    for term, options in _OPTIONS_OF_TERM.items():
        if not getattr(settings.loss, term):
            reasons |= {f"loss.{option}": f"loss.{term} is 0" for option in options}
    return reasons
