import numpy as np
import pytest

from bedres.geostats.kriging import (
    AnisotropicCovariance,
    PickTree,
    levels,
    ordinary_system,
    ordinary_weights,
)
from bedres.geostats.smooth_field import SmoothField
from bedres.grids.grid import Grid, Window

GRID = Grid("", 100.0, 1200.0, -700.0, 400, 400)
LINES = np.array([(row, col) for row in (100.0, 130.0) for col in np.arange(0, 400.0)])


def test_neighbours_come_from_both_sides_of_a_gap():
    near = PickTree(LINES, GRID).query(np.array([[108.0, 200.0]]), 32)
    assert set(LINES[near.picks[0], 0]) == {100, 130}
    assert near.distance == pytest.approx(8)


def test_levels_keep_to_the_map_when_the_grid_is_cropped():
    cropped = GRID.subgrid(Window(4, 7, 300, 300))
    np.testing.assert_array_equal(levels(LINES - [4, 7], cropped), levels(LINES, GRID))


def test_plain_kriging_is_exact_for_a_constant_and_has_no_steps():
    targets = np.column_stack([np.linspace(102, 128, 4000), np.linspace(150, 250, 4000)])
    weights = ordinary_weights(LINES, targets, PickTree(LINES, GRID).query(targets, 32))
    assert weights.apply(np.full(len(LINES), 700.0)) == pytest.approx(700, rel=1e-3)
    rough = np.random.default_rng(0).standard_normal(len(LINES))
    assert np.abs(np.diff(weights.apply(rough))).max() < 0.03


@pytest.mark.parametrize(("flow", "lag"), [([0, 1], 12 / 2), ([1, 0], 12 * 2)])
def test_a_pick_reaches_further_along_the_flow_than_across_it(flow, lag):
    covariance = AnisotropicCovariance(0.25, (1.0, 0.0), (10.0, 1.0), stretch=2.0)
    point, target = np.array([[5.0, 5.0]]), np.array([[5.0, 17.0]])
    near = PickTree(point, GRID).query(target, 6)
    weights = covariance.weights(point, np.array([0.75]), target, np.array([flow], float), near)
    assert weights.apply(np.ones(1)) == pytest.approx(np.exp(-lag / 10) / 2)


def test_a_regional_field_follows_its_picks_and_is_usual_far_from_them():
    values = np.where(LINES[:, 1] < 200, 3.0, 1.0)
    field = SmoothField.pooled(
        GRID, LINES, values, np.ones(len(LINES)), side=20, usual=2, pseudo_count=1
    )
    places = np.array([[115.0, 60], [115, 340], [380, 60]])
    assert field.at(GRID, places) == pytest.approx([3, 1, 2], abs=0.05)
    rows, cols = places.astype(int).T
    assert field.over(GRID, GRID.window)[rows, cols] == pytest.approx(
        field.at(GRID, places), abs=1e-4
    )


def test_a_map_is_kriged_as_the_weights_would_krige_it():
    rng = np.random.default_rng(0)
    points = LINES + rng.uniform(-0.4, 0.4, LINES.shape)
    tree, covariance = (
        PickTree(points, GRID),
        AnisotropicCovariance(1e-3, (0.1, 2.0), (6.0, 80.0), 1.5),
    )
    values, noise = np.cumsum(rng.normal(0, 0.1, len(points))), np.zeros(len(points))
    targets, flow = rng.uniform(90, 400, (3000, 2)), rng.uniform(-0.7, 0.7, (3000, 2))
    near = tree.query(targets, 32)
    own, plain = (
        covariance.weights(points, noise, targets, flow, near),
        ordinary_weights(points, targets, near),
    )
    found = tree.krige(
        [covariance.field(values, noise), ordinary_system([values])], targets, flow, 32
    )
    expected = near.distance, own.apply(values), own.variance - 1e-3, plain.apply(values)
    np.testing.assert_allclose(found[:4], expected, atol=2e-4)


def test_the_most_central_pick_of_a_square_rises_and_the_first_of_equals():
    grid = Grid("", 100.0, 0.0, 0.0, 400, 400)
    points = np.array([[0, 0], [1, 1.3], [1.2, 1], [3.5, 4], [4.5, 4], [30, 1]])
    assert levels(points, grid).tolist() == [0, 0, 1, 2, 0, 2]
    assert not len(levels(points[:0], grid))
