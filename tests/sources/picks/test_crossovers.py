"""Differences in thickness where radar lines cross."""

import numpy as np
import pytest

from bedres.region.region import Picks
from bedres.sources.notes import Notes
from bedres.sources.picks.crossovers import crossovers, report_crossovers


def survey(step, other_step):
    """Two lines run east over a sloping bed. Three run north, and read 0, 6 and 30 m too thick."""
    east, north = np.arange(0, 3001, step), np.arange(0, 3001, other_step)
    lines = [(east, 0 * east + y, 0) for y in (1000, 2003)]
    lines += [(0 * north + x, north, off) for x, off in ((500, 0), (1507, 6), (2500, 30))]
    x, y, thickness = np.hstack([[x, y, 100 + 0.1 * x + 0.05 * y + off] for x, y, off in lines])
    return Picks(x, y, thickness), (np.arange(len(x)) >= 2 * len(east)).astype(int)


@pytest.mark.parametrize("steps", [(20, 20), (1, 1), (2, 100), (100, 100)])
def test_each_crossing_is_found_once_with_its_difference(steps):
    places, difference = crossovers(*survey(*steps))
    order = np.lexsort(places.round().T[::-1])
    expected = [(x, y) for x in (500, 1507, 2500) for y in (1000, 2003)]
    np.testing.assert_allclose(places[order], expected, atol=0.01)
    np.testing.assert_allclose(difference[order], [0, 0, 6, 6, 30, 30], atol=0.01)


def test_the_report_gives_their_sizes_and_the_worst_place():
    (picks, files), notes = survey(20, 20), Notes(silent=True)
    report_crossovers(picks, 0 * files, notes)
    assert "6 place(s), where they differ by a median of 6.0 m, an RMS of 17.7 m" in str(notes)
    assert "at most 30.0 m (x 2500" in str(notes)


@pytest.mark.parametrize("steps", [(20, 20), (2, 2), (100, 100)])
def test_rows_in_no_order_have_the_same_crossings(steps):
    picks, files = survey(*steps)
    places, difference = crossovers(picks[np.argsort(picks.thickness)], 0 * files)
    order = np.lexsort(places.round(-2).T[::-1])
    expected = [(x, y) for x in (500, 1507, 2500) for y in (1000, 2003)]
    np.testing.assert_allclose(places[order], expected, atol=3)
    np.testing.assert_allclose(np.abs(difference[order]), [0, 0, 6, 6, 30, 30], atol=1)


@pytest.mark.parametrize("count", [1, 2, 9])
def test_a_few_picks_have_no_lines(count):
    picks, _ = survey(20, 20)
    some = picks[np.random.default_rng(0).permutation(len(picks))[:count]]
    assert not len(crossovers(some, np.zeros(count, int)).places)
