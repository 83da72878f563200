"""All that a report shows of one holdout."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from bedres.evaluation.holdout import Holdout
from bedres.evaluation.misfit import Misfit
from bedres.evaluation.scorecard import PRIOR, JsonObject


@dataclass(frozen=True)
class Result:
    """Those of the `measured` that are `variants`, with fewer terms or another seed, get rows in
    the tables but no pictures.
    """

    holdout: Holdout
    measured: Mapping[str, Misfit]
    scores: JsonObject
    variants: Collection[str] = ()

    @property
    def drawn(self) -> list[str]:
        """The methods other than the prior, best first."""
        names = [name for name in self.measured if name != PRIOR and name not in self.variants]
        return sorted(names, key=lambda name: self.scores["radar"][name]["rmse"])
