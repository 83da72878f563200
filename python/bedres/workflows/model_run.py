"""What the commands that map a region with a stored model have in common."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from bedres.errors import BedresError
from bedres.files.checksum import sha256_of
from bedres.files.signatures import written_by_bedres
from bedres.grids.grid import Window
from bedres.learning.calibration import Expected
from bedres.mapping.bed import RegionMap
from bedres.mapping.executor import Executor
from bedres.methods import model_folder
from bedres.methods.predictors import predictor_for
from bedres.model.record import Model
from bedres.output import glacier_table, quicklook
from bedres.output.bed_file import Attributes, has_twin
from bedres.output.glacier_table import save_table
from bedres.output.quicklook import save_quicklook
from bedres.region.file import RegionFile
from bedres.region.provenance import Provenance, inputs_as_text
from bedres.region.region import Picks, Region
from bedres.runtime import resuming
from bedres.runtime.console import kept_warnings, log, warn
from bedres.runtime.outputs import Kind, Workspace
from bedres.runtime.ranks import Ranks, join

COMPANIONS = (glacier_table.SUFFIX, quicklook.SUFFIX)


@dataclass(frozen=True)
class ModelRun:
    """A stored model and a region, with the `output` and its workspace.

    `digests` name the run, its result in any layout, the map that it is a part or an ensemble of,
    and the model. `warnings` gathers those of this run.
    """

    folder: Path
    model: Model
    network: object
    region: Region
    ranks: Ranks
    output: Path
    space: Workspace
    digests: Attributes
    warnings: list[str]

    @property
    def executor(self) -> Executor:
        return Executor(self.space.saved, self.ranks)

    def tags(self) -> Attributes:
        """Return the attributes that say where the result came from, and what to doubt of it."""
        model, region = self.model, self.region
        own, learned_from = region.provenance, model.provenance or Provenance([], [])
        tags: Attributes = {
            **self.digests,
            "vertical_datum": region.datum,
            "ice_equivalent": json.dumps(region.is_ice_equivalent),
            "settings": json.dumps(model.settings.flat()),
            "model_release": f"bedres {model.versions.get('bedres', 'unknown')}",
            "inputs": inputs_as_text(own.inputs),
            "picks_used": len(model.usable(region)),
            "split": model.split.name,
            **_validation_tags(model, region),
        }
        if learned_from.inputs and learned_from.inputs != own.inputs:
            tags["training_inputs"] = inputs_as_text(learned_from.inputs)
        lines = dict.fromkeys([*own.warnings, *learned_from.warnings, *self.warnings])
        return tags | ({"warnings": "\n".join(lines)} if lines else {})

    def save_companions(
        self, region: Region, picks: Picks, sums: np.ndarray, figure: Figure
    ) -> None:
        """Stage the table of glaciers and the picture that go beside a file of this `region`."""
        paths = [self.output.with_suffix(suffix) for suffix in COMPANIONS]
        table, picture = (self.space.companions / path.name for path in paths)
        save_table(table, region, picks, sums)
        save_quicklook(picture, figure)
        for path, staged in zip(paths, (table, picture), strict=True):
            if staged.exists() and path.exists() and not written_by_bedres(path):
                log.warning("%s: exists and bedres did not write it, so none is saved.", path)

    def bed_map(self, within: list[Window] | None = None) -> RegionMap:
        if self.model.in_cells and self.region.fingerprint != self.model.region:
            warn(
                "%s is not the region that %s was trained on. Its validated error, and so errbed, "
                "may not hold here.",
                self.region.path,
                self.folder,
            )
        make = predictor_for(self.model).bed_map
        return make(self.model, self.network, self.region, self.executor, within)


@contextmanager
def model_run(
    folder: Path,
    model: Model,
    region: Path | str,
    output: Path,
    *,
    options: resuming.Identity,
    device: str,
    resume: bool,
    overwrite: bool,
    made_by: Callable[[Path], str | None],
    inputs: Iterable[Path] = (),
    folder_kind: Kind | None = None,
) -> Iterator[ModelRun | None]:
    """Yield the run on every rank, or None if a resumed one is already complete.

    `options` are the command's own, which a resumed run must repeat. The output is a file unless
    it has a `folder_kind`. The rest is `resuming.run`'s.
    """
    with RegionFile(region) as data, join(device) as ranks, kept_warnings() as warnings:
        model.check(folder, data)
        network = model_folder.read_network(folder, model, ranks)
        stored = [sha256_of(folder / name) for name in (model_folder.RECORD, model_folder.WEIGHTS)]
        texts = (
            [data.inventory.ids, data.inventory.names, data.inventory.notes]
            if data.inventory
            else []
        )
        identity = {
            "the model": stored,
            "the region": data.fingerprint,
            "the list of outlines": resuming.digest({"texts": texts}),
            "an input of the region": resuming.digest(asdict(data.provenance)),
            **{
                key: one for key, one in model.settings.flat().items() if key.startswith("predict.")
            },
        }
        of_map, identity = resuming.digest(identity), identity | options
        # Another layout or format holds the same result, and shares its table and its picture.
        result = resuming.digest(identity | {"the layout": None})
        kind = folder_kind or Kind(suffixes=COMPANIONS, shared=has_twin(output, result))
        if ranks.leads:
            _check_not_an_input(output, data)
        with resuming.run(
            output,
            identity,
            ranks,
            overwrite=overwrite,
            resume=resume,
            made_by=made_by,
            inputs=[data.path, *inputs],
            kind=kind,
        ) as space:
            if space is None:
                yield None
                return
            digests: Attributes = {"run": resuming.digest(identity), "result": result}
            digests |= {"map": of_map, "model_sha256": stored[1]}
            yield ModelRun(folder, model, network, data, ranks, output, space, digests, warnings)


def _check_not_an_input(output: Path, region: Region) -> None:
    """Last year's bed may be this year's prior."""
    alike = [one for one in region.provenance.inputs if one.name == output.name]
    if alike and output.is_file() and sha256_of(output) in [one.sha256 for one in alike]:
        raise BedresError(
            f"{output}: is an input of {region.path}, under [{alike[0].section}], so it is never "
            "replaced. Choose another output."
        )


def _validation_tags(model: Model, region: Region) -> Attributes:
    """Return `validated_rmse`, with only what holds for this bed. If nothing does, say why."""
    expected, comment = model.calibration.expected, None
    if not len(model.usable(region)):
        comment = "No radar checked this bed: its region has no picks."
    elif expected is None:
        comment = "This model has no validation that can tell whether the prior has seen the picks."
    elif not model.calibration.validated.cells:
        comment = "No radar checked this model: it had too few picks, or none."
    elif region.fingerprint != model.region:
        comment = "The model was validated on another region, so this bed has no validated error."
    if comment or expected is None:
        expected = Expected()
    elif share := model.usable(region).second_hand.mean():
        comment = (
            f"{share:.0%} of the picks are second-hand, from the prior's own cells of radar. They "
            "are smoother than real radar, so validated_rmse understates the error."
        )
    if not model.settings.predict.condition:
        expected = replace(expected, conditioned=None)
    errors = {
        name: getattr(expected, name) for name in ("cells", "prior", "network", "conditioned")
    }
    tags = {"validated_rmse": json.dumps(errors)}
    return {**tags, "comment": comment} if comment else {**tags}
