import numpy as np
import pytest
from scipy.spatial import KDTree

from bedres.grids.grid import Grid
from bedres.region.pick_places import PickPlaces
from glaciers import small_glacier

GRID = Grid(small_glacier().grid.crs, 100.0, 5000.0, -2_100_000.0, 30, 50)


def test_places_lie_within_a_fifth_of_a_cell_of_the_picks_up_to_the_corners():
    west, south, east, north = GRID.bounds
    picks = np.random.default_rng(0).uniform((west, south), (east, north), (300, 2))
    picks = np.vstack([picks, [[west, north], [east, south], [east, north], [west, south]]])
    places = np.column_stack(PickPlaces.of(GRID, *picks.T).coordinates(GRID))
    assert KDTree(places).query(picks)[0].max() < 20
    assert KDTree(picks).query(places)[0].max() < 20


def test_no_picks_have_no_places():
    assert np.shape(PickPlaces.of(GRID, np.zeros(0), np.zeros(0)).coordinates(GRID)) == (2, 0)


def test_damaged_places_are_refused():
    packed = PickPlaces.of(GRID, GRID.x[:20], GRID.y[:20]).packed
    with pytest.raises(ValueError, match="cannot be unpacked"):
        PickPlaces(packed[:-8])
