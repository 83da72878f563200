from dataclasses import replace

import numpy as np
import pytest
import torch

import bedres
from bedres.cnn.inference import KernelCnn
from bedres.fitting import training_data, validated
from bedres.fitting.cnn.distillation import LEAST_ICE, distilled_cnn
from bedres.fitting.cnn.task import CnnTask
from bedres.fitting.cnn.training import train_cnn
from bedres.fitting.cross_validation import CrossValidation, second_weight
from bedres.fitting.distillation import distilled
from bedres.fitting.fold_models import Learner
from bedres.fitting.folds import wide_folds
from bedres.fitting.in_gaps import fit_trend_models, gap_pools, lattice_around
from bedres.geostats.smooth_field import SmoothField
from bedres.grids.grid import Window, sample
from bedres.kernels.filters import smooth
from bedres.kernels.kdtree import KDTree
from bedres.learning.checkpoint import weights_of
from bedres.learning.saved_work import SavedWork
from bedres.methods import model_folder, presets
from bedres.region.file import RegionFile
from bedres.region.splits import named_split
from bedres.runtime.ranks import Ranks
from bedres.stages.trend.features import RAW, unfitted_features
from bedres.stages.trend.transform import SqrtTransform
from bedres.stages.trend.trend_model import PRIOR, SURFACE, TrendModel
from glaciers import (
    QUICK,
    make_region,
    predicted,
    rms,
    small_glacier,
    valley_glacier,
    with_fields,
    working_data,
)

CPU = Ranks(torch.device("cpu"))


def table_of(region, **changes):
    chosen = presets.load(overrides=QUICK | changes)
    return working_data(region, chosen, named_split("none", region.grid, 0))


def trained(picks, checkpoint):
    lattice, pools = lattice_around(picks), gap_pools(picks)
    trend_models = fit_trend_models(picks, lattice, pools)
    folds = CrossValidation(picks, trend_models, lattice)
    task = CnnTask(picks, trend_models["surface"], lattice, pools)
    saved = SavedWork(checkpoint, checkpoint.with_name("history.csv"))
    network, _ = train_cnn(task, folds.monitor, CPU, saved)
    return folds, network


def test_a_fold_model_never_sees_its_own_fold(small_region, tmp_path):
    with RegionFile(small_region) as region:
        honest = table_of(region, **{"train.warmup_steps": 10})
        raised = honest.every_cell.thickness + 200 * (honest.every_fold == 0)
        changed = replace(honest, every_cell=replace(honest.every_cell, thickness=raised))
        runs = [trained(picks, tmp_path / name) for name, picks in (("a", honest), ("b", changed))]

    def same(fold_model):
        weights = [
            [
                torch.from_numpy(value)[fold_model]
                for trend_model in folds.trend_models.values()
                for value in trend_model.weights().values()
            ]
            + [weight[fold_model] for weight in network.cnn.parameters()]
            for folds, network in runs
        ]
        return all(map(torch.equal, *weights))

    assert [same(fold_model) for fold_model in range(3)] == [True, False, False]


def test_the_cnn_can_learn_in_gaps(tmp_path):
    """The ice is thick under humps in the surface, and the trend models are left at their start."""
    truth = small_glacier(0, 120, 160, without=("vx", "vy", "smb", "dhdt", "prior"))
    bumps = smooth(np.random.default_rng(0).standard_normal(truth.grid.shape), 7)
    bumps /= bumps.std()
    thickness = 600 + 80 * bumps
    at = truth.grid.locate(truth.picks[:, 0], truth.picks[:, 1])
    truth = replace(truth, picks=np.column_stack([truth.picks[:, :2], sample(thickness, *at)]))
    surface = 1500 - 4 * np.arange(160) + 8 * bumps
    with RegionFile(
        make_region(tmp_path, with_fields(truth, surface=surface, mask=np.ones_like(bumps)))
    ) as region:
        picks = table_of(
            region,
            **{
                "model.fine_channels": 0,
                "train.warmup_steps": 0,
                "train.epochs": 16,
                "train.folds": 2,
                "train.validate_every": 99,
            },
        )
        folds, network = trained(picks, tmp_path / "checkpoint")
        cnn = folds.cnn_at_picks(network)
        missed = folds.missed("surface", cnn)
        assert folds.calibrate(cnn).trend_models["surface"].cnn > 0.5
    assert rms(missed.start - missed.cnn) < 0.8 * rms(missed.start)


