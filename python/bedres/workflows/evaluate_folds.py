"""Cross-validates a model that has all of its region's picks, for `evaluate`.

Such a model has no pick left to be scored at. So copies of it are trained with its settings, each
without a third of the radar lines, and scored there.
"""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from bedres.evaluation.baselines.interpolation import Prior
from bedres.evaluation.contenders import Contender
from bedres.evaluation.holdout import Holdout
from bedres.evaluation.misfit import Misfit, measure
from bedres.evaluation.plan import plan_comparison
from bedres.evaluation.reference import Reference
from bedres.evaluation.stored_map import stored_map
from bedres.model.record import Model
from bedres.region.region import Region
from bedres.region.splits import line_splits
from bedres.runtime.console import log
from bedres.runtime.ranks import Ranks
from bedres.stages.settings import DefaultSettings
from bedres.workflows.compare_runs import Run, run_contender

NOTE = (
    "This model has all the picks. So the errors at radar and the sections are those of {count} "
    "copies, each trained without a third of the {kind}. The maps are the model's own."
)


def needs_folds(model: Model, region: Region) -> bool:
    """The paper's method is left out: each copy of it would take hours."""
    has_all = model.split.kind == "none" and region.fingerprint == model.region
    return has_all and isinstance(model.settings, DefaultSettings) and len(region.picks()) > 0


def holdout_in_turn(model: Model, region: Region, reference: Reference) -> Holdout:
    """Withhold lines in turn, or blocks if the picks form no lines."""
    kind = "lines" if line_splits(region.grid, region.picks().first_hand_if_any()) else "blocks"
    copy = Contender("bedres", model.settings)
    [(holdout, _)], _ = plan_comparison([kind], region, reference, [copy], may_shrink=False)
    return holdout


def measure_in_turn(
    folder: Path, model: Model, holdout: Holdout, scratch: Path, ranks: Ranks
) -> tuple[Misfit, Misfit]:
    """Return the misfits of the prior and of the copies, with the stored model's own pictures."""
    factor, priors, copies = model.settings.loss.velocity_factor, [], []
    for index, fold in enumerate(holdout.folds):
        log.info(
            "Training copy %d of %d, without its %s.", index + 1, len(holdout.folds), holdout.name
        )
        run = Run(Contender("bedres", model.settings), holdout, index)
        copies.append(run_contender(run, scratch / run.split_name, ranks))
        priors.append(measure(Prior(fold.region), fold.region, holdout, fold, factor))
    region, whole = holdout.region, replace(holdout.folds[0], split=None)
    own, found = stored_map(folder, model, region, scratch, ranks)
    maps = measure(own, region, replace(holdout, folds=[whole]), whole, factor).maps
    return Misfit.pool(priors), replace(Misfit.pool(copies), maps=maps, fits=[found])
