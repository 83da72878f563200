"""The files from which a stopped training run goes on."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from bedres.runtime.ranks import Ranks


@dataclass(frozen=True)
class SavedWork:
    """Where a run keeps its `checkpoint` and shows its `history` while it goes on.

    A run that is to `finish` takes the checkpoint as it stands, and trains no further.
    """

    checkpoint: Path
    history: Path
    finish: bool = False

    def exists(self, ranks: Ranks) -> bool:
        return ranks.share(self.checkpoint.exists())