@pytest.mark.parametrize(
    ("squares", "least", "most"), [(1, 0.5, 0.5), (4, 0.3, 0.55), (900, 0, 0.1)]
)
def test_a_useless_cnn_loses_its_half_as_the_evidence_grows(squares, least, most):
    random, square = np.random.default_rng(0), np.arange(3 * squares) // 3
    change, error = random.standard_normal((2, len(square)))
    assert least <= second_weight(change, error, square) <= most


@pytest.mark.parametrize("distance", [3, 30])
def test_folds_leave_gaps_as_wide_as_those_in_the_ice(distance):
    line = np.column_stack([np.full(600, 20.0), np.arange(600.0)])
    fold, _ = wide_folds(line, np.full(100, distance), 5, 1.0, seed=0)
    reach = [KDTree(line[fold != k]).query(line[fold == k], 1)[0].max() for k in range(5)]
    assert max(distance, 8) < np.median(reach) < max(3 * distance, 30)


def test_picks_are_drawn_from_all_of_a_large_region(tmp_path, monkeypatch):
    monkeypatch.setattr(training_data, "MOST_CELLS", 300)
    monkeypatch.setattr(training_data, "BLOCK", 64)
    with RegionFile(make_region(tmp_path, small_glacier(0, 130, 200))) as region:
        picks = table_of(region)
        whole = picks.features.read(picks.region, region.grid.window)
    assert 300 < len(picks.points) < 0.5 * len(picks.every_cell)
    assert KDTree(picks.points).query(picks.every_cell.points, 1)[0].max() < 12
    expected = picks.cells.sample(whole[-3:], region.grid.window, np.arange(len(picks.points)))
    np.testing.assert_allclose(picks.table[:, -3:].T, expected, atol=1e-3)


def raw_channels(folder, truth):
    with RegionFile(make_region(folder, truth, unearthly=True)) as region:
        features = unfitted_features(region, region.grid.spacing)
        return dict(features.raw(region, region.grid.window))


def test_ice_thins_towards_land_but_not_a_calving_front_a_divide_or_the_edge(tmp_path):
    truth = valley_glacier()
    row, col = np.indices(truth.grid.shape)
    ice = (row > 10) & (row < 60) & (col < 140)
    # A rock wall in the north, more ice of the same slope in the south, and the sea in the east.
    surface = np.where(col < 140, 400 - col + 30 * np.maximum(10.5 - row, 0), 0)
    truth = with_fields(truth, surface=surface, mask=ice)
    margin = raw_channels(tmp_path, truth)["raw.margin"] / truth.grid.spacing
    assert margin[11, 70] < 1
    assert min(margin[59, 70], margin[45, 0], margin[45, 139]) > 30


def test_a_window_of_features_equals_that_part_of_the_whole(tmp_path):
    with RegionFile(make_region(tmp_path, small_glacier(0, 60, 330))) as region:
        features, window = table_of(region).features, Window(10, 150, 40, 170)
        whole = features.read(region, region.grid.window)
        np.testing.assert_array_equal(features.read(region, window), whole[:, *window.slices])


