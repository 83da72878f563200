import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy.ndimage import distance_transform_edt

from bedres.geometry import distance_to, erode
from bedres.kernels.filters import raised_distance
from kernels import references
from kernels.strategies import generators, layouts, masks, quick


@quick
@given(masks(), layouts)
def test_distance_equals_the_reference(mask, layout):
    expected = references.distance_to(mask).astype(np.float32)
    assert_array_equal(distance_to(layout(mask)), expected, strict=True)


@quick
@given(masks(), st.integers(0, 40) | st.integers(0, 30).map(np.sqrt) | st.floats(0, 2000), layouts)
def test_erosion_equals_the_reference(holes, cells, layout):
    assert_array_equal(erode(layout(~holes), cells), references.erode(~holes, cells), strict=True)


@quick
@given(generators, st.integers(0, 25), st.integers(0, 25), st.floats(0, 1), layouts)
def test_raised_distance_equals_the_reference(rng, rows, cols, share, layout):
    heights = (rng.integers(3, size=(rows, cols)) * rng.exponential(4, (rows, cols))).astype("f4")
    heights[rng.random(heights.shape) > share**3] = np.inf
    expected = references.raised_distance(heights)
    np.testing.assert_allclose(raised_distance(layout(heights)), expected, rtol=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_distance_equals_scipy_between_flight_lines(seed):
    rng = np.random.default_rng(seed)
    mask = np.zeros((500, 1300), bool)
    for start, end in rng.uniform(0, mask.shape, (1 + seed, 2, 2)):
        mask[*np.linspace(start, end, 1500).astype(int).T] = True
    assert_array_equal(distance_to(mask), distance_transform_edt(~mask).astype(np.float32))


def test_squared_distances_may_pass_32_bits():
    mask = np.arange(100_000)[None] == 0
    assert_array_equal(distance_to(mask)[0], np.arange(100_000))
    assert_array_equal(distance_to(mask.T)[:, 0], np.arange(100_000))
    assert erode(~mask, 70_000).sum() == erode(~mask.T, 70_000).sum() == 29_999


def test_any_non_zero_cell_is_true():
    assert distance_to([[np.nan, 0, 0, 0.5, 0, 256]]).tolist() == [[0, 1, 1, 0, 1, 0]]


def test_the_edge_does_not_erode():
    assert erode(np.ones((3, 4), bool), np.inf).all()
