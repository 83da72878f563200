"""What the scores mean, in sentences. Only withheld radar decides."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from bedres.evaluation.holdout import Holdout
from bedres.evaluation.scorecard import PRIOR, JsonObject

CAVEAT = (
    "Priors such as BedMachine and Bedmap3 were very likely built from these same flights, so "
    "withholding a pick does not hide it from the prior. A gain at such picks may overstate the "
    "gain between flight lines. `bedres compare --split rebuilt` tests with a prior that has not "
    "seen them."
)
CAVEAT_IF_REBUILT = (
    "The prior here is kriged from the training picks, so nothing has seen the withheld ones."
)
CAVEAT_IF_INDEPENDENT = (
    "These picks are new to the model, but the prior may have been built from them. If so, a gain "
    "at them may overstate the gain between flight lines."
)
CAVEAT_IF_SECOND_HAND = (
    "These picks are second-hand: they are the region's prior in the cells where it had radar, and "
    "smoother than that radar was. That prior has no error at them, and no score here is one at "
    "real radar."
)

_LEAST_COVERAGE = 0.8  # share inside the 90% interval
_MOST_MASS_RATIO = 1.2  # mass residual over the prior's
# A change of less than this share of the prior's RMSE is not called clear, however steady it is.
_LEAST_CHANGE = 0.01


def caveat(holdouts: Sequence[Holdout]) -> str:
    """Say whether the prior may have seen the withheld picks."""
    if holdouts[0].is_second_hand:
        return CAVEAT_IF_SECOND_HAND
    if all(holdout.folds[0].is_rebuilt for holdout in holdouts):
        return CAVEAT_IF_REBUILT
    return CAVEAT if holdouts[0].folds[0].split else CAVEAT_IF_INDEPENDENT


def standing(scores: JsonObject, method: str) -> str:
    """Return "better" or "worse" than the prior, "unclear", or "untested" without an interval."""
    own = scores["radar"][method]
    if own["rmse_change_interval"] is None:
        return "untested"
    low, high = own["rmse_change_interval"]
    if low <= 0 <= high or abs(own["rmse_change"]) < _LEAST_CHANGE * scores["radar"][PRIOR]["rmse"]:
        return "unclear"
    return "better" if high < 0 else "worse"


def _tested(scores: JsonObject) -> str:
    what = "second-hand picks" if scores["test"]["second_hand"] else "radar"
    return f"{scores['test']['cells']:,} cells of withheld {what}"


def of_method(scores: JsonObject, method: str, subject: str) -> str:
    own, prior = scores["radar"][method], scores["radar"][PRIOR]
    judged = {
        "better": "is better than the prior",
        "worse": "is worse than the prior",
        "unclear": "is not clearly better or worse than the prior",
        "untested": "cannot be told from the prior on so few flight lines",
    }[standing(scores, method)]
    interval = own["rmse_change_interval"]
    doubt = ", 95% interval {:+z.1f} to {:+z.1f} m".format(*interval) if interval else ""
    return (
        f"{subject} {judged}: its RMSE at {_tested(scores)} is "
        f"{own['rmse']:.1f} m against the prior's {prior['rmse']:.1f} m "
        f"(change {own['rmse_change']:+z.1f} m{doubt})."
    )


def leader(splits: Sequence[JsonObject], methods: Sequence[str]) -> tuple[str, float]:
    """Return the method with the lowest geometric mean of RMSE over the prior's, and that mean."""

    def ratio(method: str) -> float:
        pairs = np.array([[s["radar"][name]["rmse"] for name in (method, PRIOR)] for s in splits])
        own, prior = np.log(np.maximum(pairs, 1e-6)).mean(axis=0)
        return float(np.exp(own - prior))

    best = min(methods, key=ratio)
    return best, ratio(best)


def of_split(scores: JsonObject, methods: Sequence[str]) -> str:
    if not methods:
        return f"The prior's RMSE at {_tested(scores)} is {scores['radar'][PRIOR]['rmse']:.1f} m."
    best, _ = leader([scores], methods)
    return of_method(scores, best, f"The leading method, {best},")


def of_comparison(splits: Mapping[str, JsonObject], methods: Sequence[str]) -> str:
    if len(splits) == 1:
        return of_split(next(iter(splits.values())), methods)
    if not methods:
        return "Only the prior was scored."
    best, ratio = leader(list(splits.values()), methods)
    where = ", ".join(splits)
    if ratio >= 1:
        return (
            f"No method beats the prior at withheld radar, on average over the splits ({where}); "
            f"the nearest, {best}, has {ratio:.2f} times its RMSE."
        )
    standings = [standing(scores, best) for scores in splits.values()]
    if "better" not in standings:
        return (
            f"At withheld radar the leading method, {best}, is not clearly better than the prior "
            f"on any split ({where}); it has {ratio:.2f} times the prior's RMSE."
        )
    worse = f" and clearly worse on {standings.count('worse')}" if "worse" in standings else ""
    return (
        f"At withheld radar {best} leads, with {ratio:.2f} times the prior's RMSE, and is clearly "
        f"better than the prior on {standings.count('better')} of {len(splits)} splits "
        f"({where}){worse}."
    )


def cautions(scores: JsonObject, method: str, subject: str) -> list[str]:
    """Return the reasons to doubt a map that its RMSE does not show."""
    found = []
    covered = scores["radar"][method]["coverage"]
    if covered is not None and covered < _LEAST_COVERAGE:
        found.append(
            f"{subject} understates its error: its 90% interval holds only {covered:.0%} of the "
            "withheld radar."
        )
    own, prior = (scores["mass_residual"][name] for name in (method, PRIOR))
    if own is not None and own > _MOST_MASS_RATIO * prior:
        found.append(
            f"{subject} conserves mass less well than the prior: its RMS residual is {own:.1f} "
            f"m/yr against {prior:.1f} m/yr."
        )
    return found
