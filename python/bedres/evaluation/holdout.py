"""What a method is tested on: withheld picks, the ice around them, and a reference map."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bedres.errors import BedresError
from bedres.evaluation.profiles import Profile, choose_profiles
from bedres.evaluation.rebuilt_prior import RebuiltPrior
from bedres.evaluation.reference import Reference
from bedres.grids.grid import Window
from bedres.learning.training_picks import training_picks
from bedres.region.picks import LocatedPicks
from bedres.region.region import Region
from bedres.region.splits import Split

BLOCK = 1024  # cells


@dataclass(frozen=True)
class Fold:
    """Methods learn from the picks `seen`, and are scored at those `withheld`.

    Maps are scored on the test core of the `split` or, without one, on all ice. `region` has the
    prior that methods start from and are set against. If that prior only `stands_in` for one that
    the region lacks, a method that can do without gets none.
    """

    split: Split | None
    seen: LocatedPicks
    withheld: LocatedPicks
    region: Region
    stands_in: bool = False

    @classmethod
    def of(cls, region: Region, split: Split, *, rebuild: bool = False) -> Fold:
        picks = region.picks().first_hand_if_any()
        withheld = picks[split.tests(*region.grid.locate(picks.x, picks.y))]
        seen = training_picks(region, split)
        return cls.given(
            region, split, seen, LocatedPicks.locate(region, withheld), rebuild=rebuild
        )

    @classmethod
    def given(
        cls,
        region: Region,
        split: Split | None,
        seen: LocatedPicks,
        withheld: LocatedPicks,
        *,
        rebuild: bool = False,
    ) -> Fold:
        """The prior is kriged from the picks `seen` if asked, or if the region has none."""
        stands_in = not rebuild and not region.has_prior
        if rebuild or stands_in:
            region = RebuiltPrior(region, seen.per_cell())
        return cls(split, seen, withheld, region, stands_in)

    @property
    def is_rebuilt(self) -> bool:
        return isinstance(self.region, RebuiltPrior)

    def reference_bed(self, reference: Reference, window: Window) -> np.ndarray:
        return reference.read(window) if reference.path else self.region.read("prior", window)

    def core(self, window: Window) -> np.ndarray:
        return self.split.test_core(window) if self.split else np.ones(window.shape, bool)

    def windows(self, region: Region) -> Iterator[Window]:
        """Cover the ice of the core, and the withheld picks, with windows that do not overlap."""
        for block in region.grid.window.blocks(BLOCK):
            wanted = self.core(block) & (region.read("mask", block) > 0)
            cell = self.withheld.cell[self.withheld.inside(block)]
            wanted[cell // region.grid.cols - block.top, cell % region.grid.cols - block.left] = 1
            if wanted.any():
                rows = block.top + np.flatnonzero(wanted.any(axis=1))
                cols = block.left + np.flatnonzero(wanted.any(axis=0))
                yield Window(int(rows[0]), int(cols[0]), int(rows[-1]) + 1, int(cols[-1]) + 1)


@dataclass(frozen=True)
class Holdout:
    """One or more folds whose scores are pooled.

    `frame` holds all that is scored, `span` is the reference's range there, and `picked` the cells
    with any pick at all, which serve the distance bins and the profiles alone.
    """

    name: str
    region: Region
    reference: Reference
    folds: Sequence[Fold]
    picked: LocatedPicks
    frame: Window
    span: float

    @classmethod
    def of(cls, name: str, region: Region, reference: Reference, folds: Sequence[Fold]) -> Holdout:
        windows, extremes = [], []
        for fold in folds:
            for window in fold.windows(region):
                windows.append(window)
                bed = fold.reference_bed(reference, window)
                bed = bed[fold.core(window) & (region.read("mask", window) > 0) & np.isfinite(bed)]
                extremes += [bed.min(), bed.max()] if len(bed) else []
        if not extremes:
            raise BedresError(
                f"{reference.path or region.path}: has no value on the ice that the {name} split "
                "tests. Choose another split or reference."
            )
        frame = Window.around(windows)
        picked = LocatedPicks.locate(region, region.picks().first_hand_if_any()).per_cell()
        return cls(name, region, reference, folds, picked, frame, float(np.ptp(extremes)))

    @property
    def is_small(self) -> bool:
        """Whether the region is one block, so that a picture of all of it costs little."""
        return max(self.region.grid.shape) <= BLOCK

    @property
    def is_second_hand(self) -> bool:
        """Whether it tests at the prior's own cells of radar, for want of other picks."""
        return bool(self.folds[0].withheld.second_hand.all())

    @cached_property
    def profiles(self) -> list[Profile]:
        first = self.folds[0]
        cells = self.picked if first.split else first.withheld.per_cell()
        withheld = np.concatenate([fold.withheld.cell for fold in self.folds])
        return choose_profiles(
            cells, np.isin(cells.cell, first.seen.cell), np.isin(cells.cell, withheld)
        )
