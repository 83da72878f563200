import csv
import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

import bedres
from bedres import BedresError, settings
from bedres.learning import loop
from bedres.learning.checkpoint import TrainingState
from bedres.learning.fold_networks import FoldNetworks
from bedres.learning.mlp import PickSampler
from bedres.learning.objective import TERMS, Objective
from bedres.learning.sampler import TileSampler
from bedres.learning.step import Stepper
from bedres.methods.gaps.cnn_task import CnnTask
from bedres.methods.gaps.fit import fit_trend_models, gap_pools
from bedres.methods.gaps.local_regression import Lattice
from bedres.methods.gaps.train import working_data
from bedres.methods.residual.training_data import build_training_set
from bedres.region.reader import Region
from bedres.region.splits import named_split
from bedres.runtime import devices
from bedres.runtime.ranks import Ranks
from glaciers import (
    QUICK,
    QUICK_BANDPASS,
    QUICK_PAPER,
    make_region,
    predicted,
    scored,
    small_glacier,
    weights,
)

BUDGETS = {"default": QUICK, "paper": QUICK_PAPER}
TINY_PAPER = QUICK_PAPER | {"model.architecture": "compact"}


@pytest.mark.parametrize(("preset", "split"), [("default", "horizontal"), ("paper", "vertical")])
def test_test_picks_change_neither_the_model_nor_the_bed(tmp_path, preset, split):
    truth = small_glacier(0, 90, 90)
    budget = BUDGETS[preset] | {"train.split_buffer": 4}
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
    monkeypatch.setattr(loop, "_CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(loop, "_CHECKPOINT_SHARE", 1e12)
    update, seen = Stepper.update, []

    def stopping(self, number, progress):
        seen.append(number)
        if number == step and seen.count(step) == 1:
            raise KeyboardInterrupt
        update(self, number, progress)

    monkeypatch.setattr(Stepper, "update", stopping)
    return seen


@pytest.mark.parametrize("preset", settings.PRESETS)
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
        bedres.train(small_region, tmp_path / "m", settings=QUICK | {"train.learning_rate": 1e30})
    saved = load_file(tmp_path / "m.partial" / "saved" / "checkpoint.safetensors")
    assert all(tensor.isfinite().all() for tensor in saved.values())
    assert not (tmp_path / "m").exists()


def test_early_stopping_keeps_the_best_epoch(tmp_path, small_region, monkeypatch):
    scores, states = iter([9.0, 5.0, 6.0, 7.0]), []

    def scripted(network, training_set):
        states.append(
            {f"deep.{name}": value.clone() for name, value in network.cnn.state_dict().items()}
        )
        return next(scores), 10.0

    monkeypatch.setattr("bedres.methods.residual.train.validation_rmse", scripted)
    budget = TINY_PAPER | {"train.epochs": 50, "train.patience": 2}
    model = bedres.train(small_region, tmp_path / "m", preset="paper", settings=budget)
    with (model / "history.csv").open() as file:
        history = list(csv.DictReader(file))
    assert [row["validation_rmse"] for row in history] == ["9.0", "5.0", "6.0", "7.0"]
    assert all(float(history[-1][term]) > 0 for term in TERMS if term != "nonnegative")
    torch.testing.assert_close(load_file(model / "weights.safetensors"), states[1], rtol=0, atol=0)


def test_weights_from_the_very_start_of_a_run_are_warned_of(
    tmp_path, small_region, monkeypatch, caplog
):
    scores = iter(range(1, 99))
    scripted = "bedres.methods.residual.train.validation_rmse"
    monkeypatch.setattr(scripted, lambda *_, **__: (float(next(scores)), 10.0))
    changes = QUICK_BANDPASS | {"train.epochs": 10, "train.patience": 99, "train.validate_every": 1}
    bedres.train(small_region, tmp_path / "m", settings=changes)
    assert "The weights of epoch 1 of 10 are kept" in caplog.text


@pytest.mark.parametrize("preset", settings.PRESETS)
def test_surface_prior_and_picks_are_enough(tmp_path, caplog, preset):
    region = make_region(tmp_path, small_glacier(without=("vx", "vy", "smb", "dhdt")))
    caplog.set_level("INFO", "bedres")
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
    budget = QUICK_BANDPASS if preset == "correction" else BUDGETS[preset]
    chosen = settings.load("paper" if preset == "paper" else "default", overrides=budget)
    ranks = Ranks(torch.device(device))
    with Region(path) as region:
        split = named_split("none", region.grid, 0)
        if preset == "default":
            picks = working_data(region, chosen, split)
            lattice, pools = Lattice.around(picks), gap_pools(picks)
            surface = fit_trend_models(picks, lattice, pools)["surface"]
            found = replace(picks.training_set, task=CnnTask(picks, surface, lattice, pools))
        else:
            found = build_training_set(region, chosen, split)
        torch.manual_seed(0)
        network = FoldNetworks.reading(
            found.features, chosen.model, found.fold_models, found.mlp_width
        ).to(device)
        stepper = Stepper(
            TrainingState(network, chosen.train), Objective.of(found), chosen.train, ranks
        )
        picks = PickSampler(found, ranks.device).draw(0) if network.mlp else None
        with TileSampler(found, ranks) as tiles:
            return network, stepper.backward(tiles.draw(0), picks, 0.95)


@pytest.mark.parametrize("preset", [*settings.PRESETS, "correction"])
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


def test_the_paper_s_network_is_as_published():
    network = FoldNetworks(20, settings.load("paper").model, 1, 0).cnn[0]
    kinds = {type(layer) for layer in network.modules()}
    assert {torch.nn.GroupNorm, torch.nn.LeakyReLU} <= kinds
    assert not {torch.nn.BatchNorm2d, torch.nn.ReLU} & kinds
    tile = torch.zeros(1, 20, 64, 64)
    assert network.encoder(tile)[-1].shape == (1, 2048, 4, 4)
    assert network(tile).shape == (1, 1, 64, 64)


def test_the_paper_preset_can_learn(tmp_path):
    """The prior is too shallow in the trough, which the speed gives away."""
    truth = small_glacier(0, 96, 96)
    region = make_region(tmp_path, truth)
    budget = QUICK_PAPER | {
        "train.epochs": 12,
        "train.border": 0,
        "train.learning_rate": 1e-3,
        "train.validate_every": 12,
        "train.mixed_precision": False,
    }
    model = bedres.train(region, tmp_path / "m", preset="paper", settings=budget)
    bed = predicted(model, region, tmp_path / "bed.nc")
    assert scored(bed, truth)[0] < 0.9 * np.std(
        (truth.fields["prior"] - truth.bed)[truth.fields["mask"] > 0]
    )
