import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bedres.kernels.kdtree import KDTree
from bedres.kernels.kriging import KrigingSystem, Level, krige_levels
from kernels import references
from kernels.strategies import generators, layouts, quick


def fields_at(count, rng):
    def field(series, sills, lengths, mean_variance):
        values, noise = rng.standard_normal((series, count), "f4"), rng.random(count, "f4") ** 8
        return KrigingSystem(
            values, noise, sills, lengths, rng.uniform(0.5, 2), 0.02, 1.5, mean_variance
        )

    return [field(1, [0.3, 1.0], [4.0, 60.0], 0.0), field(2, [1.0], [50.0], 100.0)]


def survey(count, rng):
    cloud, level = rng.uniform(-30, 30, (count, 2)), rng.integers(3, size=count)
    groups = [np.flatnonzero(level == number) for number in range(3)]
    return cloud, groups, [Level(KDTree(cloud[group]), group) for group in groups]


@quick
@given(
    st.sampled_from([400, 60, 5, 1, 0]),
    st.integers(0, 35),
    st.lists(st.integers(1, 11), min_size=3, max_size=3),
    generators,
    layouts,
)
def test_equals_the_reference(count, wanted, counts, rng, layout):
    (cloud, groups, levels), fields = survey(count, rng), fields_at(count, rng)
    targets, flow = rng.uniform(-50, 50, (wanted, 2)), rng.uniform(-0.7, 0.7, (wanted, 3))
    flow[:, 2] = np.exp(flow[:, 2])
    found = krige_levels(layout(cloud), levels, counts, fields, layout(targets), layout(flow))
    expected = references.krige_levels(cloud, groups, counts, fields, targets, flow)
    assert_allclose(found, expected, atol=2e-4, rtol=1e-4)


def test_no_target_depends_on_the_others_even_among_ties():
    rng = np.random.default_rng(0)
    cloud = rng.integers(0, 40, (900, 2)).astype(float)
    given = cloud, [Level(KDTree(cloud), np.arange(900))], [9], fields_at(900, rng)
    targets, flow = np.argwhere(np.ones((140, 140))) / 2, rng.uniform(-0.7, 0.7, (140**2, 2))
    some = rng.permutation(len(targets))[:300]
    whole = krige_levels(*given, targets, flow)
    assert np.isfinite(whole).all()
    assert_array_equal(krige_levels(*given, targets[some], flow[some]), whole[:, some])


@pytest.mark.parametrize(
    ("index", "values", "flow", "message"),
    [(1, 1, 0, "index"), (0, 2, 0, "each of the 1 points"), (0, 1, np.nan, "flow")],
)
def test_a_survey_that_does_not_hang_together_is_refused(index, values, flow, message):
    level, fields = (
        Level(KDTree([[0, 0]]), np.array([index])),
        fields_at(values, np.random.default_rng(0)),
    )
    with pytest.raises(ValueError, match=message):
        krige_levels([[0, 0]], [level], [1], fields, [[1, 1]], [[flow, 0]])
