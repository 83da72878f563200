import numpy as np
import pytest

from bedres.learning.calibration import shrinkage_weights


def test_only_what_predicts_keeps_its_weight():
    random = np.random.default_rng(0)
    useful, half, useless, harmful = columns = random.standard_normal((4, 4000))
    target = 2 * useful + 0.5 * half + 0 * useless - harmful + random.standard_normal(4000)
    shares = shrinkage_weights(columns.T, target, np.arange(4000) // 100)
    assert shares == pytest.approx([1, 0.5, 0, 0], abs=0.06)
