import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import cKDTree

from bedres.kernels.kdtree import KDTree
from kernels import references
from kernels.strategies import layouts, points, quick


@quick
@given(points(700), points(40, -20, 30), st.integers(1, 40) | st.integers(1, 300), layouts)
def test_equals_the_reference(cloud, targets, k, layout):
    tree = KDTree(layout(cloud))
    distance, index = tree.query(layout(targets), k)
    expected = references.nearest(cloud, targets, k)
    assert len(tree) == len(cloud)
    assert_array_equal(distance, expected[0], strict=True)
    assert_array_equal(index, expected[1], strict=True)


def test_equals_scipy_on_a_raster_over_flight_lines():
    ends = np.random.default_rng(0).uniform(0, 80, (2, 20, 2))
    cloud, targets = np.linspace(*ends, 2000).reshape(-1, 2), references.cell_centres((80, 80))
    distance, index = KDTree(cloud).query(targets, 32)
    expected = cKDTree(cloud).query(targets, 32)
    assert_allclose(distance, expected[0], rtol=1e-14)
    assert_array_equal(index, expected[1])


def test_among_many_coincident_points_the_first_are_found():
    cloud = np.tile([[0, 0], [0, 1], [5, 0]], (100_000, 1))
    _, index = KDTree(cloud).query(np.tile([[0, 2], [6, 0]], (5000, 1)), 3)
    assert_array_equal(index, np.tile([[1, 4, 7], [2, 5, 8]], (5000, 1)))


def test_the_tree_keeps_its_own_points():
    cloud = np.zeros((1, 2))
    tree = KDTree(cloud)
    cloud += 9
    assert tree.query([[3, 4]], 1)[0] == 5
