import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bedres.geometry import splat
from bedres.kernels.kdtree import KDTree
from kernels import references
from kernels.strategies import generators, layouts, points, quick, shapes, with_holes


def by_tree(centres, targets, k):
    return KDTree(centres).query(targets, k)


@pytest.mark.parametrize("nearest", [references.nearest, by_tree])
@quick
@given(
    points(80, low=-6, high=18),
    shapes(40, 14),
    st.just(9) | st.integers(1, 40),
    st.floats(1.5, 20),
    generators,
    layouts,
)
def test_equals_the_reference(nearest, picks, shape, k, radius, rng, layout):
    columns = with_holes(rng, np.array([*picks.T, rng.normal(size=len(picks))]))
    mean, weight = splat(*map(layout, columns), shape, k, radius)
    expected = references.splat(*columns, shape, k, radius, nearest)
    assert_allclose(mean, expected[0], atol=1e-11, strict=True)
    assert_allclose(weight, expected[1], rtol=1e-11, strict=True)


@quick
@given(points(3000, low=-3, high=63), st.integers(5, 35), st.integers(5, 35), generators)
def test_a_block_with_a_halo_has_the_bits_of_the_whole(picks, top, left, rng):
    values = rng.normal(size=len(picks))
    whole = np.array(splat(*picks.T, values, (60, 60)))
    block = np.array(splat(*(picks - (top - 5, left - 5)).T, values, (30, 30)))
    assert_array_equal(block[:, 5:-5, 5:-5], whole[:, top : top + 20, left : left + 20])


@pytest.mark.parametrize("k", [4, 9, 20])
def test_lines_across_the_kernel_s_tiles_equal_the_reference(k):
    """Tiles are 64 x 256 cells. The lines run along and across their edges, and off the grid."""
    rng, shape = np.random.default_rng(k), (131, 515)
    ends = rng.uniform(-4, np.add(shape, 4), (40, 2, 2))
    ends[:10, :, 0] = np.arange(61, 66, 0.5)[:, None]
    ends[10:20, :, 1] = np.arange(253, 258, 0.5)[:, None]
    picks = np.concatenate([np.linspace(start, end, 500) for start, end in ends])
    columns = np.array([*picks.T, rng.normal(size=len(picks))])
    columns[rng.random(columns.shape) < 0.01] = np.nan
    mean, weight = splat(*columns, shape, k)
    expected = references.splat(*columns, shape, k, 2.5, by_tree)
    assert_allclose(mean, expected[0], atol=1e-11)
    assert_allclose(weight, expected[1], rtol=1e-11)


def test_ties_go_to_the_lowest_index():
    _, weight = splat([2.5], [2.5], [1], (6, 6), k=3)
    assert np.argwhere(weight).tolist() == [[2, 2], [2, 3], [3, 2]]


def test_infinite_and_remote_picks_leave_nothing():
    mean, weight = splat([np.inf, 1e300, -70, 1], [1, 1, 1, 1], [1, 1, 1, np.inf], (4, 4))
    assert np.isnan(mean).all()
    assert not weight.any()


def test_a_tiny_radius_keeps_only_exact_hits():
    mean, weight = splat([2, 0.5], [2, 0], [7, 8], (6, 6), radius=1e-200)
    assert (mean[2, 2], weight.sum(), np.isfinite(mean).sum()) == (7, 1, 1)
