import numpy as np
import pytest

from bedres.fitting.regimes import emphasis, find_regimes
from bedres.grids.grid import Grid

GRID = Grid("", 100.0, 12_300.0, -45_600.0, 200, 600)
RANDOM = np.random.default_rng(0)


def survey(west, count, centre=0.0, spread=1.0):
    points = RANDOM.uniform([0, west], [200, west + 150], (count, 2))
    return points, RANDOM.normal(centre, spread, (count, 6))


def regimes_of(*surveys):
    points, table = (np.vstack(part) for part in zip(*surveys, strict=True))
    return find_regimes(GRID, points, table, np.ones(len(points)), cells_a_length=1.0)


@pytest.mark.parametrize("unlike", [{"centre": 3.0}, {"spread": 4.0}])
def test_the_smaller_of_two_unlike_surveys_is_a_regime(unlike):
    large, small = survey(0, 5000), survey(400, 700, **unlike)
    (share,) = regimes_of(large, small)
    assert share.at(GRID, large[0]).max() == 0
    assert share.at(GRID, small[0]).min() == pytest.approx(1)
    midway = share.at(GRID, np.array([[100.0, 275.0]]))
    assert midway == pytest.approx(0.5, abs=0.2)


def test_like_surveys_go_together_wherever_they_lie():
    first, unlike, last = survey(0, 700), survey(225, 3000, centre=3.0), survey(450, 700)
    (share,) = regimes_of(first, unlike, last)
    means = [share.at(GRID, one[0]).mean() for one in (first, unlike, last)]
    assert means == pytest.approx([1, 0, 1], abs=0.05)


@pytest.mark.parametrize(
    "other",
    [survey(400, 3000), survey(150, 3000, centre=3.0), survey(400, 400, centre=3.0)],
    ids=["alike", "connected", "small"],
)
def test_one_regime_otherwise(other):
    assert regimes_of(survey(0, 3000), other) == []


def test_a_regime_s_part_in_the_fitting_grows_as_the_root_of_its_soundings():
    soundings = np.array([9000.0, 1000.0])
    parts = soundings * emphasis(np.eye(2), soundings)
    assert parts[0] / parts[1] == pytest.approx(3)
