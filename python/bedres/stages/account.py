"""How good a model is beside the prior, in plain words."""

from __future__ import annotations

from bedres.stages.calibration import Calibration

_NEARLY_ALL = 0.8  # of the picks


def account(calibration: object) -> list[str]:
    """Return the one figure to go by, and the prior's beside it. Only the default method has one.

    A smooth prior can hide that it has seen the picks, so that figure never rests on the prior.
    """
    if not isinstance(calibration, Calibration):
        return []
    expected, known, rmse = calibration.expected, calibration.prior, calibration.validated.prior
    if expected.conditioned is None:
        return []
    headline = (
        f"Validated RMSE: {expected.conditioned:.0f} m. That is the error to expect between flight "
        f"lines, measured at {expected.cells:,} cells of picks that were hidden in gaps."
    )
    if known is None or rmse is None:
        return [headline]
    if not known.is_tested:
        seen = known.seen.usual
        return [
            headline,
            f"The prior has seen {'nearly all' if seen > _NEARLY_ALL else 'some'} of these picks "
            f"(about {seen:.0%}), so its own {rmse:.0f} m there says nothing of a real gap.",
        ]
    prior = f"The prior is off by {rmse:.0f} m there, and shows no sign of having seen these picks."
    if (helped := calibration.with_prior) and helped < expected.conditioned - 1:
        prior += f" If it has not, it brings the bed to {helped:.0f} m."
    return [headline, prior]
