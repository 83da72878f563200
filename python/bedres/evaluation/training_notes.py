"""What `train` tells the user of the model that it has made."""

from __future__ import annotations

from bedres.learning.calibration import Calibration, Validated
from bedres.learning.gaps.error_model import DistanceBand, GapCalibration
from bedres.learning.gaps.prior_check import PriorCheck
from bedres.learning.model_folder import SUSPECTS, Model
from bedres.runtime.console import log

# A validated error above this share of the prior's is no gain.
_NO_GAIN = 0.98
_FEW_CELLS = 200
# Shares of the picks that the prior has seen: too few to mention, and nearly all.
_HARDLY_ANY, _NEARLY_ALL = 0.15, 0.75
# More ice than this beyond validation's reach is a warning.
_MUCH_UNTESTED = 0.2


def describe(model: Model, suspects: int) -> None:
    calibration, validated = model.calibration, model.calibration.validated
    fair = True
    if isinstance(calibration, Calibration):
        _describe_correction(validated)
    else:
        if calibration.prior is not None:
            fair = calibration.prior.seen < _HARDLY_ANY
            _describe_prior(calibration.prior, calibration.without_prior)
        _describe_gaps(calibration, model.grid.spacing, fair)
    if suspects:
        log.warning(
            "%d cell(s) of picks disagree sharply with all around them, and hardly count. See "
            "%s in the model.",
            suspects,
            SUSPECTS,
        )
    if validated.cells < _FEW_CELLS:
        log.warning("So few cells say little about the rest of the ice: doubt this, and errbed.")
    result = validated.conditioned if model.settings.predict.condition else validated.network
    meaning = "Between flight lines, do not expect this model's bed to be better than the prior"
    if not fair:
        # The validated bed had to do without the prior, but the prior expert's trend did not.
        result = min(result, validated.network)
        meaning = "That is at picks which it may have seen, and says little of the gaps"
    if validated.prior is not None and result > _NO_GAIN * validated.prior:
        log.warning(
            "No gain over the prior (%.1f m against its %.1f m). %s.",
            result,
            validated.prior,
            meaning,
        )


def _describe_correction(validated: Validated) -> None:
    log.info(
        "Validated RMSE at %d cells of picks held out in blocks: prior %.1f m, network %.1f m, "
        "network with kriging %.1f m. If the prior was made from these picks, expect far larger "
        "errors between flight lines.",
        validated.cells,
        validated.prior,
        validated.network,
        validated.conditioned,
    )


def _describe_prior(check: PriorCheck, without_prior: float) -> None:
    if check.seen < _HARDLY_ANY:
        log.info(
            "The prior shows no sign of having seen these picks (it fits %.0f%% of them as if it "
            "had), so they test it. A smooth prior can hide that it has. If so, expect the error "
            "without a prior, %.0f m, rather than those below.",
            100 * check.seen,
            without_prior,
        )
        return
    log.info(
        "The prior has seen %s of these picks (about %.0f%%): it fits them far better than radar "
        "nearby does. That fit says nothing of the gaps. Where it has seen them, the errors below "
        "are those of the bed without the prior, and a prior made from these picks alone would do "
        "about as well as plain kriging.",
        "nearly all" if check.seen > _NEARLY_ALL else "some",
        100 * check.seen,
    )


def _describe_gaps(calibration: GapCalibration, spacing: float, fair: bool) -> None:
    validated = calibration.validated
    log.info(
        "Validated RMSE at %d cells of picks, hidden in gaps: %.1f m.",
        validated.cells,
        validated.conditioned,
    )
    prior = "prior" if fair else "prior, at picks that it saw"
    log.info(
        "  %-16s%6s%8s%10s%16s  %s", "From radar", "ice", "cells", "bedres", "plain kriging", prior
    )
    for band in calibration.by_distance:
        log.info("%s", _row(band))
    say = log.warning if calibration.untested_ice > _MUCH_UNTESTED else log.info
    say(
        "%.0f%% of the ice lies more than %.2g km from radar, further than validation could test. "
        "There errbed grows to a cautious guess.",
        100 * calibration.untested_ice,
        calibration.tested * spacing / 1000,
    )
    trusts = calibration.experts.items()
    log.info(
        "Trust in the fine path and the deep branch: %s.",
        "; ".join(
            f"{one.fine.usual:.2f} and {one.deep:.2f} for the {name} expert" for name, one in trusts
        ),
    )


def _row(band: DistanceBand) -> str:
    def metres(rmse: float | None) -> str:
        return "-" if rmse is None else f"{rmse:.0f} m"

    near = band.near / 1000
    span = f"over {near:g} km" if band.far is None else f"{near:g} to {band.far / 1000:g} km"
    bed = "untested" if band.bed is None else metres(band.bed)
    errors = f"{bed:>10}{metres(band.kriging):>16}  {metres(band.prior)}"
    return f"  {span:<16}{band.ice:>6.0%}{band.cells:>8}{errors}"
