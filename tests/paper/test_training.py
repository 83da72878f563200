import csv
from dataclasses import replace

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

import bedres
from bedres.learning.standardising import Standardiser
from bedres.methods import presets
from bedres.paper.objective import Objective
from bedres.paper.terms import TERMS
from bedres.paper.tiles import Tiles, read_bed
from bedres.paper.training import RadarFit
from bedres.paper.training_data import training_data
from bedres.region.file import RegionFile
from bedres.region.splits import named_split
from bedres.runtime.ranks import Ranks
from glaciers import TINY_PAPER, make_region, predicted, rms, scored, small_glacier

CPU = Ranks(torch.device("cpu"))


@pytest.fixture(scope="module")
def data(small_region):
    chosen = presets.load("paper", overrides=TINY_PAPER)
    with RegionFile(small_region) as region:
        yield training_data(region, chosen, named_split("none", region.grid, 0))


def test_every_training_pick_is_in_the_loss(data):
    picked = read_bed(data, data.region.grid.window)[3].ravel()
    assert len(data.picks) == len(data.region.picks())
    assert picked[data.picks.cell].all()


def test_the_radar_loss_is_in_sigmas_and_the_prior_loss_in_metres(data):
    with Tiles(data, CPU) as tiles:
        batch = tiles.draw(0)
    flat = torch.zeros_like(batch.counted)
    batch = batch._replace(bed=batch.bed._replace(target=flat, flatness=flat + 1))
    far = batch._replace(bed=batch.bed._replace(picked=flat, confidence=flat))
    for sigma in (20.0, 80.0):
        objective = Objective(data.settings.loss, TERMS, 0.0, sigma, 150.0)
        radar = dict(objective.terms(flat + 0.5, batch, 1.0))["radar"]
        prior = dict(objective.terms(flat + 0.5, far, 1.0))["prior"]
        assert radar.value == pytest.approx(0.5 * 0.5**2)
        assert prior.value == pytest.approx(10 * (0.5 * sigma - 5))


@pytest.mark.parametrize("stride", [16, 32])
def test_the_fit_is_measured_at_all_the_radar_without_reading_it_again(data, monkeypatch, stride):
    data = replace(data, settings=data.settings.override({"train.stride": stride}))
    with Tiles(data, CPU) as tiles:
        radar_fit = RadarFit(data, tiles, CPU)
    _, _, target, picked, _ = read_bed(data, data.region.grid.window)
    target = target[(picked > 0) & (data.region.read("mask") > 0)]
    monkeypatch.delattr(Standardiser, "read")
    found = radar_fit(lambda inputs: torch.ones_like(inputs[:, :1]))
    expected = {"fit_rmse": rms(target - data.mu - data.sigma), "prior_rmse": rms(target)}
    assert found == pytest.approx(expected, rel=1e-3)


def scripted(monkeypatch, scores):
    """Make the fit go as given. Return a list that gets the averaged weights at each."""
    scores, states = iter(scores), []

    def fit(_, network):
        states.append({name: value.clone() for name, value in network.state_dict().items()})
        return {"fit_rmse": float(next(scores))}

    monkeypatch.setattr(RadarFit, "__call__", fit)
    return states


@pytest.mark.parametrize(
    ("patience", "fits", "kept"), [(2, [9, 5, 6, 7], 1), (0, [9, 5, 6, 7, 8], 4)]
)
def test_the_weights_that_fit_best_are_kept_or_without_patience_the_last(
    tmp_path, small_region, monkeypatch, patience, fits, kept
):
    states = scripted(monkeypatch, fits)
    budget = TINY_PAPER | {"train.epochs": 5, "train.patience": patience}
    model = bedres.train(small_region, tmp_path / "m", preset="paper", settings=budget)
    with (model / "history.csv").open() as file:
        history = list(csv.DictReader(file))
    assert [float(row["fit_rmse"]) for row in history] == fits
    assert all(float(history[-1][term]) > 0 for term in TERMS if term != "nonnegative")
    stored = load_file(model / "weights.safetensors")
    torch.testing.assert_close(stored, states[kept], rtol=0, atol=0)


def test_weights_from_the_very_start_of_a_run_are_warned_of(
    tmp_path, small_region, monkeypatch, caplog
):
    scripted(monkeypatch, range(1, 99))
    budget = TINY_PAPER | {"train.epochs": 10}
    bedres.train(small_region, tmp_path / "m", preset="paper", settings=budget)
    assert "The weights of step 3 of 30 are kept" in caplog.text


def test_the_paper_preset_can_learn(tmp_path):
    """The prior is too shallow in the trough, which the speed gives away."""
    truth = small_glacier(0, 96, 96)
    region = make_region(tmp_path, truth)
    budget = TINY_PAPER | {
        "train.epochs": 12,
        "train.border": 0,
        "train.learning_rate": 1e-3,
        "train.validate_every": 12,
    }
    model = bedres.train(region, tmp_path / "m", preset="paper", settings=budget)
    bed = predicted(model, region, tmp_path / "bed.nc")
    assert scored(bed, truth)[0] < 0.9 * np.std(
        (truth.fields["prior"] - truth.bed)[truth.fields["mask"] > 0]
    )
