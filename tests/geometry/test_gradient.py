import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from bedres.geometry import edge_gradient
from geometry import references
from geometry.strategies import generators, layouts, quick


@quick
@given(st.integers(0, 140), st.integers(0, 40), st.floats(0, 1), generators, layouts)
def test_equals_the_reference(rows, cols, holes, rng, layout):
    field = rng.normal(size=(rows, cols)).astype(np.float32)
    field[rng.random(field.shape) < holes] = np.nan
    found, expected = edge_gradient(layout(field)), references.edge_gradient(field)
    assert_array_equal(found, expected)
