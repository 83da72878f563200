"""A bed stores only such validated errors as its user can expect."""

import json
from dataclasses import replace

import pytest

import bedres
from bedres.methods import model_folder
from glaciers import (
    FITTED,
    TINY_PAPER,
    make_region,
    predicted,
    scored,
    small_glacier,
    with_prior_from,
    without_picks,
)

NONE = {"cells": 0, "prior": None, "network": None, "conditioned": None}


def test_on_its_own_region_a_bed_has_the_models_validation(small_model, small_region, tmp_path):
    bed = predicted(small_model, small_region, tmp_path / "bed.nc")
    validated = model_folder.read(small_model).calibration.validated
    stored = json.loads(bed.validated_rmse)
    assert (stored["cells"], stored["conditioned"]) == (validated.cells, validated.conditioned)
    assert "comment" not in bed.attrs
    bare = predicted(small_model, small_region, tmp_path / "bare.nc", condition=False)
    assert json.loads(bare.validated_rmse)["conditioned"] is None


def test_a_prior_made_of_the_picks_does_not_flatter_it(tmp_path):
    truth = small_glacier()
    truth = with_prior_from(truth, truth.picks)
    region = make_region(tmp_path, truth)
    model = bedres.train(region, tmp_path / "model", settings=FITTED)
    bed = predicted(model, region, tmp_path / "bed.nc")
    stored, error = json.loads(bed.validated_rmse), scored(bed, truth)[0]
    assert 0.7 * error < stored["conditioned"] < 2.5 * error
    assert stored["prior"] is None


@pytest.mark.parametrize(
    ("prepare", "comment"), [(make_region, "another region"), (without_picks, "No radar checked")]
)
def test_another_regions_validation_is_not_the_beds(small_model, tmp_path, prepare, comment):
    bed = predicted(small_model, prepare(tmp_path, small_glacier(1)), tmp_path / "bed.nc")
    assert json.loads(bed.validated_rmse) == NONE
    assert comment in bed.comment


def test_a_method_that_cannot_test_the_prior_stores_no_figure(small_region, tmp_path):
    model = bedres.train(small_region, tmp_path / "model", preset="paper", settings=TINY_PAPER)
    bed = predicted(model, small_region, tmp_path / "bed.nc")
    assert json.loads(bed.validated_rmse) == NONE
    assert "no validation that can tell whether the prior has seen" in bed.comment


def test_an_older_models_flattered_figure_is_not_passed_on(small_model):
    calibration = model_folder.read(small_model).calibration
    flattered = replace(calibration.validated, network=0.03, conditioned=0.02)
    expected = replace(calibration, validated=flattered).expected
    assert (expected.conditioned, expected.network) == (calibration.without_prior, None)
    assert not expected.by_distance
