"""Whole radar lines are withheld: by a split, or in turn for a model that has all the picks."""

import logging
from dataclasses import replace

import numpy as np
import pytest

import bedres
from bedres import BedresError
from bedres.methods import model_folder
from bedres.region.region import Picks
from bedres.region.splits import line_splits
from glaciers import QUICK, densely_flown, make_region, predicted, rms, small_glacier

TRUTH = densely_flown(small_glacier(), apart=18)
GRID = TRUTH.grid


def test_each_line_is_withheld_whole_in_one_fold_whatever_the_order_of_the_rows():
    along = np.arange(0, 70, 0.3)
    lines = [(0 * along + row, along) for row in (5.2, 25, 45.7)]
    lines += [(along, 10 + 0.4 * along + shift) for shift in (0, 20, 40)]
    rows, cols = np.hstack(lines)
    picks = Picks(*GRID.coordinates(rows, cols), rows)
    splits = line_splits(GRID, picks)
    assert splits == line_splits(GRID, picks[np.random.default_rng(0).permutation(len(rows))])
    tested = np.array([[split.tests(*line).mean() for line in lines] for split in splits])
    assert ((tested > 0.99).sum(axis=0) == 1).all() and ((tested > 0.99).sum(axis=1) == 2).all()
    assert tested[tested <= 0.99].max() < 0.2
    for split in splits:
        trained, withheld = (
            np.c_[rows, cols][side(rows, cols)] for side in (split.trains, split.tests)
        )
        assert np.linalg.norm(trained[:, None] - withheld, axis=2).min() > 0.25


def test_withheld_lines_reach_neither_the_model_nor_its_map(tmp_path, no_page):
    region = make_region(tmp_path / "a", TRUTH)
    model = bedres.train(region, tmp_path / "model", split="lines", settings=QUICK)
    withheld = model_folder.read(model).split.tests(*GRID.locate(*TRUTH.picks[:, :2].T))
    assert 0.2 < withheld.mean() < 0.5
    changed = TRUTH.picks + np.outer(withheld, [0, 0, 200])
    other = make_region(tmp_path / "b", replace(TRUTH, picks=changed))
    again = bedres.train(other, tmp_path / "again", split="lines", settings=QUICK)
    beds = predicted(model, region, tmp_path / "a.nc"), predicted(again, other, tmp_path / "b.nc")
    np.testing.assert_array_equal(beds[0].bed, beds[1].bed)
    test = bedres.evaluate(model, region, tmp_path / "report")["test"]
    assert (test["split"], test["picks"]) == ("lines", withheld.sum())


def test_one_line_cannot_be_split(tmp_path):
    region = make_region(
        tmp_path, replace(TRUTH, picks=TRUTH.picks[TRUTH.picks[:, 1] == GRID.y[37]])
    )
    with pytest.raises(BedresError, match=r"three lines or more.*--split blocks"):
        bedres.train(region, tmp_path / "model", split="lines")


def test_a_model_with_all_the_picks_is_cross_validated(tmp_path, caplog):
    region = make_region(tmp_path, TRUTH)
    model = bedres.train(region, tmp_path / "model", settings=QUICK)
    bed = predicted(model, region, tmp_path / "bed.nc")
    at_picks = tuple(np.round(GRID.locate(*TRUTH.picks[:, :2].T)).astype(int))
    fit = rms(bed.thickness.values[at_picks] - TRUTH.picks[:, 2])
    caplog.clear()
    metrics = bedres.evaluate(model, region, tmp_path / "report")
    assert metrics["cross_validated"] and len(metrics["test"]["folds"]) == 3
    assert metrics["test"]["cells"] > 0.9 * len(TRUTH.picks)
    assert 2 * fit < metrics["radar"]["model"]["rmse"] < metrics["radar"]["prior"]["rmse"]
    assert "each trained without a third of the lines" in metrics["notes"][0]
    assert not [one for one in caplog.records if one.levelno > logging.INFO and "copies" in one.msg]
    page = (tmp_path / "report/report.html").read_text()
    assert "withheld in turn" in page and "rofile" in page
    assert {path.name for path in (tmp_path / "report").iterdir() if path.is_dir()} == set()