@pytest.mark.parametrize("steepest", [0.1, 0.6])
def test_a_trend_model_maps_as_it_learned(steepest):
    """Mapping runs the perceptron in Rust, and skips the yield stress where it can."""
    torch.manual_seed(0)
    trend_model = TrendModel.zeros(PRIOR, 7, 9, 3, SqrtTransform(SmoothField(300.0), 0.25), 0)
    learner = Learner(trend_model)
    for weight in (*learner.mlp, learner.physical):
        weight.data.normal_(0, 0.3)
    table = torch.cat([torch.randn(17000, 7), torch.rand(17000, len(RAW))], dim=1)
    margin = 7 + RAW.index("raw.margin")
    table[:, margin : margin + 4] *= torch.tensor([900, -3, steepest, 500])
    table[0, margin + 2] = 0.6
    mean = 200 + 200 * torch.rand(17000)
    learned = torch.stack(learner(table, mean)).detach().numpy()
    np.testing.assert_allclose(
        trend_model.evaluate(table[1:].numpy(), mean[1:].numpy()),
        learned[..., 1:],
        atol=1e-4,
        rtol=1e-5,
    )


@pytest.mark.parametrize("width", [0, 32])
def test_the_distilled_model_gives_the_fold_models_mean_on_all_the_ice(small_region, width):
    with RegionFile(small_region) as region:
        picks = table_of(region, **{"model.fine_channels": width})
        view, features = picks.region, picks.features
        ice = view.read("mask") > 0
        table = features.read(view, view.grid.window)[:, ice].T
        mean = picks.transform.mean_at(view.grid, np.argwhere(ice).astype(float), table)
        trend_models = fit_trend_models(picks, lattice_around(picks), gap_pools(picks))
        for folds in trend_models.values():
            each = folds.evaluate(table, mean)[:2].sum(axis=0)
            (one,) = distilled(folds, picks).evaluate(table, mean)[:2].sum(axis=0)
            assert rms(one - each.mean(axis=0)) < 0.15 * rms(each - each.mean(axis=0))


def test_distilling_keeps_a_bend_that_no_linear_term_can_give(small_region):
    with RegionFile(small_region) as region:
        picks = table_of(region)
    torch.manual_seed(0)
    folds, (table, points) = TrendModel.zeros(SURFACE, 4, 8, 5, picks.transform, 0), picks.around
    folds.hidden[:] = torch.randn(folds.hidden.shape).numpy() * 0.9
    folds.bias[:] = torch.randn(folds.bias.shape).numpy() * 0.3
    folds.output[..., 0] = torch.empty(folds.output.shape)[..., 0].normal_().numpy()
    mean = picks.transform.mean_at(picks.grid, points, table)

    def outputs(model):
        _, learned, _, gain = model.evaluate(table, mean).mean(axis=1)
        return learned / gain

    wanted, terms = outputs(folds), np.column_stack([table[:, :4], np.ones(len(table))])
    bend = wanted - terms @ np.linalg.lstsq(terms, wanted)[0]
    assert rms(outputs(distilled(folds, picks)) - wanted) < 0.5 * rms(bend)


def test_the_distilled_cnn_gives_the_fold_models_mean_on_all_the_ice(small_region, tmp_path):
    with RegionFile(small_region) as region:
        picks = table_of(region, **{"train.epochs": 24, "train.validate_every": 99})
        weights = weights_of(trained(picks, tmp_path / "checkpoint")[1])
        view, ice = picks.region, picks.region.read("mask") > 0
        each, (one,) = (
            KernelCnn.of(chosen, picks.features, picks.settings.model)
            .run(picks.features, view, view.grid.window, ice, picks.settings)
            .values[:, ice]
            for chosen in (weights, distilled_cnn(weights, picks))
        )
    assert rms(one - each.mean(axis=0)) < 0.3 * rms(each - each.mean(axis=0))


@pytest.mark.parametrize(("least_ice", "networks"), [(LEAST_ICE, 3), (0, 1)])
def test_only_a_large_region_stores_one_cnn(
    small_region, tmp_path, monkeypatch, least_ice, networks
):
    monkeypatch.setattr(validated, "LEAST_ICE", least_ice)
    folder = bedres.train(
        small_region, tmp_path / "model", settings=QUICK | {"train.shrink": False}
    )
    assert (
        model_folder.read_network(folder, model_folder.read(folder), CPU).cnn.fold_models
        == networks
    )
    assert predicted(folder, small_region, tmp_path / "bed.nc").errbed.notnull().all()
