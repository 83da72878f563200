"""The holdouts of a comparison, each with the contenders made to fit it."""

from __future__ import annotations

from collections.abc import Sequence

from bedres.errors import BedresError
from bedres.evaluation.contenders import ALL, Contender
from bedres.evaluation.holdout import Fold, Holdout
from bedres.evaluation.reference import Reference
from bedres.region.region import Region
from bedres.region.splits import MEDIAN_SPLITS, NO_LINES, Split, line_splits, named_split

USUAL_SPLITS = ("vertical", "horizontal", "blocks")
_ALL_SPLITS = (*USUAL_SPLITS, "rebuilt")
_IF_NAMED = (*MEDIAN_SPLITS, "lines")
COMPARISON_SPLITS = (*_ALL_SPLITS, *_IF_NAMED)
_BLOCK_FOLDS = 3
# The side of the withheld blocks, in cells.
_BLOCK_SIDES = {"blocks": 20, "rebuilt": 32}
_FEWEST_CELLS = 10  # of picks to train on

Plan = list[tuple[Holdout, list[Contender]]]


def plan_comparison(
    kinds: Sequence[str],
    region: Region,
    reference: Reference,
    lineup: list[Contender],
    *,
    may_shrink: bool,
) -> tuple[Plan, list[str]]:
    """Return the plan, and notes on it. A split that was not named is left out if it is unfit."""
    plan: Plan = []
    notes = []
    named = bool(kinds) and ALL not in kinds
    if not named:
        others = [kind for kind in kinds if kind in _IF_NAMED]
        kinds = [*_ALL_SPLITS, *others] if kinds else USUAL_SPLITS
    for kind in kinds:
        try:
            plan.append(_holdout(kind, region, reference, lineup, may_shrink))
        except BedresError as error:
            if named or (kind == kinds[-1] and not plan):
                raise
            cause = str(error).replace(str(region.path), region.path.name)
            notes.append(f"The {kind} split is left out. {cause}")
    notes += [
        f"The {holdout.name} split is so narrow that networks were trained on smaller tiles."
        for holdout, fitted in plan
        if fitted != lineup
    ]
    picks = region.picks()
    positions = region.grid.locate(picks.x, picks.y)
    for holdout, _ in plan:
        split = holdout.folds[0].split
        # Blocks are withheld in turn, so that every pick is tested however they fall.
        if split and split.has_cut and (note := split.lopsidedness(*positions)):
            notes.append(note)
    return plan, notes


def _holdout(
    kind: str, region: Region, reference: Reference, lineup: list[Contender], may_shrink: bool
) -> tuple[Holdout, list[Contender]]:
    if kind in _BLOCK_SIDES:
        splits = [
            Split(
                "blocks",
                *region.grid.shape,
                fold=fold,
                folds=_BLOCK_FOLDS,
                block=_BLOCK_SIDES[kind],
            )
            for fold in range(_BLOCK_FOLDS)
        ]
    elif kind == "lines":
        if not (splits := line_splits(region.grid, region.picks().first_hand_if_any())):
            raise BedresError(f"{region.path}: {NO_LINES}")
    else:
        buffer = lineup[0].settings.train.split_buffer
        splits = [named_split(kind, region.grid, buffer, region.picks().first_hand_if_any())]
    lineup = [contender.on(splits[0], region.path, may_shrink=may_shrink) for contender in lineup]
    folds = [Fold.of(region, split, rebuild=kind == "rebuilt") for split in splits]
    folds = [fold for fold in folds if len(fold.withheld)]
    seen = min((len(fold.seen.per_cell()) for fold in folds), default=0)
    if seen < _FEWEST_CELLS:
        cause = f"only {seen} cells of picks to train on" if folds else "no pick to test on"
        raise BedresError(
            f"{region.path}: the {kind} split leaves {cause}. Add picks, or choose another split "
            "or a smaller train.split_buffer."
        )
    return Holdout.of(kind, region, reference, folds), lineup
