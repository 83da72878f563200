"""All that a report shows of one trial."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from bedres.evaluation.measurement import Measurement
from bedres.evaluation.scores import PRIOR, Record
from bedres.evaluation.trial import Trial


@dataclass(frozen=True)
class Result:
    """Those of the `measured` that are `ablations` get rows in the tables, but no pictures."""

    trial: Trial
    measured: Mapping[str, Measurement]
    scores: Record
    ablations: Collection[str] = ()

    @property
    def drawn(self) -> list[str]:
        """The methods other than the prior, best first."""
        names = [name for name in self.measured if name != PRIOR and name not in self.ablations]
        return sorted(names, key=lambda name: self.scores["radar"][name]["rmse"])
