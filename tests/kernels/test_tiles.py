import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bedres.kernels.tiles import Stitcher, schedule_tiles
from kernels import references
from kernels.strategies import generators, layouts, quick, shapes, with_holes

strides_and_cores = st.lists(st.integers(1, 30), min_size=2, max_size=2).map(sorted)
origins = st.tuples(st.integers(-60, 60), st.integers(-60, 60))


@quick
@given(shapes(50, 50), strides_and_cores, origins)
def test_schedule_equals_the_reference(shape, sizes, origin):
    stride, core = sizes
    expected = references.schedule_tiles(shape, core, stride, origin)
    assert_array_equal(schedule_tiles(shape, core, stride, origin), expected, strict=True)


@quick
@given(shapes(50, 40), shapes(24, 24), st.integers(0, 20), generators, layouts)
def test_stitching_equals_the_reference(shape, tile_shape, count, rng, layout):
    tiles = with_holes(rng, rng.standard_normal((count, *tile_shape), np.float32))
    corners = rng.integers(-25, 52, (count, 2))
    stitcher = Stitcher(shape)
    for batch in np.array_split(np.arange(count), 2):
        stitcher.add(layout(tiles[batch]), layout(corners[batch]))
        stitcher.mean()[:] = 99
    expected = references.stitch(shape, tiles, corners).astype(np.float32)
    assert_allclose(stitcher.mean(), expected, atol=1e-6, strict=True)


@quick
@given(shapes(50, 50), strides_and_cores, origins, generators)
def test_scheduled_tiles_stitch_back_to_the_very_grid(shape, sizes, origin, rng):
    stride, core = sizes
    grid = rng.standard_normal(shape, np.float32)
    padded, cores = np.pad(grid, core), schedule_tiles(shape, core, stride, origin)
    tiles = [padded[top:bottom, left:right] for top, left, bottom, right in cores + core]
    stitcher = Stitcher(shape)
    stitcher.add(np.reshape(tiles, (-1, core, core)), cores[:, :2])
    assert_array_equal(stitcher.mean(), grid)
