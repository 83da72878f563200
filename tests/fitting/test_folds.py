"""The size of errbed must not hang on one draw of the folds."""

from dataclasses import replace

import numpy as np

from bedres.fitting.folds import redrawn, wide_folds
from glaciers import QUICK, densely_flown, make_region, mapped, small_glacier, valley_glacier

POINTS = np.argwhere(np.indices((80, 90))[1] % 9 == 0).astype(float)


def test_folds_move_with_the_picks():
    here, there = (wide_folds(POINTS + by, np.ones(9), 5, 1.0, 42) for by in (0, [37, 1013]))
    assert here[1] == there[1] and (here[0] == there[0]).all()


def test_each_further_draw_hides_a_pick_from_itself_and_from_those_beside_it():
    held = np.random.default_rng(0).permutation(len(POINTS))[:300]
    draws = redrawn(small_glacier().grid, POINTS, held, 20, 12, seed=0)
    assert len({draw.distance.tobytes() for draw in draws}) == 5
    for draw in draws:
        apart = np.linalg.norm(POINTS[draw.picks] - POINTS[held, None], axis=2)
        np.testing.assert_allclose(apart.min(axis=1), draw.distance)
        assert draw.distance.min() >= 1 and draw.distance.mean() > 2


def test_a_glacier_with_one_deep_basin_has_the_same_errbed_anywhere(tmp_path):
    truth = valley_glacier()
    row, col = np.indices(truth.grid.shape)
    basin = 1 + 1.2 * np.exp(-((row - 35) ** 2 + (col - 110) ** 2) / 7**2)
    surface, errors = truth.fields["surface"], []
    truth = densely_flown(replace(truth, bed=surface - basin * (surface - truth.bed)), apart=5)
    truth = replace(truth, picks=truth.picks[truth.picks[:, 2] > 15])
    for east in (0, 1050, 3000):
        grid = replace(truth.grid, west=truth.grid.west + east)
        moved = replace(truth, grid=grid, picks=truth.picks + np.array([east, 0, 0]))
        bed = mapped(make_region(tmp_path / str(east), moved), QUICK)
        errors.append(np.median(bed.errbed.values[truth.fields["mask"] > 0]))
    assert max(errors) < 1.3 * min(errors)
