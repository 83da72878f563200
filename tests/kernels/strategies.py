"""Inputs for the kernels' property tests."""

import numpy as np
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

quick = settings(max_examples=100, derandomize=True, database=None, deadline=None)

generators = st.integers(0, 2**32).map(np.random.default_rng)


def _strided(array):
    return np.repeat(array, 2, axis=-1)[..., ::2]


def _reversed(array):
    return np.flip(np.flip(array).copy())


def _byte_swapped(array):
    return array.astype(array.dtype.newbyteorder())


def _unaligned_and_read_only(array):
    return np.frombuffer(b"\0" + array.tobytes(), array.dtype, offset=1).reshape(array.shape)


# Each stores the same values in another way.
layouts = st.sampled_from(
    [np.asarray, np.asfortranarray, _strided, _reversed, _byte_swapped, _unaligned_and_read_only]
)


def shapes(rows, cols):
    """Shapes up to (rows, cols), among them empty and one-cell-wide ones."""
    sides = (st.sampled_from([*range(most, -1, -1), *[1] * (most // 8)]) for most in (rows, cols))
    return st.tuples(*sides)


@st.composite
def masks(draw):
    """Small masks of any density, and long ones with a few True cells far apart."""
    rng = draw(generators)
    if draw(st.booleans()):
        return rng.random(draw(shapes(40, 16))) < draw(st.sampled_from([0.02, 0.2, 0.9, 0, 1]))
    shape = draw(st.sampled_from([(1, 900), (3, 1500), (500, 2), (230, 130), (40, 700)]))
    mask = np.zeros(shape, bool)
    mask.flat[rng.integers(mask.size, size=draw(st.integers(0, 8)))] = True
    return mask


@st.composite
def points(draw, most, low=-4, high=12):
    """Points anywhere, or on a lattice, where they tie and coincide."""
    shape = draw(st.sampled_from([most, most // 2, most // 5, 3, 2, 1, 0])), 2
    if shape[0] <= 3:
        return draw(arrays(float, shape, elements=st.floats(low, high)))
    scattered = draw(generators).uniform(low, high, shape)
    step = draw(st.sampled_from([None, 0.25, 0.5, 1, 8]))
    return np.round(scattered / step) * step if step else scattered


def with_holes(rng, array):
    return np.where(rng.random(array.shape) < 0.1, np.nan, array).astype(array.dtype)
