"""A survey makes the bed better where it speaks, and no worse than the prior anywhere else."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import bedres
from bedres.evaluation.metrics import crps
from bedres.grids.grid import sample
from bedres.mapping.prior_error import GivenPrior
from bedres.stages.conditioning.error_model import Thickness
from bedres.stages.conditioning.extrapolation import SoundedIce
from bedres.stages.conditioning.weighing import Place, PriorEvidence, with_prior, without_prior
from glaciers import (
    FITTED,
    make_region,
    mapped,
    predicted,
    rms,
    scored,
    small_glacier,
    valley_glacier,
    with_fields,
    without_picks,
)

EXTRAPOLATION = np.array([0, 0.1, 1, 10, 100, 1e6])
ONES = np.ones(len(EXTRAPOLATION))
OPEN_ICE = Place(EXTRAPOLATION, distance=10 * ONES, open=ONES, mean=500 * ONES, cut=0 * ONES)
SURFACE_MODEL = Thickness(500 * ONES, 40 * ONES, ONES)


def weighed(error, informed=1.0):
    """A prior of 900 m has been corrected to 600 m."""
    given = GivenPrior(900 * ONES, error * ONES, error * ONES, is_calibrated=False)
    corrected = Thickness(600 * ONES, 30 * ONES, ONES)
    evidence = PriorEvidence(given, corrected, informed * ONES, 0 * ONES, 0 * ONES, correlation=0.0)
    return with_prior(SURFACE_MODEL, evidence, OPEN_ICE, SoundedIce(radius=10), np.copy).thickness


def test_among_the_picks_the_two_models_are_weighed_by_their_variances():
    found = weighed(error=100)
    precision = 1 / 40**2 + 1 / 30**2
    assert found.mean[0] == approx((500 / 40**2 + 600 / 30**2) / precision)
    assert found.sigma[0] == approx(precision**-0.5)
    assert weighed(error=100, informed=0).mean[0] == approx(500)


@pytest.mark.parametrize("informed", [0, 1])
def test_with_extrapolation_the_map_becomes_the_prior_and_has_its_error(informed):
    found = weighed(100, informed)
    assert (np.diff(found.mean) > 0).all()
    assert (found.mean[-1], found.sigma[-1]) == approx((900, 100), rel=1e-3)


def test_a_poor_prior_gives_way_for_longer():
    assert (weighed(error=400).mean[1:-1] < weighed(error=50).mean[1:-1]).all()


def test_without_a_prior_the_error_grows_to_that_of_a_blind_guess():
    found = without_prior(SURFACE_MODEL, OPEN_ICE, SoundedIce(radius=10)).thickness
    np.testing.assert_array_equal(found.mean, 500)
    assert (np.diff(found.sigma) > 0).all()
    assert (found.sigma[0], found.sigma[-1]) == approx((40, 0.45 * 500), rel=1e-3)


def at_picks(truth, field):
    return sample(field, *truth.grid.locate(truth.picks[:, 0], truth.picks[:, 1]))


def test_new_radar_on_slow_ice_leaves_a_good_prior_of_the_fast_ice_alone(tmp_path):
    """The prior is 60 m off where the survey is, and nearly right in the trough."""
    truth = small_glacier(1, 100, 140)
    speed = np.hypot(truth.fields["vx"], truth.fields["vy"])
    slow, fast = np.nanpercentile(speed, [35, 75])
    wrong = 15 + 45 * np.clip((fast - np.nan_to_num(speed)) / (fast - slow), 0, 1)
    prior = np.where(truth.fields["mask"] > 0, truth.bed + wrong, truth.bed)
    survey = replace(truth, picks=truth.picks[at_picks(truth, speed) < slow])
    bed = mapped(make_region(tmp_path, with_fields(survey, prior=prior)))
    error, covered = scored(bed, truth, speed > fast)
    assert error < 25 and covered > 0.85
    assert np.median(bed.errbed.values[speed > fast]) < 150
    assert scored(bed, truth, speed < slow)[0] < 35


def test_where_the_ice_turns_unlike_the_bed_has_no_wall(tmp_path):
    """The speed is 30 times as great beyond a column, and the prior is 200 m off everywhere."""
    truth = small_glacier(0, 72, 150, without=("smb", "dhdt"))
    col = np.indices(truth.grid.shape)[1]
    faster = {name: truth.fields[name] * np.where(col < 70, 1, 30) for name in ("vx", "vy")}
    survey = replace(truth, picks=truth.picks[at_picks(truth, col) < 64])
    prior = truth.bed - 200 * truth.fields["mask"]
    bed = mapped(make_region(tmp_path, with_fields(survey, prior=prior, **faster)))
    correction = bed.correction.values.mean(axis=0)
    assert correction[:55].min() > 150 and np.abs(correction[90:]).max() < 30
    assert np.abs(np.diff(correction)).max() < 35


def test_a_trough_far_from_a_strip_of_survey_is_not_filled(tmp_path):
    """The surface shows nothing of this trough, and the ice above it is like the sounded ice."""
    truth = small_glacier(0, 60, 300, without=("vx", "vy", "smb", "dhdt"))
    row, col = np.indices(truth.grid.shape)
    trough = 700 * np.exp(-np.square((col - 180) / 15) - np.square((row - 30) / 15))
    ice = truth.fields["mask"] > 0
    truth = replace(
        truth, bed=truth.bed - trough * ice, picks=truth.picks[at_picks(truth, col) < 80]
    )
    prior = truth.fields["prior"] - trough * ice
    bed = mapped(make_region(tmp_path, with_fields(truth, prior=prior)))
    there = trough > 350
    assert scored(bed, truth, there)[0] < 1.05 * rms((prior - truth.bed)[there])
    assert scored(bed, truth, col < 70)[0] < 0.7 * rms((prior - truth.bed)[col < 70])


@pytest.fixture(scope="module")
def model_without_a_prior(tmp_path_factory):
    region = make_region(tmp_path_factory.mktemp("bare"), small_glacier(without=("prior",)))
    return bedres.train(region, region.with_name("model"), settings=FITTED)


def test_a_model_trained_without_a_prior_keeps_a_good_one(model_without_a_prior, tmp_path):
    truth = small_glacier(1)
    prior = 2 * truth.bed - truth.fields["surface"]
    region = without_picks(tmp_path, with_fields(truth, prior=prior, prior_error=0 * prior + 10))
    bed = predicted(model_without_a_prior, region, tmp_path / "bed.nc")
    np.testing.assert_allclose(bed.bed, prior, atol=1)
    assert 10 < bed.errbed.where(bed.mask == 2).min() < 50


@pytest.mark.parametrize(("offset", "most"), [(0, 0.7), (150, 1.1)])
def test_a_model_trained_without_a_prior_judges_one_by_the_picks(
    model_without_a_prior, tmp_path, offset, most
):
    truth, model = small_glacier(), model_without_a_prior
    alone = predicted(model, model.with_name("region.nc"), tmp_path / "alone.nc")
    prior = truth.bed + offset * np.sin(np.arange(90) / 5) * truth.fields["mask"]
    region = make_region(tmp_path, with_fields(truth, prior=prior))
    error, covered = scored(predicted(model, region, tmp_path / "bed.nc"), truth)
    assert error < most * scored(alone, truth)[0]
    assert covered > 0.8


def test_ice_that_may_be_deeper_than_any_echo_gets_a_wide_error(tmp_path):
    truth = valley_glacier(profiles=range(20, 160, 8))
    thickness = truth.fields["surface"] - truth.bed
    limit = np.percentile(truth.picks[:, 2], 55)
    bed = mapped(
        make_region(tmp_path, replace(truth, picks=truth.picks[truth.picks[:, 2] < limit]))
    )
    deep, shallow = thickness > limit, (thickness > 0) & (thickness < 0.7 * limit)
    assert scored(bed, truth, deep)[1] > 0.7
    sigma, error = bed.errbed.values, bed.bed.values - truth.bed
    assert np.median(sigma[deep]) > 1.5 * np.median(sigma[shallow])
    assert crps(error[deep], sigma[deep]) < crps(error[deep], 2 * sigma[deep])
