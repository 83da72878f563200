import numpy as np
import pytest

from bedres.geostats.kriging import AnisotropicCovariance, PickTree
from bedres.grids.grid import Grid
from bedres.simulation.fields import (
    ConditionedField,
    Places,
    RandomField,
    Survey,
    frames_of,
    member_keys,
)
from bedres.simulation.roughness import roughness_factor

GRID = Grid("", 100.0, 0.0, 0.0, 400, 400)
COVARIANCE = AnisotropicCovariance(0.05, (0.4, 1.0), (4.0, 30.0), stretch=1.6)
KEYS = member_keys(3, 0, range(6000))


def eastward(points):
    points = np.array(points, float)
    return Places(points, frames_of(np.tile([-1.0, 0.0], (len(points), 1)), COVARIANCE.stretch))


def survey_of(points, noise):
    places = eastward(points)
    return Survey(COVARIANCE, places, noise, PickTree(places.points, GRID), (0, 0), 90)


def exact(first, second):
    offset = (first[:, None] - second) * [COVARIANCE.stretch, 1 / COVARIANCE.stretch]
    return (
        np.exp(-np.linalg.norm(offset, axis=-1)[..., None] / COVARIANCE.ranges) @ COVARIANCE.sills
    )


def test_members_have_the_covariance_of_exact_gaussian_conditioning():
    picks = np.array([[10, 10], [10.3, 14], [10, 19.5], [25, 12], [22, 30.2], [3, 40]])
    noise = np.array([0, 0, 0.5, 0, 0, 0])
    targets = np.array([[10.0, 10], [10, 11], [10, 19], [14, 14], [17, 14], [14, 17], [60, 90]])
    among = exact(picks, picks) + np.diag(COVARIANCE.nugget + noise)
    expected = exact(targets, targets) + COVARIANCE.nugget * np.eye(len(targets))
    expected -= exact(targets, picks) @ np.linalg.solve(among, exact(picks, targets))

    conditioned = ConditionedField(survey_of(picks, noise), eastward(targets))
    drawn, sigma = conditioned.draw(KEYS), np.sqrt(np.diag(expected))
    np.testing.assert_allclose(conditioned.variance, sigma**2, rtol=1e-4)
    np.testing.assert_allclose(drawn.mean(axis=1) / sigma, 0, atol=0.05)
    np.testing.assert_allclose(drawn.std(axis=1), sigma, rtol=0.06)
    np.testing.assert_allclose(np.corrcoef(drawn), expected / np.outer(sigma, sigma), atol=0.06)
    assert np.mean(np.abs(drawn[-1]) < 1.645 * sigma[-1]) == pytest.approx(0.9, abs=0.02)


def test_roughness_follows_the_radar_from_one_district_to_the_next():
    points = np.array([(row, col) for row in range(0, 110, 6) for col in range(400)], float)
    survey = survey_of(points, np.zeros(len(points)))
    residuals = RandomField.like(COVARIANCE).at(survey.places, KEYS[:1])[:, 0]
    residuals += np.random.default_rng(0).normal(0, COVARIANCE.nugget**0.5, len(points))
    residuals *= np.where(points[:, 1] < 200, 1, 2)
    factor = roughness_factor(GRID, survey, residuals, np.ones(len(points)), assumed=1)
    assert factor.at(GRID, np.array([[50.0, 90], [50, 310]])) == pytest.approx([1, 4], rel=0.3)
