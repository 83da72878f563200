"""Bodies of ice are told apart across the edges of blocks."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

from bedres.grids.grid import Grid, Window
from bedres.region import glaciers


def region_of(ice):
    return SimpleNamespace(
        grid=Grid("EPSG:3413", 1.0, 0.0, 0.0, *ice.shape),
        inventory=None,
        read=lambda _, window: ice[window.slices],
        with_ice=lambda windows: [window for window in windows if ice[window.slices].any()],
    )


@pytest.mark.parametrize("share", [0.02, 0.45, 0.62, 1.0])
def test_bodies_of_ice_are_those_of_the_whole_grid(share, monkeypatch):
    monkeypatch.setattr(glaciers, "_BLOCK", 7)
    ice = np.random.default_rng(0).random((30, 41)) < share
    found, (expected, count) = glaciers.Glaciers(region_of(ice)), ndimage.label(ice)
    numbers = found.read(Window(0, 0, 30, 41))
    assert found.count == count == len(set(zip(numbers[ice], expected[ice], strict=True)))
    np.testing.assert_array_equal(numbers > 0, ice)
    np.testing.assert_array_equal(found.read(Window(5, 6, 20, 30)), numbers[5:20, 6:30])
    np.testing.assert_array_equal(found.cells()[1:], np.bincount(numbers[ice])[1:])
    cells = np.arange(0, ice.size, 5)
    np.testing.assert_array_equal(found.at(cells), numbers.ravel()[cells])
