import numpy as np
import pytest

from bedres.geostats.variogram import Variogram
from bedres.kernels.kdtree import KDTree


def test_the_variogram_of_a_known_field_is_recovered():
    random = np.random.default_rng(0)
    points = random.uniform(0, 150, (2500, 2))
    distance = np.hypot(*(points[:, None] - points).transpose(2, 0, 1))
    covariance = 900 * np.exp(-distance / 5) + 100 * np.eye(len(points))
    values = np.linalg.cholesky(covariance) @ random.standard_normal(len(points))
    fitted = Variogram.fit(points, values)
    for lag in (1, 5, 30):
        structures = zip(fitted.sills, fitted.ranges, strict=True)
        gamma = fitted.nugget + sum(sill * -np.expm1(-lag / one) for sill, one in structures)
        assert gamma == pytest.approx(100 + 900 * -np.expm1(-lag / 5), rel=0.2)


@pytest.mark.parametrize("spread", [0, 1])
def test_coincident_or_equal_picks_give_a_usable_variogram(spread):
    points = np.repeat(np.random.default_rng(0).uniform(0, 30, (60, 2)), 3, axis=0)
    values = spread * np.sin(points[:, 0] / 5)
    fitted = Variogram.fit(points, values)
    assert fitted.nugget > 0
    estimate, _ = fitted.krige(KDTree(points), values, points, 24)
    np.testing.assert_allclose(estimate, values, atol=0.05)
