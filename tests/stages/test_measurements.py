"""Boreholes, weak picks, picks on a margin, and picks that contradict each other."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import binary_erosion, distance_transform_edt

import bedres
from bedres import BedresError
from bedres.geostats.kriging import AnisotropicCovariance
from bedres.geostats.radar_distance import RadarDistance
from bedres.grids.grid import Window
from bedres.learning.calibration import coverage_factor
from bedres.region.picks import LocatedPicks
from bedres.region.region import Picks
from bedres.stages import doubts
from bedres.stages.conditioning.disputes import Disputes, contradictions
from glaciers import (
    QUICK,
    make_region,
    mapped,
    predicted,
    small_glacier,
    valley_glacier,
    without_picks,
)

WHOLE = small_glacier()
# The eastern half has no radar.
TRUTH = replace(WHOLE, picks=WHOLE.picks[WHOLE.picks[:, 0] < 40 * 150])
GAP = 36, 68


def with_more(folder, truth, rows, cols, thickness, error=1):
    """Prepare a glacier with a second table of picks."""
    folder.mkdir(exist_ok=True)
    table = np.column_stack([*truth.grid.coordinates(np.array(rows), np.array(cols)), thickness])
    np.savetxt(folder / "more.csv", table, "%.2f", ",", header="x,y,thickness", comments="")
    manifest = truth.write(folder)
    more = f'[[picks]]\npath = "more.csv"\ncrs = "EPSG:3413"\nerror = {error}\n'
    manifest.write_text(manifest.read_text() + more)
    return bedres.prepare(manifest, folder / "region.nc")


@pytest.fixture(scope="module")
def before(small_model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("before")
    return predicted(small_model, make_region(folder, TRUTH), folder / "bed.nc")


def test_a_surprising_borehole_is_met_named_and_widens_errbed(
    small_model, before, tmp_path, caplog
):
    found = float(before.thickness[GAP]) + 700
    region = with_more(tmp_path, TRUTH, [GAP[0]], [GAP[1]], [found])
    bed = predicted(small_model, region, tmp_path / "bed.nc")
    assert abs(bed.thickness[GAP] - found) < min(0.15 * 700, 2 * bed.errbed[GAP])
    assert bed.errbed[GAP[0], GAP[1] + 2] > 1.5 * before.errbed[GAP[0], GAP[1] + 2]
    assert "a great surprise" in caplog.text and "outlier" not in caplog.text
    in_blocks = predicted(small_model, region, tmp_path / "blocks.nc", block=64)
    np.testing.assert_allclose(in_blocks.errbed, bed.errbed, rtol=0, atol=0.05)


def test_train_lists_a_surprise_as_believed(before, tmp_path):
    found = float(before.thickness[GAP]) + 1500
    region = with_more(tmp_path, TRUTH, [GAP[0]], [GAP[1]], [found])
    with (
        bedres.train(region, tmp_path / "m", settings=QUICK) / "suspect_picks.csv"
    ).open() as file:
        (row,) = csv.DictReader(file)
    assert float(row["thickness"]) == pytest.approx(found, abs=10)
    assert row["believed"] == "1"


def test_a_pick_without_weight_leaves_errbed_as_it_was(small_model, before, tmp_path):
    region = with_more(tmp_path, TRUTH, [GAP[0]], [GAP[1]], [before.thickness[GAP]], error=5000)
    bed = predicted(small_model, region, tmp_path / "bed.nc")
    assert float(bed.errbed[GAP] / before.errbed[GAP]) == pytest.approx(1, abs=0.05)


def test_noise_counts_as_the_distance_that_loses_as_much():
    """With one exponential of range L, a = L / 2 log(1 + noise / sill)."""
    covariance = AnisotropicCovariance(0.1, (0.0, 2.0), (1.0, 10.0), 1.0)
    points, targets = np.array([[0.0, 0], [0, 30]]), np.array([[0.0, 0], [4, 0], [0, 14], [0, 29]])
    distance = RadarDistance(points, np.array([6.0, 0]), covariance)
    lag = 5 * np.log(4)
    expected = [lag, np.hypot(4, lag), np.hypot(14, lag), 1]
    np.testing.assert_allclose(distance.at(targets, np.array([0.0, 4, 14, 1])), expected, 1e-3)


def test_errors_without_weight_do_not_set_the_size_of_errbed():
    error = np.r_[np.linspace(0, 1, 101), np.zeros(1000)]
    weight = np.r_[np.ones(101), np.full(1000, 1e-9)]
    assert coverage_factor(error, 1.0, weight) == pytest.approx(0.9 / 1.645, rel=0.02)


def test_picks_that_contradict_each_other_widen_errbed_there_alone(small_model, before, tmp_path):
    beside = TRUTH.picks[60] + [[3, 0, 200], [0, 3, -200]]
    truth = replace(TRUTH, picks=np.vstack([TRUTH.picks, beside]))
    bed = predicted(small_model, make_region(tmp_path, truth), tmp_path / "bed.nc")
    row, col = np.round(TRUTH.grid.locate(*TRUTH.picks[60, :2])).astype(int)
    assert before.errbed[row, col] < 40 and bed.errbed[row, col] > 200 / 1.645
    far = np.hypot(*(np.indices(bed.errbed.shape) - np.array([row, col])[:, None, None])) > 10
    np.testing.assert_allclose(bed.errbed.values[far], before.errbed.values[far], rtol=0.03)


@pytest.mark.parametrize(("apart", "variance"), [(10, 45**2 - 4 * 5**2), (95, 0)])
def test_a_contradiction_is_what_no_slope_explains(apart, variance):
    grid = TRUTH.grid
    x, y = grid.coordinates(np.array(5.0), np.array(7.0))
    picks = Picks(x + np.array([-0.5, 0.5]) * apart, np.full(2, y), np.array([300.0, 400]))
    cells = LocatedPicks.placed(grid, picks).per_cell()
    found = contradictions(grid, lambda _: picks, cells, np.array([5.0])).over(grid.window)
    assert found[5, 7] == pytest.approx(variance, rel=0.01)
    assert found[5, 9] == pytest.approx(variance / np.e, rel=0.01)


def test_contradictions_among_equal_picks_do_not_depend_on_their_order():
    grid, random = TRUTH.grid, np.random.default_rng(0)
    x, y = grid.coordinates(5 + random.choice([-0.3, 0.3], 60), random.uniform(3.5, 9.5, 60))
    picks = Picks(x, y, random.choice([300.0, 600.0], 60))
    cells = LocatedPicks.placed(grid, picks).per_cell()
    found = [
        contradictions(grid, lambda _, own=own: own, cells, np.ones(len(cells))).variance
        for own in (picks, picks[np.arange(60)[::-1]])
    ]
    assert len(found[0]) == 6
    np.testing.assert_array_equal(*found)


def test_only_another_region_is_advised_to_train_again(
    small_model, small_region, tmp_path, monkeypatch
):
    monkeypatch.setattr(doubts, "_MUCH_INFLATION", 0.5)
    other = make_region(tmp_path, replace(TRUTH, picks=TRUTH.picks[1:]))
    for name, region, advised in (("own", small_region, False), ("other", other, True)):
        warnings = predicted(small_model, region, tmp_path / f"{name}.nc").attrs.get("warnings", "")
        assert ("Training on this region" in warnings) == advised


def test_disputes_side_by_side_do_not_add_up_and_reach_into_the_next_block():
    x, y = TRUTH.grid.coordinates(np.full(20, 9.0), np.arange(20.0))
    cells = LocatedPicks.placed(TRUTH.grid, Picks(x, y, np.ones(20)))
    disputes, window = Disputes(cells, np.full(20, 100.0), 3.0), Window(11, 21, 30, 40)
    whole = disputes.over(TRUTH.grid.window)
    assert whole.max() == pytest.approx(100) and whole[11, 21] > 10
    np.testing.assert_allclose(disputes.over(window), whole[window.slices], atol=1e-4)


VALLEY = valley_glacier(profiles=(85,))
ICE = VALLEY.fields["mask"] > 0
INTERIOR = distance_transform_edt(ICE) > 8


def along_the_outline():
    rows, cols = np.nonzero(ICE & ~binary_erosion(ICE))
    return np.column_stack([*VALLEY.grid.coordinates(rows, cols), 2 + rows % 2])


def test_thin_picks_along_the_outline_are_met_and_do_not_overrule_radar(tmp_path):
    picks = np.vstack([VALLEY.picks, along_the_outline()])
    alone = mapped(make_region(tmp_path / "alone", VALLEY))
    bed = mapped(make_region(tmp_path / "both", replace(VALLEY, picks=picks)))
    line = INTERIOR[:, 85], 85
    np.testing.assert_allclose(bed.thickness.values[line], alone.thickness.values[line], rtol=0.1)
    assert bed.errbed.values[line].max() < 25
    assert np.median(bed.thickness.values[ICE & ~binary_erosion(ICE)]) < 10


def test_picks_on_the_margin_alone_leave_the_interior_to_the_first_guess(tmp_path):
    blind = mapped(without_picks(tmp_path / "blind", VALLEY))
    bed = mapped(make_region(tmp_path / "rim", replace(VALLEY, picks=along_the_outline())))
    guess, found, error = (
        layer.values[INTERIOR].mean() for layer in (blind.thickness, bed.thickness, bed.errbed)
    )
    assert found == pytest.approx(guess, rel=0.25)
    assert error > 0.8 * blind.errbed.values[INTERIOR].mean()


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_a_survey_of_one_thickness_is_refused(tmp_path, preset):
    picks = np.column_stack([WHOLE.picks[:, :2], np.full(len(WHOLE.picks), 900.0)])
    region = make_region(tmp_path, replace(WHOLE, picks=picks), unearthly=True)
    with pytest.raises(BedresError, match=r"picks have the same thickness, 900\.0 m.*thickness = "):
        bedres.train(region, tmp_path / "model", preset=preset)
