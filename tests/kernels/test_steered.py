import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bedres.kernels.steered import steered
from kernels import references
from kernels.strategies import generators, layouts, quick


def weights(rng, folds, features, width, rates):
    inputs = features, 4 * width, (1 + 3 * len(rates)) * width, width, width, width
    outputs = width + 1, *[width] * 4, 1
    sizes = zip(outputs, inputs, strict=True)
    return [rng.normal(0, i**-0.5, (folds, o, i + 1)) for o, i in sizes]


@settings(quick, max_examples=30)
@given(
    st.sampled_from([(2, 2), (6, 40), (4, 500), (530, 2), (0, 4)]),
    st.sampled_from([[1], [1, 2, 4], [3, 1], [16]]),
    st.tuples(st.integers(1, 2), st.integers(1, 4), st.integers(1, 6)),
    st.sampled_from([1, 0.1, 0.001]),
    generators,
    layouts,
)
def test_equals_the_reference_where_it_is_wanted(shape, rates, sizes, share, rng, layout):
    border, layers = 2 * max(rates) + rng.choice([4, 6]), weights(rng, *sizes, rates)
    channels = rng.uniform(-1, 1, (sizes[1] + 2, *np.add(shape, 2 * border)))
    wanted = rng.random(shape) < share
    found = steered(layers, rates, layout(channels), border, wanted)
    expected = np.array(
        [references.steered(one, rates, channels) for one in zip(*layers, strict=True)]
    )
    known = wanted | np.isfinite(found[0])
    assert_allclose(
        found[:, known], expected[:, border:-border, border:-border][:, known], atol=2e-5
    )


@pytest.mark.parametrize(
    ("rates", "side", "border", "message"),
    [
        ([1], 15, 6, "even"),
        ([1], 14, 4, "at least 6"),
        ([17], 14, 6, "rates"),
        ([1, 1], 14, 6, "fit"),
    ],
)
def test_what_does_not_fit_is_refused(rates, side, border, message):
    layers = weights(np.random.default_rng(0), 1, 1, 2, [1])
    with pytest.raises(ValueError, match=message):
        steered(layers, rates, np.ones((3, side, side)), border, np.ones((2, 2)))
