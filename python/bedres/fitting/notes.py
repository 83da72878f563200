"""What `train` tells the user of the model that it has made."""

from __future__ import annotations

from bedres.learning.calibration import DistanceBand, Validated
from bedres.learning.history import Rows
from bedres.learning.standardising import Standardiser
from bedres.model.record import SUSPECTS
from bedres.runtime.console import log, warn
from bedres.stages.account import account
from bedres.stages.calibration import Calibration

_FEW = 0.2  # a share of the picks or of the ice that is too small to mention
_NO_GAIN = 0.98  # validated RMSE over the prior's
_FEW_CELLS = 200  # of validated picks


def describe(features: Standardiser, calibration: Calibration, suspects: Rows) -> None:
    log.debug(
        "The unit of length is %.0f m, and the model works on cells of %g m.",
        features.length,
        calibration.spacing,
    )
    if regimes := features.regimes:
        log.debug(
            "The surveys fall into %d unlike kinds of ice, which are each measured on their own.",
            1 + len(regimes),
        )
    if not calibration.reach.tested:
        _describe_untested(calibration)
        return
    for line in account(calibration):
        log.info("%s", line)
    _describe_gaps(calibration, features.length or calibration.spacing)
    if surprises := sum(row["believed"] for row in suspects):
        log.info(
            "%d cell(s) of picks are a great surprise, but no neighbour contradicts them. The map "
            "follows them, with a wider errbed. See %s in the model.",
            surprises,
            SUSPECTS,
        )
    if outliers := len(suspects) - surprises:
        warn(
            "%d cell(s) of picks disagree sharply with all around them, and hardly count. See "
            "%s in the model.",
            outliers,
            SUSPECTS,
        )
    fair = calibration.prior is None or calibration.prior.is_tested
    # At second-hand picks the prior has no error to gain on.
    rmse = None if calibration.second_hand else calibration.with_prior
    _warn_if_weak(calibration.validated, rmse, fair=fair)


def _warn_if_weak(validated: Validated, rmse: float | None, *, fair: bool) -> None:
    """Warn of few picks, and of an `rmse` no better than the prior's, in a `fair` test or not."""
    if validated.cells < _FEW_CELLS:
        warn("So few cells say little about the rest of the ice: doubt this, and errbed.")
    if rmse is None or validated.prior is None or rmse <= _NO_GAIN * validated.prior:
        return
    if fair:
        warn(
            "No gain over the prior (%.1f m against its %.1f m). Between flight lines, do not "
            "expect this model's bed to be better than the prior.",
            rmse,
            validated.prior,
        )
    else:
        warn(
            "No gain over the prior at picks which it may have seen. That says little of the gaps."
        )


def _describe_untested(calibration: Calibration) -> None:
    start = "the prior" if calibration.prior else "a first guess from each glacier's size and shape"
    if calibration.reach.soundings:
        warn(
            "The picks are too few to check the model by. They correct %s, and errbed has its "
            "usual size, which nothing here has tested.",
            start,
        )
    else:
        warn("There are no picks, so no radar checks this model. Its bed is %s.", start)


def _describe_gaps(calibration: Calibration, length: float) -> None:
    if calibration.second_hand:
        log.info(
            "%.0f%% of those picks are second-hand, and so smoother than real radar. Expect "
            "a larger error than this, as errbed does.",
            100 * calibration.second_hand,
        )
    fair = calibration.prior is None or calibration.prior.is_tested
    prior = "prior" if fair else "prior, at picks that it saw"
    log.debug("  %-16s%6s%8s%10s%10s  %s", "From radar", "ice", "cells", "bedres", "kriging", prior)
    for band in calibration.by_distance:
        log.debug("%s", _row(band))
    say = warn if calibration.untested_ice > _FEW else log.debug
    say(
        "%.0f%% of the ice lies more than %.2g km from radar, further than validation could test. "
        "There %s.",
        100 * calibration.untested_ice,
        calibration.reach.tested * length / 1000,
        "the bed returns to the prior" if calibration.prior else "errbed grows to a cautious guess",
    )
    calibrations = calibration.trend_models.items()
    log.debug(
        "Shrinkage weights of the MLP, the CNN and the analogues: %s.",
        "; ".join(
            f"{one.mlp:.2f}, {one.cnn:.2f} and {one.analogues:.2f} for the {name} model"
            for name, one in calibrations
        ),
    )


def _row(band: DistanceBand) -> str:
    def metres(rmse: float | None) -> str:
        return "-" if rmse is None else f"{rmse:.0f} m"

    near = band.near / 1000
    span = f"over {near:g} km" if band.far is None else f"{near:g} to {band.far / 1000:g} km"
    bed = "untested" if band.bed is None else metres(band.bed)
    errors = f"{bed:>10}{metres(band.kriging):>10}  {metres(band.prior)}"
    return f"  {span:<16}{band.ice:>6.0%}{band.cells:>8}{errors}"
