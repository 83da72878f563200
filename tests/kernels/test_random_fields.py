import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bedres.kernels.noise import random_fields
from kernels import references
from kernels.strategies import generators, layouts, quick


def case(rng, points, keys, levels):
    radius = rng.uniform(0.2, 300, levels)
    return (
        rng.uniform(-1e4, 1e4, (points, 2)),
        np.eye(2) + rng.uniform(-0.25, 0.25, (points, 2, 2)),
        np.column_stack([radius, radius / rng.uniform(2, 4, levels), rng.uniform(0, 3, levels)]),
        rng.integers(2**32, size=keys, dtype=np.uint32),
    )


@quick
@given(st.integers(0, 5), st.integers(0, 70), st.integers(0, 3), generators, layouts)
def test_equals_the_reference(points, keys, levels, rng, layout):
    places, *rest = case(rng, points, keys, levels)
    expected = references.random_fields(places, *rest)
    assert_allclose(random_fields(layout(places), *rest), expected, atol=1e-4)


@quick
@given(st.integers(1, 600), st.integers(1, 70), generators)
def test_a_value_depends_on_its_own_point_and_key_alone(points, keys, rng):
    places, frames, levels, members = case(rng, points, keys, 2)
    some, few = rng.permutation(points)[:9], rng.permutation(keys)[:5]
    part = random_fields(places[some], frames[some], levels, members[few])
    assert_array_equal(part, random_fields(places, frames, levels, members)[np.ix_(some, few)])


@pytest.mark.parametrize(
    ("point", "frame", "level", "message"),
    [
        ([np.nan, 0], np.eye(2), [2, 1, 1], "points"),
        ([0, 0], np.zeros((2, 2)), [2, 1, 1], "frames"),
        ([0, 0], np.eye(2), [1e9, 1, 1], "radius"),
    ],
)
def test_bad_arguments_are_refused(point, frame, level, message):
    with pytest.raises(ValueError, match=message):
        random_fields([point], [frame], [level], [1])
