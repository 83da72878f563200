import json
import re
from dataclasses import replace
from itertools import count

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

import bedres
from bedres import BedresError
from bedres.cnn.fold_networks import FoldNetworks
from bedres.fitting.cnn.objective import GapObjective
from bedres.fitting.cnn.task import CnnTask
from bedres.fitting.cnn.tiles import GapTiles
from bedres.fitting.in_gaps import fit_trend_models, gap_pools, lattice_around
from bedres.learning import history, loop
from bedres.learning.checkpoint import TrainingState
from bedres.learning.step import Stepper
from bedres.methods import presets
from bedres.paper.networks import build_network
from bedres.paper.objective import Objective
from bedres.paper.terms import TERMS
from bedres.paper.tiles import Tiles
from bedres.paper.training_data import training_data
from bedres.region.file import RegionFile
from bedres.region.splits import named_split
from bedres.runtime import devices
from bedres.runtime.ranks import Ranks
from glaciers import (
    QUICK,
    QUICK_PAPER,
    TINY_PAPER,
    make_region,
    predicted,
    small_glacier,
    weights,
    working_data,
)

BUDGETS = {"default": QUICK, "paper": QUICK_PAPER}


@pytest.mark.parametrize(("preset", "split"), [("default", "horizontal"), ("paper", "vertical")])
def test_test_picks_change_neither_the_model_nor_the_bed(tmp_path, preset, split):
    truth = small_glacier(0, 90, 90)
    budget = (QUICK if preset == "default" else TINY_PAPER) | {"train.split_buffer": 4}
    rows, cols = truth.grid.locate(truth.picks[:, 0], truth.picks[:, 1])
    withheld = ~named_split(split, truth.grid, 4).trains(rows, cols)
    altered = truth.picks.copy()
    altered[withheld, 2] *= 1.3
    altered = altered[~withheld | (np.arange(len(altered)) % 3 > 0)]
    results = []
    for name, picks in (("true", truth.picks), ("altered", altered)):
        region = make_region(tmp_path / name, replace(truth, picks=picks))
        model = region.with_name("model")
        bedres.train(region, model, preset=preset, split=split, settings=budget)
        bed = predicted(model, region, region.with_name("bed.nc"), condition=True)
        results.append((weights(model), bed))
    assert results[0][0] == results[1][0]
    assert results[0][1].equals(results[1][1])


def test_the_seed_fixes_the_model(tmp_path, small_region, small_model):
    same = bedres.train(small_region, tmp_path / "same", settings=QUICK)
    other = bedres.train(small_region, tmp_path / "other", settings=QUICK, seed=1)
    assert weights(same) == weights(small_model) != weights(other)


def interrupt_at(monkeypatch, step):
    monkeypatch.setattr(loop, "_SAVE_SECONDS", 0)
    monkeypatch.setattr(loop, "_SAVE_SHARE", 1e12)
    update, seen = Stepper.update, []

    def stopping(self, number, progress):
        seen.append(number)
        if number == step and seen.count(step) == 1:
            raise KeyboardInterrupt
        update(self, number, progress)

    monkeypatch.setattr(Stepper, "update", stopping)
    return seen


@pytest.mark.parametrize("preset", presets.PRESETS)
def test_a_resumed_run_equals_an_uninterrupted_one(tmp_path, small_region, monkeypatch, preset):
    budget = QUICK if preset == "default" else TINY_PAPER | {"train.epochs": 3}
    options = {"preset": preset, "settings": budget}
    straight = bedres.train(small_region, tmp_path / "straight", **options)
    seen, model = interrupt_at(monkeypatch, 4), tmp_path / "model"
    with pytest.raises(KeyboardInterrupt):
        bedres.train(small_region, model, **options)
    assert not model.exists()
    with pytest.raises(BedresError, match=r"train\.seed changed"):
        bedres.train(small_region, model, resume=True, seed=7, **options)
    with pytest.raises(BedresError, match="the region changed"):
        bedres.train(make_region(tmp_path / "r", small_glacier(1)), model, resume=True, **options)
    for _ in range(2):
        bedres.train(small_region, model, resume=True, **options)
    assert seen[:7] == [0, 1, 2, 3, 4, 4, 5]
    assert seen.count(0) == 1
    for file in straight.iterdir():
        assert (model / file.name).read_bytes() == file.read_bytes()


