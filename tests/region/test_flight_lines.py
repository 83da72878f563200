import numpy as np
import pytest

from bedres.region.flight_lines import distance_along, longest_lines
from bedres.region.picks import LocatedPicks

WIDTH = 4000


def cells_of(*tracks):
    """Average shuffled (row, col) picks in cells. The thickness is the number of the track."""
    points = np.concatenate(tracks)
    number = np.repeat(np.arange(len(tracks), dtype=float), [len(track) for track in tracks])
    order = np.random.default_rng(1).permutation(len(points))
    (rows, cols), number = points[order].T, number[order]
    cell = np.round(rows).astype(int) * WIDTH + np.round(cols).astype(int)
    columns = (one[np.argsort(cell, kind="stable")] for one in (cell, rows, cols, *[number] * 6))
    return LocatedPicks(*columns, WIDTH).per_cell()


def straight(start, end, spacing=0.3):
    return np.linspace(start, end, int(np.hypot(*np.subtract(end, start)) / spacing))


@pytest.mark.parametrize("spacing", [0.3, 3.0])
def test_crossing_lines_come_whole_in_order_and_longest_first(spacing):
    ends = [((10, 60), (150, 95)), ((100, 5), (40, 290)), ((20, 100), (130, 260))]
    cells = cells_of(*(straight(*pair, spacing) for pair in ends))
    lines = longest_lines(cells.points, 5)
    assert len(lines) == 3
    for line, number in zip(lines, (1, 2, 0), strict=True):
        start, end = np.array(ends[number])
        assert np.mean(cells.thickness[line] == number) > 0.93
        assert np.allclose(cells.points[line[[0, -1]]], [start, end], atol=1)
        assert (np.diff(cells.points[line] @ (end - start)) > 0).all()


def test_a_line_follows_a_bend_and_bridges_a_short_gap_but_not_a_wide_one():
    cols = np.arange(0, 300, 0.3)
    cols = cols[(np.abs(cols - 80) > 2) & (np.abs(cols - 220) > 20)]
    cells = cells_of(np.column_stack([50 + 20 * np.sin(cols / 30), cols]))
    spans = [cells.cols[line[[0, -1]]] for line in longest_lines(cells.points, 5)]
    assert np.allclose(spans, [[0, 200], [240, 300]], atol=1)


def test_the_long_arms_of_two_crossing_lines_are_not_joined():
    for shift in np.arange(0, 3, 0.1):
        across, down = (
            straight((20 + shift, 0), (24, 100)),
            straight((0, 30 + 2.5 * shift), (70, 30)),
        )
        cells = cells_of(across, down)
        assert np.ptp(cells.rows[longest_lines(cells.points, 1)[0]]) < 5


def test_a_circle_ends_and_holds_no_cell_twice():
    angle = np.linspace(0, 2 * np.pi, 2000)
    cells = cells_of(100 + 60 * np.column_stack([np.sin(angle), np.cos(angle)]))
    (line,) = longest_lines(cells.points, 1)
    assert len(set(line)) == len(line) > len(cells) / 3


def test_a_survey_of_close_lines_is_followed_along_them_and_not_across():
    cells = cells_of(*(straight((row, 0), (row, 150), 0.9) for row in range(0, 400, 5)))
    lines = longest_lines(cells.points, 3)
    assert [np.ptp(cells.rows[line]) for line in lines] == [0, 0, 0]
    assert distance_along(cells.points[lines[0]])[-1] == pytest.approx(150, abs=1)


def test_a_few_picks_are_no_line():
    assert longest_lines(cells_of(np.array([[0.0, 0], [9, 9], [3, 40]])).points, 3) == []
