"""One chain of stages serves any region, any window, validation and ablation."""

from dataclasses import replace
from typing import get_args

import numpy as np
import pytest
import torch

import bedres
from bedres.fitting import map_validation
from bedres.grids.grid import Window
from bedres.grids.physics import rms
from bedres.mapping.bed import layers
from bedres.mapping.executor import Executor
from bedres.mapping.shore import WholeBed
from bedres.methods import model_folder
from bedres.region.file import RegionFile
from bedres.region.picks import LocatedPicks
from bedres.region.region import RegionInMemory, RegionView
from bedres.runtime.ranks import Ranks
from bedres.stages.chain import bed_map
from bedres.stages.settings import MappedPart
from glaciers import QUICK, make_region, predicted, small_glacier, with_fields, with_prior_from


def stored(folder):
    model = model_folder.read(folder)
    return model, model_folder.read_network(folder, model, Ranks(torch.device("cpu")))


def test_a_region_in_memory_gives_the_bed_of_its_file(small_model, small_region, tmp_path):
    with RegionFile(small_region) as file:
        arrays, fingerprint = file.read_all(file.fields, file.grid.window), file.fingerprint
        region = RegionInMemory(arrays, file.picks(), **file.header())
    for values in arrays.values():
        values.flags.writeable = False
    mapped = bed_map(*stored(small_model), region, Executor(tmp_path, ranks=None))
    found = WholeBed.of(mapped, region).layers(region.grid.window)
    written = predicted(small_model, small_region, tmp_path / "bed.nc")
    assert region.fingerprint == fingerprint
    for name in ("bed", "errbed"):
        np.testing.assert_allclose(found[name], written[name], rtol=0, atol=1e-3)


def test_a_window_is_that_part_of_the_whole_map(small_model, tmp_path):
    path, window = make_region(tmp_path, small_glacier(0, 60, 500)), Window(11, 233, 47, 262)
    whole = predicted(small_model, path, tmp_path / "bed.nc")
    with RegionFile(path) as region:
        mapped = bed_map(*stored(small_model), region, Executor(tmp_path, ranks=None), [window])
        found = layers(mapped, region, window)
    assert mapped.working.finished.blocks == [window]
    for name in ("bed", "errbed"):
        np.testing.assert_allclose(found[name], whole[name][window.slices], rtol=0, atol=0.05)


@pytest.mark.parametrize("spacing", [150.0, 60.0])
def test_what_is_validated_is_what_would_be_written(tmp_path, monkeypatch, spacing):
    """With one fold model, the stored model is the one that was validated."""
    folds, make = [], map_validation._fold
    monkeypatch.setattr(map_validation, "_fold", lambda *a: folds.append(make(*a)) or folds[-1])
    path = make_region(tmp_path, small_glacier(0, 100, 120, spacing=spacing), unearthly=True)
    settings = QUICK | {"train.ensemble": False}
    model, network = stored(bedres.train(path, tmp_path / "model", settings=settings))
    ((_, learned, _, held, _),) = folds
    assert (learned.region.merged > 1) == (spacing < 100)
    with RegionFile(path) as region:
        picks, working = region.picks(), learned.region.grid
        x, y = region.grid.coordinates(held.rows, held.cols)
        cells = (learned.region.grid.cell_at(*one) for one in ((picks.x, picks.y), (x, y)))
        every, tested = cells
        view = RegionView(region, picks[~np.isin(every, tested)])
        mapped = bed_map(model, network, view, Executor(tmp_path, ranks=None))
        bed = layers(mapped, view, view.grid.window)["bed"]
        withheld = LocatedPicks.locate(region, picks[np.isin(every, tested)])
        error = withheld.sample(bed, region.grid.window, slice(None)) - withheld.bed
        x, y = region.grid.coordinates(withheld.rows, withheld.cols)
    _, cell, count = np.unique(learned.region.grid.cell_at(x, y), False, True, True)
    assert working.spacing == model.calibration.spacing
    assert model.calibration.with_prior == pytest.approx(
        rms(np.bincount(cell, error) / count), rel=0.01
    )


@pytest.fixture(scope="module")
def hard_case(tmp_path_factory):
    """A survey of one side, with a wild pick, and a prior whose error marks its radar."""
    truth, folder = small_glacier(0, 100, 140), tmp_path_factory.mktemp("hard")
    picks = truth.picks[truth.picks[:, 0] < 70 * 150]
    picks[200:203, 2] += 700
    rows, cols = np.round(truth.grid.locate(*truth.picks.T[:2])).astype(int)
    error = np.full(truth.grid.shape, 90.0)
    for shift in (-1, 0, 1):
        error[np.clip(rows + shift, 0, 99), np.clip(cols + shift, 0, 139)] = 10
    region = make_region(folder, with_fields(replace(truth, picks=picks), prior_error=error))
    model = bedres.train(region, folder / "model", settings=QUICK | {"train.shrink": False})
    return model, region, predicted(model, region, folder / "bed.nc")


def test_without_its_test_a_prior_that_only_interpolates_is_believed(tmp_path):
    truth = small_glacier()
    region = make_region(tmp_path, with_prior_from(truth, truth.picks))
    model = bedres.train(region, tmp_path / "model", settings=QUICK)
    tested = predicted(model, region, tmp_path / "a.nc")
    believed = predicted(model, region, tmp_path / "b.nc", without=["test of the prior"])
    assert abs(believed.correction).mean() < 0.5 * abs(tested.correction).mean()


@pytest.mark.parametrize("part", sorted(set(get_args(MappedPart)) - {"test of the prior"}))
def test_leaving_out_a_part_changes_the_map(hard_case, tmp_path, part):
    model, region, whole = hard_case
    without = predicted(model, region, tmp_path / "bed.nc", without=[part])
    assert max(abs(without[name] - whole[name]).max() for name in ("bed", "errbed")) > 0.1