def test_a_diverging_run_stops_and_keeps_a_finite_checkpoint(tmp_path, small_region):
    with pytest.raises(BedresError, match=r"not finite.*checkpoint"):
        bedres.train(small_region, tmp_path / "m", settings=QUICK | {"train.learning_rate": 1e6})
    saved = load_file(tmp_path / "m.partial" / "saved" / "checkpoint.safetensors")
    assert all(tensor.isfinite().all() for tensor in saved.values())
    assert not (tmp_path / "m").exists()


def test_finish_makes_a_model_of_the_saved_work(tmp_path, small_region, monkeypatch, caplog):
    model, budget = tmp_path / "model", TINY_PAPER | {"train.epochs": 50}
    options = {"preset": "paper", "settings": budget}
    with pytest.raises(BedresError, match="nothing to finish"):
        bedres.train(small_region, model, finish=True, **options)
    seen = interrupt_at(monkeypatch, 7)
    with pytest.raises(KeyboardInterrupt):
        bedres.train(small_region, model, **options)
    so_far = (tmp_path / "model.partial" / "history.csv").read_text()
    assert so_far.startswith("epoch,learning_rate,loss,radar,mass")
    assert so_far.count("\n") == 1 + 7 // 3
    caplog.set_level("INFO", "bedres")
    bedres.train(small_region, model, finish=True, **options)
    assert seen == list(range(8))
    assert "Finishing at step 7 of 150." in caplog.text
    assert (model / "history.csv").read_text() == so_far
    assert [path.name for path in tmp_path.iterdir()] == ["model"]
    assert predicted(model, small_region, tmp_path / "bed.nc").bed.notnull().all()


def test_a_run_that_took_no_step_cannot_be_finished(tmp_path, small_region, monkeypatch):
    interrupt_at(monkeypatch, 0)
    with pytest.raises(KeyboardInterrupt):
        bedres.train(small_region, tmp_path / "m", preset="paper", settings=TINY_PAPER)
    with pytest.raises(BedresError, match="holds no step of training"):
        bedres.train(small_region, tmp_path / "m", preset="paper", settings=TINY_PAPER, finish=True)


def test_a_run_tells_its_length_its_pace_and_its_losses(
    tmp_path, small_region, monkeypatch, caplog
):
    clock = count(step=4.0)
    monkeypatch.setattr(history, "monotonic", lambda: next(clock))
    caplog.set_level("DEBUG", "bedres")
    budget = TINY_PAPER | {"train.epochs": 4}
    bedres.train(small_region, tmp_path / "m", preset="paper", settings=budget, device="cpu")
    assert re.search(r"Training on the CPU .* for 12 steps: 4 epochs of 3 steps", caplog.text)
    notes = [note for note in caplog.messages if note.startswith("Step")]
    assert notes == ["Step 3 of 12, about 36 s left.", "Step 8 of 12, about 16 s left."]
    notes = [note for note in caplog.messages if note.startswith("Losses")]
    assert all(f" {term} " in notes[0] for term in TERMS)
    assert "Misfit to the training radar" in notes[0]


@pytest.mark.parametrize(
    ("preset", "changes", "message"),
    [
        ("default", {"features.stack": "bandpass"}, "can no longer be trained"),
        ("paper", {"model.architecture": "compact"}, "belongs to the default method"),
        ("paper", {f"loss.{term}": 0 for term in TERMS}, "every loss term is off"),
    ],
)
def test_what_cannot_be_trained_is_refused(tmp_path, small_region, preset, changes, message):
    with pytest.raises(BedresError, match=message):
        bedres.train(small_region, tmp_path / "m", preset=preset, settings=changes)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("preset", presets.PRESETS)
