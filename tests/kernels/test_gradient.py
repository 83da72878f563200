import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from bedres.kernels.filters import bend_along, edge_gradient, slope_along
from kernels import references
from kernels.strategies import generators, layouts, quick, shapes, with_holes


@quick
@given(st.integers(0, 140), st.integers(0, 40), st.floats(0, 1), generators, layouts)
def test_equals_the_reference(rows, cols, holes, rng, layout):
    field = rng.normal(size=(rows, cols)).astype(np.float32)
    field[rng.random(field.shape) < holes] = np.nan
    found, expected = edge_gradient(layout(field)), references.edge_gradient(field)
    assert_array_equal(found, expected)


@quick
@given(shapes(140, 40), generators, layouts)
def test_derivatives_along_a_direction_equal_the_reference(shape, rng, layout):
    slope, direction = with_holes(rng, rng.standard_normal((2, 2, *shape), np.float32))
    assert_array_equal(
        slope_along(layout(slope[0]), direction), references.slope_along(slope[0], direction)
    )
    assert_array_equal(
        bend_along(slope, layout(direction)), references.bend_along(slope, direction)
    )


def test_the_bend_of_a_bowl_is_exact():
    row, col = np.indices((9, 9))
    direction = np.full((9, 9), 0.6), np.full((9, 9), 0.8)
    bend = bend_along(edge_gradient(col**2 + 3 * row**2 - row * col), direction)
    np.testing.assert_allclose(bend[2:-2, 2:-2], 2 * 0.36 + 6 * 0.64 + 2 * 0.48, rtol=1e-6)
