import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bedres.kernels.filters import blur, smooth
from kernels import references
from kernels.strategies import generators, layouts, quick, shapes, with_holes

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


def with_a_hole(rng, shape):
    """Wide enough, and whole enough, for some strips to have no hole near."""
    field = rng.standard_normal(shape, np.float32)
    top, left = (rng.integers(size + 1) for size in shape)
    field[top : top + rng.integers(40), left : left + rng.integers(40)] = np.nan
    return field


@quick
@given(shapes(200, 330), st.floats(1, 16), generators, layouts)
def test_the_mean_equals_the_reference(shape, sigma, rng, layout):
    field = with_a_hole(rng, shape)
    expected = references.smooth(field, sigma, int(np.ceil(3 * sigma))).astype(np.float32)
    assert_allclose(smooth(layout(field), sigma), expected, atol=1e-5, strict=True)


@quick
@given(st.integers(1, 30), generators)
def test_the_mean_has_the_bits_of_two_blurs(sigma, rng):
    field = with_a_hole(rng, (260, 400))
    with np.errstate(invalid="ignore"):
        expected = blur(field, sigma, 3 * sigma) / blur(np.isfinite(field), sigma, 3 * sigma)
    np.testing.assert_array_equal(smooth(field, sigma), expected)


@quick
@given(st.integers(1, 30), generators)
def test_the_mean_within_a_window_has_the_bits_of_the_whole(sigma, rng):
    field = with_a_hole(rng, (200, 400))
    (top, bottom), (left, right) = (np.sort(rng.integers(side + 1, size=2)) for side in field.shape)
    found = smooth(field, sigma, within=(top, left, bottom, right))
    np.testing.assert_array_equal(found, smooth(field, sigma)[top:bottom, left:right])