def test_surface_prior_and_picks_are_enough(tmp_path, caplog, preset):
    region = make_region(tmp_path, small_glacier(without=("vx", "vy", "smb", "dhdt")))
    caplog.set_level("DEBUG", "bedres")
    budget = QUICK if preset == "default" else TINY_PAPER
    model = bedres.train(region, tmp_path / "m", preset=preset, settings=budget)
    assert json.loads((model / "model.json").read_text())["terms_off"] == ["mass", "flow_tv"]
    assert "mass, flow_tv" in caplog.text
    assert predicted(model, region, tmp_path / "bed.nc").bed.notnull().all()


def test_too_few_picks_are_refused_by_the_paper_preset(tmp_path):
    truth = small_glacier()
    region = make_region(tmp_path, replace(truth, picks=truth.picks[:6]))
    with pytest.raises(BedresError, match=r"region\.nc: only \d cells"):
        bedres.train(region, tmp_path / "m", preset="paper")
    assert not list(tmp_path.glob("m.*"))


def test_a_handful_of_picks_trains_with_a_warning(tmp_path, caplog):
    truth = small_glacier()
    region = make_region(tmp_path, replace(truth, picks=truth.picks[::40][:12]))
    model = bedres.train(region, tmp_path / "m", settings=QUICK)
    assert "So few cells" in caplog.text
    assert predicted(model, region, tmp_path / "bed.nc").errbed.notnull().all()


def one_backward(path, preset, device):
    chosen, ranks = presets.load(preset, overrides=BUDGETS[preset]), Ranks(torch.device(device))
    with RegionFile(path) as region:
        split, spacing = named_split("none", region.grid, 0), region.grid.spacing
        torch.manual_seed(0)
        if preset == "default":
            picks = working_data(region, chosen, split)
            lattice, pools = lattice_around(picks), gap_pools(picks)
            surface = fit_trend_models(picks, lattice, pools)["surface"]
            tiles = GapTiles(CnnTask(picks, surface, lattice, pools), ranks)
            network = FoldNetworks.reading(picks.features, chosen.model, picks.fold_models)
            objective = GapObjective(chosen.loss, TERMS, spacing)
        else:
            data = training_data(region, chosen, split)
            tiles = Tiles(data, ranks)
            network = build_network(len(data.features.names), chosen.model)
            objective = Objective(chosen.loss, TERMS, data.mu, data.sigma, spacing)
        state = TrainingState(network.to(device), chosen.train, 1e-8)
        stepper = Stepper(state, objective, chosen.train, ranks)
        with tiles:
            return network, stepper.backward(tiles.draw(0), 0.95)


@pytest.mark.parametrize("preset", presets.PRESETS)
def test_a_step_stays_on_its_device(small_region, preset):
    """Meta tensors refuse to mix with CPU tensors or to be read, as a GPU's do or should."""
    network, report = one_backward(small_region, preset, "meta")
    assert set(TERMS) <= set(report)
    assert all(value.is_meta for value in report.values())
    assert all(weight.grad.is_meta for weight in network.parameters())


def test_mixed_precision_keeps_losses_in_float32(small_region, monkeypatch):
    reports = []
    for dtype in (None, torch.bfloat16):
        monkeypatch.setattr(devices, "reduced_type", lambda _, dtype=dtype: dtype)
        reports.append(one_backward(small_region, "paper", "cpu")[1]["loss"])
    assert reports[1].dtype == torch.float32
    assert reports[1] != reports[0]
    assert reports[1].item() == pytest.approx(reports[0].item(), rel=0.05)


def test_epochs_that_are_set_are_run_even_if_they_are_the_default(small_region, tmp_path):
    usual = {key: value for key, value in QUICK.items() if key != "train.epochs"}
    epochs = []
    for name, settings in (("unset", usual), ("set", usual | {"train.epochs": 24})):
        model = bedres.train(small_region, tmp_path / name, settings=settings)
        epochs.append(len((model / "history.csv").read_text().splitlines()) - 1)
    assert epochs == [1, 24]
