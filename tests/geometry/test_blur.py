import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bedres.geometry import blur
from geometry import references
from geometry.strategies import generators, layouts, quick, shapes, with_holes

stacks = st.sampled_from([(), (2,), (2, 1), (0,)])


@quick
@given(stacks, shapes(140, 140), st.floats(0.3, 16), st.integers(0, 50), generators, layouts)
def test_equals_the_reference(stack, shape, sigma, radius, rng, layout):
    fields = with_holes(rng, rng.standard_normal((*stack, *shape), np.float32))
    expected = references.blur(fields, sigma, radius).astype(np.float32)
    assert_allclose(blur(layout(fields), sigma, radius), expected, atol=2e-6, strict=True)


@quick
@given(st.integers(1, 16), generators)
def test_a_cut_with_a_halo_has_the_bits_of_the_whole(sigma, rng):
    field, radius = with_holes(rng, rng.normal(size=(200, 200))), 3 * sigma
    start, stop = np.sort(rng.choice(201, (2, 2), replace=False), axis=0)
    corner = np.maximum(start - radius, 0)
    cut = blur(field[*map(slice, corner, stop + radius)], sigma, radius)
    whole = blur(field, sigma, radius)
    inside = cut[*map(slice, start - corner, stop - corner)]
    assert inside.tobytes() == whole[*map(slice, start, stop)].tobytes()
