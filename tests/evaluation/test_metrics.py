import numpy as np
import pytest
from pytest import approx
from scipy.special import ndtr

from bedres.evaluation import metrics, verdict


def test_errors_by_hand():
    # Errors 1, -2, 4; the observed values have a mean of 20 and squared deviations of 200.
    found = metrics.errors(metrics.moments(np.array([11.0, 18, 34]), np.array([10.0, 20, 30])))
    assert found == approx({"mae": 7 / 3, "rmse": 7**0.5, "bias": 1, "r2": 1 - 21 / 200})


def test_undefined_scores_are_none():
    assert set(metrics.errors(metrics.moments(np.zeros(0), np.zeros(0))).values()) == {None}
    assert metrics.errors(metrics.moments(np.zeros(3), np.full(3, 1234.1)))["r2"] is None
    assert metrics.psnr(0.0, 100.0) is None
    assert metrics.coverage(np.ones(2), np.full(2, np.nan)) is None


def test_bins_include_their_upper_edge():
    distance = np.array([0, 2, 2.01, 6, 6.01, np.inf])
    bins = metrics.binned(np.array([1.0, 1, 2, 2, 3, 3]), np.zeros(6), distance, (2, 6))
    assert [metrics.errors(sums)["rmse"] for sums in bins] == [1, 2, 3]


def test_coverage_by_hand():
    error, sigma = np.array([16.4, -16.4, 16.5, -16.5, 0]), np.array([10, 10, 10, 10, np.nan])
    assert metrics.coverage(error, sigma) == 0.5


@pytest.mark.parametrize(("error", "sigma"), [(0, 10), (25, 10), (-25, 10), (5, 200)])
def test_crps_is_the_integral_that_defines_it(error, sigma):
    bed = np.arange(-2000, 2000, 0.01) + 0.005
    squares = np.square(ndtr((bed - error) / sigma) - (bed > 0))
    found = metrics.crps(np.array([error], float), np.array([sigma], float))
    assert found == approx(0.01 * squares.sum(), rel=1e-5)


def test_crps_is_least_for_the_true_error_though_a_wider_one_covers_more():
    error = np.random.default_rng(0).normal(0, 10, 10_000)
    narrow, true, wide = (
        metrics.crps(error, np.full(10_000, sigma)) for sigma in (7.0, 10.0, 14.0)
    )
    assert true < min(narrow, wide)


def test_psnr_by_hand():
    assert metrics.psnr(10.0, 1000.0) == approx(40)


def test_ruggedness_by_hand():
    found = metrics.ruggedness(np.arange(9.0).reshape(3, 3))
    assert found[1, 1] == approx((2 * (16 + 9 + 4 + 1)) ** 0.5)
    assert np.isnan(found).sum() == 8


def test_similarity_follows_its_formula_and_avoids_holes():
    random = np.random.default_rng(0)
    bed, reference = random.normal(100, 30, (2, 7, 9))
    reference[0, 8] = np.nan
    found = metrics.similarity(bed, reference, 200.0)
    a, b = bed[:, :7].ravel(), reference[:, :7].ravel()
    (var_a, both), (_, var_b) = np.cov(a, b)
    level = (2 * a.mean() * b.mean() + 2**2) / (a.mean() ** 2 + b.mean() ** 2 + 2**2)
    assert found[3, 3] == approx(level * (2 * both + 6**2) / (var_a + var_b + 6**2))
    assert np.argwhere(np.isfinite(found)).tolist() == [[3, 3], [3, 4]]


def test_a_steady_gain_has_a_point_interval():
    block = np.arange(40) // 4
    assert metrics.change_interval(np.full(40, 3.0), np.full(40, -5.0), block) == approx([-2, -2])


def test_repeating_cells_within_blocks_adds_no_certainty():
    error, other = np.random.default_rng(0).normal(size=(2, 30))
    once = metrics.change_interval(error, other, np.arange(30))
    repeated = metrics.change_interval(*(a.repeat(50) for a in (error, other, np.arange(30))))
    assert repeated == approx(once)
    assert once[1] - once[0] > 0.3


def test_few_blocks_give_no_interval():
    assert metrics.change_interval(np.ones(700), np.zeros(700), np.arange(700) // 100) is None


@pytest.mark.parametrize(("extent", "side", "count"), [(400, 80, 25), (200, 40, 25), (60, 20, 9)])
def test_blocks_are_as_wide_as_the_picks_allow(extent, side, count):
    block, found = metrics.bootstrap_blocks(*np.mgrid[:extent:5, :extent:5].reshape(2, -1))
    assert (found, block.max() + 1) == (side, count)


def scores(change, interval, coverage=0.9, mass=10.0):
    own = {"rmse": 100 + change, "rmse_change": change, "rmse_change_interval": interval}
    return {
        "test": {"cells": 50, "second_hand": False},
        "radar": {"prior": {"rmse": 100.0}, "m": own | {"coverage": coverage}},
        "mass_residual": {"prior": 10.0, "m": mass},
    }


@pytest.mark.parametrize(
    ("change", "interval", "words"),
    [
        (-10, [-15, -5], "It is better"),
        (10, [5, 15], "It is worse"),
        (-10, [-25, 5], "It is not clearly"),
        (-0.2, [-0.3, -0.1], "It is not clearly"),
        (-50, None, "It cannot be told"),
    ],
)
def test_the_verdict_claims_only_what_the_interval_supports(change, interval, words):
    assert verdict.of_method(scores(change, interval), "m", "It").startswith(words)


def test_the_verdict_of_a_comparison_does_not_hide_a_loss():
    gain, loss = scores(-30, [-40, -20]), scores(10, [5, 15])
    assert "1 of 2 splits (a, b) and clearly worse on 1" in verdict.of_comparison(
        {"a": gain, "b": loss}, ["m"]
    )
    assert verdict.of_comparison({"a": loss, "b": loss}, ["m"]).startswith("No method beats")
    level = scores(-2, [-9, 5])
    assert "not clearly better" in verdict.of_comparison({"a": level, "b": level}, ["m"])


def test_cautions():
    assert not verdict.cautions(scores(0, None), "m", "It")
    narrow, leaky = verdict.cautions(scores(0, None, coverage=0.6, mass=15.0), "m", "It")
    assert "only 60%" in narrow
    assert "15.0 m/yr against 10.0" in leaky
