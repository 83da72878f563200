import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bedres.kernels.kriging import kriging_sensitivity, kriging_weights
from kernels import references
from kernels.strategies import generators, layouts, points, quick

structures = st.sampled_from([(2.0, 5.0), ((1.0, 30.0), (2.0, 60.0)), ((0.0, 3.0), (1.0, 9.0))])


@quick
@given(points(60), points(20), st.integers(1, 40), structures, generators, layouts)
def test_equals_the_reference(cloud, targets, k, structure, rng, layout):
    neighbours = rng.integers(-1, len(cloud), (len(targets), k))
    model = {
        "noise": rng.uniform(0.01, 3, neighbours.shape) ** 2,
        "frames": rng.normal(size=(len(targets), 2, 2)),
        "sill": structure[0],
        "length": structure[1],
    }
    found = kriging_weights(layout(cloud), layout(targets), layout(neighbours), **model)
    expected = references.kriging_weights(cloud, targets, neighbours, **model)
    for one, other in zip(found, expected, strict=True):
        assert_allclose(one, other, atol=1e-6, strict=True)


@pytest.mark.parametrize(("index", "noise", "message"), [(1, 0, "finite point"), (0, -1, "noise")])
def test_bad_neighbours_are_refused(index, noise, message):
    with pytest.raises(ValueError, match=message):
        kriging_weights(
            [[0, 0]], [[1, 1]], [[index]], noise=[[noise]], frames=[np.eye(2)], sill=1, length=1
        )


@quick
@given(points(30), points(10), st.integers(1, 20), generators)
def test_sensitivity_equals_the_reference(cloud, targets, k, rng):
    neighbours = rng.integers(-1, len(cloud), (len(targets), k))
    given = cloud, targets, neighbours, rng.normal(size=neighbours.shape)
    model = {
        "noise": rng.uniform(0.1, 3, neighbours.shape) ** 2,
        "frames": rng.normal(size=(len(targets), 2, 2)),
        "sill": rng.uniform(0.1, 3, 2),
        "length": rng.uniform(1, 60, 2),
    }
    expected = references.kriging_sensitivity(*given, **model)
    for one, other in zip(kriging_sensitivity(*given, **model), expected, strict=True):
        assert_allclose(one, other, atol=1e-5, strict=True)
