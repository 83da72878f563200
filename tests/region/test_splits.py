import numpy as np
import pytest

from bedres import cli
from bedres.grids.grid import Grid
from bedres.region import splits
from bedres.region.region import Picks
from bedres.region.splits import named_split

GRID = Grid("", 100.0, 0.0, 0.0, 120, 200)
# A survey of the north-east, with one stray line elsewhere.
ROWS, COLS = np.random.default_rng(0).uniform([0, 130], [50, 199], (1000, 2)).T
ROWS[:40], COLS[:40] = 100, np.arange(40)
PICKS = Picks(*GRID.coordinates(ROWS, COLS), np.ones(1000))


@pytest.mark.parametrize("kind", ["vertical", "horizontal"])
def test_a_median_cut_halves_the_picks_where_the_middle_is_lopsided(kind):
    warning = named_split(kind, GRID, 0).lopsidedness(ROWS, COLS)
    assert "trains on 40 (4%) and tests on 960 (96%)" in warning
    assert f"--split {kind}-median" in warning
    median = named_split(f"{kind}-median", GRID, 0, PICKS)
    assert median.name == f"{kind}-median"
    assert abs(median.trains(ROWS, COLS).sum() - 500) < 15
    assert median.trains(ROWS, COLS)[:40].all()
    assert median.lopsidedness(ROWS, COLS) is None


def test_a_median_cut_keeps_its_buffer_and_lies_midway_between_two_lines():
    picks = Picks(*GRID.coordinates(np.zeros(4), np.array([20, 20, 59, 59])), np.ones(4))
    split = named_split("vertical-median", GRID, 8, picks)
    assert np.flatnonzero(split.train_core(GRID.window)[0])[-1] == 31
    assert np.flatnonzero(split.test_core(GRID.window)[0])[0] == 48


def test_blocks_withhold_a_third_of_the_grid_and_train_on_all_the_rest():
    split = named_split("blocks", GRID, 8)
    assert split.test_core(GRID.window).mean() == pytest.approx(1 / 3)
    assert (split.train_core(GRID.window) != split.test_core(GRID.window)).all()


def test_the_command_offers_every_split():
    (option,) = [one for one in cli.commands.commands["train"].params if one.name == "split"]
    assert tuple(option.type.choices) == splits.TRAINING_SPLITS
