"""The runs of a comparison: one method on one fold each, saved as it ends."""

from __future__ import annotations

import shutil
from dataclasses import dataclass, replace
from pathlib import Path

from bedres.errors import BedresError
from bedres.evaluation import contenders, report
from bedres.evaluation.baselines import fit_baseline
from bedres.evaluation.contenders import Contender
from bedres.evaluation.holdout import Holdout
from bedres.evaluation.misfit import Fitted, Misfit, measure, needed
from bedres.evaluation.plan import Plan
from bedres.evaluation.scorecard import score
from bedres.evaluation.stored_map import stored_map
from bedres.grids.grid import Window
from bedres.mapping.bed import BedMap
from bedres.mapping.shore import WholeBed
from bedres.methods import model_folder
from bedres.output import bed_file
from bedres.output.writing import BedWriter
from bedres.paper.settings import PaperSettings
from bedres.region.region import Region
from bedres.region.splits import Split
from bedres.runtime.console import log
from bedres.runtime.outputs import replacing
from bedres.runtime.ranks import Ranks
from bedres.workflows.train import train_model

_MODEL, _BED, _MISFIT, _SCRATCH = "model", "bed.nc", "misfit.npz", "blocks"


@dataclass(frozen=True)
class Run:
    """A contender on the fold of a holdout that has this `index`."""

    contender: Contender
    holdout: Holdout
    index: int

    @property
    def split_name(self) -> str:
        several = len(self.holdout.folds) > 1
        return f"{self.holdout.name}-{self.index + 1}" if several else self.holdout.name

    def folder(self, root: Path) -> Path:
        return root / self.split_name / self.contender.name.replace(" ", "-")

    def is_done(self, root: Path) -> bool:
        return (self.folder(root) / _MISFIT).exists()


def runs_of(plan: Plan) -> list[Run]:
    return [
        Run(contender, holdout, index)
        for holdout, lineup in plan
        for contender in lineup
        for index in range(len(holdout.folds))
    ]


def share_of(runs: list[Run], job: str) -> list[Run]:
    """Return the runs of the job "I/N". Networks are dealt out first, as they take the longest."""
    number, _, count = job.partition("/")
    if not (number.isdecimal() and count.isdecimal() and 1 <= int(number) <= int(count)):
        raise BedresError(f"--job {job}: expected I/N, such as 3/8, with I from 1 to N.")
    dealt = sorted(runs, key=lambda run: not run.contender.is_network)
    return dealt[int(number) - 1 :: int(count)]


def complete(runs: list[Run], saved: Path, ranks: Ranks) -> None:
    """Do those of the runs that are not yet done in the folder `saved`."""
    for number, run in enumerate(runs, 1):
        if not run.is_done(saved):
            name = run.contender.name
            log.info("[%d of %d] %s on the split %s", number, len(runs), name, run.split_name)
            folder = run.folder(saved)
            folder.mkdir(parents=True, exist_ok=True)
            run_contender(run, folder, ranks).save(folder / _MISFIT)
            shutil.rmtree(folder / _SCRATCH)


def run_plan(plan: Plan, saved: Path, ranks: Ranks) -> list[report.Result]:
    """Complete every run, and return each holdout's scores, with its folds pooled."""
    complete(runs_of(plan), saved, ranks)
    results = []
    for holdout, lineup in plan:
        measured = {}
        for contender in lineup:
            runs = runs_of([(holdout, [contender])])
            folds = [Misfit.load(run.folder(saved) / _MISFIT) for run in runs]
            measured[contender.name] = Misfit.pool(folds)
        variants = {contender.name for contender in lineup if contender.is_variant}
        results.append(report.Result(holdout, measured, score(holdout, measured), variants))
    return results


def keep(runs: list[Run], saved: Path, kept: Path) -> None:
    """Copy each run's model and bed. They stay among the saved work until the report is whole."""
    for run in runs:
        work = shutil.ignore_patterns(_MISFIT, _SCRATCH, ".*")
        shutil.copytree(run.folder(saved), run.folder(kept), ignore=work)


def run_contender(run: Run, folder: Path, ranks: Ranks) -> Misfit:
    contender, holdout, fold = run.contender, run.holdout, run.holdout.folds[run.index]
    assert fold.split is not None
    region = holdout.region if fold.stands_in and contender.method == "bedres" else fold.region
    method, found = fit(contender, region, fold.split, folder, ranks, needed(holdout))
    if holdout.is_small:
        _write_bed(run, method, region, folder, ranks)
    factor = contender.settings.loss.velocity_factor
    misfit = measure(method, region, holdout, fold, factor, pictured=not contender.is_variant)
    return replace(misfit, fits=[found])


def fit(
    contender: Contender,
    region: Region,
    split: Split,
    folder: Path,
    ranks: Ranks,
    within: Window | None = None,
) -> Fitted:
    """Fit any method to the split's training picks. Work in `folder` is taken up again."""
    trained, scratch = folder / _MODEL, folder / _SCRATCH
    scratch.mkdir(parents=True, exist_ok=True)
    if contender.method not in contenders.NETWORKS:
        assert isinstance(contender.settings, PaperSettings)
        return fit_baseline(contender.method, region, contender.settings, split, contender.folds)
    train_model(region, trained, contender.settings, split, ranks, resume=True)
    return stored_map(trained, model_folder.read(trained), region, scratch, ranks, within)


def _write_bed(run: Run, method: BedMap, region: Region, folder: Path, ranks: Ranks) -> None:
    tags: bed_file.Attributes = {
        "bedres_bed_version": bed_file.FORMAT_VERSION,
        "vertical_datum": region.datum,
        "comment": f"From a comparison: {run.contender.name}, without the test picks of the split "
        f"{run.split_name}.",
    }
    writer = BedWriter(WholeBed.of(method, region), "bedmachine", folder / _SCRATCH)
    writer.pack(None, ranks)
    with replacing(folder / _BED) as draft:
        writer.write_netcdf(draft, tags)
