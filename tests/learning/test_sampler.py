import threading
from contextlib import nullcontext

import numpy as np
import pytest
import torch

from bedres import BedresError
from bedres.grids.grid import Window
from bedres.learning import sampler
from bedres.learning.step import learning_rate
from bedres.methods import presets
from bedres.paper.tiles import Tiles
from bedres.paper.training_data import training_data
from bedres.region.file import RegionFile
from bedres.region.splits import Split, named_split, validation_folds
from bedres.runtime.ranks import Ranks
from glaciers import make_region, small_glacier

CPU = Ranks(torch.device("cpu"))
SMALL_TILES = {"train.tile": 32, "train.border": 0, "train.stride": 16, "train.batch": 2}


def test_cores_erode_from_the_cut_alone():
    whole = Window(0, 0, 10, 20)
    vertical, horizontal = Split("vertical", 10, 20, 3), Split("horizontal", 10, 20, 1)
    assert (vertical.train_core(whole) == (np.arange(20) < 7)).all()
    assert (vertical.test_core(whole) == (np.arange(20) >= 13)).all()
    assert ((np.arange(10) >= 6) == horizontal.train_core(whole).T).all()
    assert ((np.arange(10) < 4) == horizontal.test_core(whole).T).all()


def test_a_buffer_that_does_not_fit_says_what_would():
    with pytest.raises(BedresError, match=r"split_buffer=36 or less.*320 cells"):
        Split("vertical", 300, 200, 96).check_fit("region.nc", 64)
    Split("vertical", 300, 200, 36).check_fit("region.nc", 64)


@pytest.mark.parametrize("side", [4, 30, 500])
def test_validation_folds_are_whole_blocks_and_none_is_empty(side):
    rows, cols = np.mgrid[:side, :side].reshape(2, -1)
    fold, block = validation_folds(rows, cols, 5, 0)
    assert set(fold) == set(range(5))
    assert len(set(zip(block.tolist(), fold.tolist(), strict=True))) == block.max() + 1


def test_the_paper_s_restarts_fall_at_epochs_500_1500_and_3500():
    train = presets.load("paper").train
    rates = np.array([learning_rate(train, (epoch + 0.01) / 6000) for epoch in range(6000)])
    assert (np.flatnonzero(np.diff(rates) > 0) + 1).tolist() == [500, 1500, 3500]
    assert rates[250] == pytest.approx(5e-5, rel=1e-3)


def test_tiles_with_radar_are_six_times_as_likely_and_losses_stay_in_the_core(small_region):
    chosen = presets.load("paper", overrides=SMALL_TILES | {"train.border": 8, "train.batch": 1000})
    with RegionFile(small_region) as region:
        found = training_data(region, chosen, named_split("vertical", region.grid, 5))
        with Tiles(found, CPU) as tiles:
            (positions,), batch = tiles.positions, tiles.draw(0)
        thickness = region.read("surface") - region.read("prior")
    with_radar = np.mean(positions.weight == 6)
    assert 0 < with_radar < 1
    drawn = (batch.bed.confidence[..., 8:-8, 8:-8] == 1).flatten(1).any(1).float().mean()
    assert drawn == pytest.approx(6 * with_radar / (1 + 5 * with_radar), abs=0.03)
    assert np.isin(batch.bed.prior_thickness[batch.counted > 0], thickness[:, :40]).all()
    assert not np.isin(batch.bed.prior_thickness[batch.ice.grounded > 0], thickness[:, :40]).all()


def test_a_region_too_large_to_hold_is_visited_in_rounds(tmp_path, monkeypatch):
    for name, value in (("PATCH", 32), ("ROUND_PATCHES", 2), ("ROUND_STEPS", 1)):
        monkeypatch.setattr(sampler, name, value)
    with RegionFile(make_region(tmp_path, small_glacier())) as region:
        found = training_data(
            region,
            presets.load("paper", overrides=SMALL_TILES),
            named_split("none", region.grid, 0),
        )
        with Tiles(found, CPU) as tiles:
            visited = set()
            for step in range(12):
                batch = tiles.draw(step)
                visited |= set(tiles._patches)
                assert len(tiles._patches) <= 4
        with Tiles(found, CPU) as fresh:
            assert torch.equal(fresh.draw(11).inputs, batch.inputs)
    assert len(visited) > 4


def test_batches_cut_ahead_are_those_of_their_step(small_region, monkeypatch):
    for name, value in (("PATCH", 32), ("ROUND_PATCHES", 2), ("ROUND_STEPS", 2)):
        monkeypatch.setattr(sampler, name, value)
    steps, threads = [0, 1, 2, 3, 4, 11, 12, 1], set()

    def drawn(found):
        with Tiles(found, CPU) as tiles:
            batches = [tiles.draw(step) for step in steps]
            assert len(tiles._cuts) == sampler.steps_ahead(CPU.device)
        return batches

    def pinned(values, _):
        threads.add(threading.current_thread())
        return values

    with RegionFile(small_region) as region:
        chosen = presets.load("paper", overrides=SMALL_TILES)
        found = training_data(region, chosen, named_split("none", region.grid, 0))
        on_gpu = sampler.steps_ahead(torch.device("cuda"))
        monkeypatch.setattr(sampler, "steps_ahead", lambda _: 0)
        expected = drawn(found)
        monkeypatch.setattr(sampler, "steps_ahead", lambda _: on_gpu)
        monkeypatch.setattr(sampler, "_pinned", pinned)
        torch.testing.assert_close(drawn(found), expected, rtol=0, atol=0)
    assert threads
    assert threading.current_thread() not in threads


def test_a_cpu_cuts_batches_ahead_only_with_one_to_spare(monkeypatch):
    for spare in (0, 1):
        monkeypatch.setattr(sampler, "granted", lambda spare=spare: torch.get_num_threads() + spare)
        assert bool(sampler.steps_ahead(CPU.device)) == bool(spare)


def test_memory_is_pinned_for_the_rank_s_own_gpu(monkeypatch):
    gpu, entered = torch.device("cuda", 3), []
    monkeypatch.setattr(torch.cuda, "device", lambda device: nullcontext(entered.append(device)))
    monkeypatch.setattr(torch.Tensor, "pin_memory", lambda _: "pinned")
    assert (sampler._pinned(torch.zeros(1), gpu), entered) == ("pinned", [gpu])
