"""Which picks a stored model can be scored at: those that it neither learned from nor honours."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bedres.errors import BedresError
from bedres.evaluation.holdout import Fold
from bedres.kernels.kdtree import KDTree
from bedres.model.record import Model
from bedres.region.picks import LocatedPicks
from bedres.region.region import Picks, Region, RegionView
from bedres.region.splits import named_split

# A pick within this many cells of another is taken to be that pick, or as good as.
_SAME_PLACE = 0.5


class Trial(NamedTuple):
    """A model maps this `region`, and is scored on this `fold`."""

    region: Region
    fold: Fold
    notes: list[str]


def learned_from(model: Model, region: Region, picks: Picks) -> np.ndarray:
    """Tell which of some `picks`, in a region's CRS, the model may have been trained on.

    A model of format version 3 or older does not hold its picks' places. Its own region does. With
    any other, every pick on the ground that it was trained on is in doubt.
    """
    places = np.column_stack(model.coordinates_of(region, picks))
    if model.picks is not None:
        x, y = model.picks.coordinates(model.grid)
    elif region.fingerprint == model.region:
        usable = model.usable(region)
        x, y = usable.x, usable.y
    else:
        return model.on_its_grid(*places.T) & model.split.trains(*model.grid.locate(*places.T))
    reach = _SAME_PLACE * max(model.grid.spacing, region.grid.spacing)
    return _near(places, np.column_stack([x, y]), reach)


def at_given_picks(model: Model, region: Region, given: Picks, path: Path) -> Trial:
    """Score at those of the `given` picks of a file that are new to the model."""
    new = given[~learned_from(model, region, given)]
    if not len(new):
        raise BedresError(
            f"{path}: every pick {_as_learned(model, region)}, so none is independent. "
            f"{_remedy(model, region)}"
        )
    trial = _withholding(model, region, new)
    if len(new) == len(given):
        return trial
    note = (
        f"{len(given) - len(new):,} of the {len(given):,} picks in {path.name} are left out: "
        f"each {_as_learned(model, region)}."
    )
    return trial._replace(notes=[note, *trial.notes])


def at_own_picks(model: Model, region: Region, folder: Path) -> Trial:
    """Score at a third, in blocks, of those of the region's own picks that are new to the model."""
    picks = region.picks().first_hand_if_any()
    new = picks[~learned_from(model, region, picks)]
    if not len(new):
        cause = f"each {_as_learned(model, region)}" if len(picks) else "it has none"
        raise BedresError(
            f"{folder}: has no test core on {region.path}, and cannot be scored at its picks: "
            f"{cause}. Train with --split blocks or another split, or give independent radar "
            "with --picks FILE."
        )
    split, places = named_split("blocks", region.grid, 0), region.grid.locate(new.x, new.y)
    sets = (replace(split, fold=fold).tests(*places) for fold in range(split.folds))
    return _withholding(model, region, new[max(sets, key=np.count_nonzero)])


def _withholding(model: Model, region: Region, tested: Picks) -> Trial:
    """The map does without the region's picks at the `tested` places, but for those of training."""
    own = model.usable(region)
    places, scored = (np.column_stack([picks.x, picks.y]) for picks in (own, tested))
    same = _near(places, scored, _SAME_PLACE * region.grid.spacing)
    same &= ~learned_from(model, region, own)
    view = RegionView(region, own[~same])
    view.fingerprint = region.fingerprint
    seen, withheld = (LocatedPicks.locate(region, picks) for picks in (view.picks(), tested))
    fold, notes = Fold.given(view, None, seen, withheld), []
    if same.any():
        notes.append(
            f"The map does without {same.sum():,} of the region's {len(own):,} picks, to be "
            "scored at them."
        )
    if fold.stands_in and not len(seen):
        notes.append("There is no prior, and no pick to krige one from: the prior here has no ice.")
    return Trial(view, fold, notes)


def _near(places: np.ndarray, others: np.ndarray, reach: float) -> np.ndarray:
    return KDTree(others).query(places, 1)[0][:, 0] <= reach


def _cannot_tell(model: Model, region: Region) -> bool:
    return model.picks is None and region.fingerprint != model.region


def _as_learned(model: Model, region: Region) -> str:
    if _cannot_tell(model, region):
        return "lies where the model was trained, and it is too old to know its own picks"
    return "lies within half a cell of one that the model was trained on"


def _remedy(model: Model, region: Region) -> str:
    if _cannot_tell(model, region):
        return "Give the region that it was trained on, or train it again."
    return "Give picks from other flights, or train with --split."
