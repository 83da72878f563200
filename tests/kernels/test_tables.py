import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bedres.kernels.tables import (
    excess,
    likeness_sums,
    linear_sums,
    local_terms,
    perceptrons,
    standardise,
)
from kernels import references
from kernels.strategies import generators, layouts, quick, shapes, with_holes

cells = st.sampled_from([0, 1, 17, 64, 600, 4200])


@quick
@given(shapes(40, 70), st.integers(1, 3), st.booleans(), generators, layouts)
def test_standardising_equals_the_reference_inside_its_window(shape, count, squash, rng, layout):
    values = with_holes(rng, np.sinh(rng.normal(0, 5, shape)).astype(np.float32))
    values[:1, :1] = np.inf
    whole = np.full(np.add(shape, 2), 7, np.float32)
    pairs = [0.5, -1.0, 2.0][:count], [3.0, 2.0, 5.0][:count]
    shares = rng.uniform(0, 0.5, (count - 1, *shape))
    standardise(layout(values), *pairs, map(layout, shares), whole[1:-1, 1:-1], squash=squash)
    expected = np.pad(references.standardise(values, *pairs, shares, squash), 1, constant_values=7)
    assert_allclose(whole, expected, rtol=1e-6, atol=1e-6)


@quick
@given(st.integers(1, 9), cells, generators, layouts)
def test_excess_equals_the_reference(channels, count, rng, layout):
    table = rng.standard_normal((channels, count + 3), np.float32)[:, 3:]
    low, high = np.sort(rng.normal(size=(2, channels)), axis=0)
    expected = references.excess(table, low, high)
    assert_allclose(excess(layout(table), low, high), expected, rtol=1e-5, atol=1e-6)


@quick
@given(st.integers(1, 3), st.integers(1, 9), st.integers(0, 14), cells, generators, layouts)
def test_perceptrons_equal_the_reference(members, channels, units, count, rng, layout):
    table = rng.normal(0, rng.choice([1, 30]), (channels, count + 3)).astype(np.float32)[:, 3:]
    sizes = (channels, units), (units,), (units, 2), (channels, 2)
    weights = [rng.normal(0, 0.5, (members, *size)) for size in sizes]
    expected = references.perceptrons(table, *weights).astype(np.float32)
    found = perceptrons(layout(table), *weights)
    assert_allclose(found, expected, atol=1e-5 * np.abs(table).max(initial=1), strict=True)


@quick
@given(st.integers(1, 9), st.lists(cells, max_size=5), generators, layouts)
def test_local_terms_equal_the_reference(channels, runs, rng, layout):
    table, weights = rng.normal(size=(channels, sum(runs))), rng.random((4, sum(runs)))
    coefficients, nodes = rng.normal(size=(7, channels)), rng.integers(7, size=(len(runs), 4))
    given = table, coefficients, np.array(runs, int), nodes, weights
    assert_allclose(local_terms(*map(layout, given)), references.local_terms(*given), atol=2e-5)


@pytest.mark.parametrize(("runs", "node"), [([2], 0), ([3], 2), ([3], -1)])
def test_runs_that_miss_the_table_or_the_nodes_are_refused(runs, node):
    with pytest.raises(ValueError, match="the runs must cover"):
        local_terms(np.ones((1, 3)), np.ones((2, 1)), runs, [[node] * 4], np.ones((4, 3)))


def test_weights_for_other_channels_are_refused():
    with pytest.raises(ValueError, match="do not fit"):
        perceptrons(
            np.ones((3, 5)),
            np.ones((1, 2, 4)),
            np.ones((1, 4)),
            np.ones((1, 4, 2)),
            np.ones((1, 2, 2)),
        )


@quick
@given(st.integers(1, 9), cells, st.integers(0, 11), generators, layouts)
def test_likeness_sums_equal_the_reference(channels, count, centres, rng, layout):
    table, relevance = rng.normal(size=(channels, count)), rng.random(channels)
    given = table, relevance, rng.normal(0, 0.5, (centres, channels)), rng.normal(size=centres)
    assert_allclose(likeness_sums(*map(layout, given)), references.likeness_sums(*given), atol=1e-5)


def test_a_linear_sum_is_a_product():
    table, weights = np.arange(6.0).reshape(2, 3), np.array([[1.0, 2.0], [0.0, -1.0]])
    np.testing.assert_array_equal(linear_sums(table, weights), weights @ table)
