import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bedres.kernels.steered import SteeredTiles, steered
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


@settings(quick, max_examples=30)
@given(
    st.sampled_from([(2, 2), (6, 10), (16, 12)]),
    st.sampled_from([[1], [1, 2, 4], [3, 1]]),
    st.tuples(st.integers(1, 2), st.sampled_from([1, 16, 35]), st.sampled_from([1, 5, 16])),
    generators,
    layouts,
)
def test_tiles_and_their_gradient_equal_the_reference(shape, rates, sizes, rng, layout):
    """The gradient is held to central differences, in a random direction for each layer."""
    layers, tiles = weights(rng, *sizes, rates), rng.uniform(-1, 1, (2, sizes[1] + 2, *shape))

    def reference(layers):
        networks = list(zip(*layers, strict=True))
        return np.array(
            [[references.steered(one, rates, tile) for one in networks] for tile in tiles]
        )

    found = SteeredTiles(layers, rates, layout(tiles))
    assert_allclose(found.output, reference(layers), atol=2e-5)
    slopes = rng.normal(size=found.output.shape)
    for index, gradient in enumerate(found.gradients(layout(slopes))):
        step = 1e-6 * rng.normal(size=gradient.shape)
        after, before = (
            reference([*layers[:index], layers[index] + change, *layers[index + 1 :]])
            for change in (step, -step)
        )
        expected, size = np.sum(slopes * (after - before)) / 2, np.linalg.norm(gradient * step)
        assert abs(np.sum(gradient * step) - expected) <= 1e-4 * size + 1e-12


@pytest.mark.parametrize(
    ("width", "shape", "message"),
    [(17, (3, 4, 4), "1 to 16 channels"), (2, (3, 4, 5), "even"), (2, (4, 4, 4), "do not fit")],
)
def test_tiles_that_do_not_fit_are_refused(width, shape, message):
    with pytest.raises(ValueError, match=message):
        SteeredTiles(weights(np.random.default_rng(0), 1, 1, width, [1]), [1], np.ones((1, *shape)))
