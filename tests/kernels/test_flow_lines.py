import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bedres.kernels.filters import flow_line_sums
from kernels import references
from kernels.strategies import generators, layouts, quick, shapes, with_holes


@quick
@given(shapes(20, 40), st.integers(1, 6), st.integers(1, 4), generators, layouts)
def test_equals_the_reference(shape, count, length, rng, layout):
    steps = with_holes(rng, rng.normal(size=(2, 1, 1)) + rng.normal(0, 0.3, (2, *shape)))
    steps, fields = steps.astype("f4"), with_holes(rng, rng.standard_normal((count, *shape), "f4"))
    weights = rng.random((length, 3), "f4")
    expected = references.flow_line_sums(steps, fields, weights).astype("f4")
    found = flow_line_sums(layout(steps), layout(fields), weights, (0, 0), np.ones(shape))
    assert_allclose(found, expected, atol=2e-4, strict=True)
    top, left = (rng.integers(size + 1) for size in shape)
    starts = rng.random((shape[0] - top, shape[1] - left)) < rng.random() ** 3
    some = flow_line_sums(steps, fields, weights, (top, left), starts)
    np.testing.assert_array_equal(some, found[..., top:, left:] * starts)


def test_a_cut_with_a_halo_has_the_bits_of_the_whole():
    rng = np.random.default_rng(0)
    steps, fields, weights = rng.uniform(-2, 2, (2, 60, 60)), rng.random((2, 60, 60)), np.eye(5)
    cut = np.s_[:, 7:50, 11:55]
    part, whole = (
        flow_line_sums(steps[cut], fields[cut], weights, (0, 0), np.ones((43, 44))),
        flow_line_sums(steps, fields, weights, (0, 0), np.ones((60, 60))),
    )
    np.testing.assert_array_equal(part[..., 11:-11, 11:-11], whole[..., 18:39, 22:44])
