import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

import bedres
from bedres.geometry import KDTree
from bedres.grid import sample
from bedres.learning.calibration import supported_shares
from bedres.variogram import Variogram
from glaciers import QUICK_CORRECTION, make_region, predicted, small_glacier


def test_the_variogram_of_a_known_field_is_recovered():
    random = np.random.default_rng(0)
    points = random.uniform(0, 150, (2500, 2))
    distance = np.hypot(*(points[:, None] - points).transpose(2, 0, 1))
    covariance = 900 * np.exp(-distance / 5) + 100 * np.eye(len(points))
    values = np.linalg.cholesky(covariance) @ random.standard_normal(len(points))
    fitted = Variogram.fit(points, values)
    for lag in (1, 5, 30):
        structures = zip(fitted.sills, fitted.lengths, strict=True)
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


def test_only_what_predicts_is_trusted():
    random = np.random.default_rng(0)
    useful, half, useless, harmful = columns = random.standard_normal((4, 4000))
    target = 2 * useful + 0.5 * half + 0 * useless - harmful + random.standard_normal(4000)
    shares = supported_shares(columns.T, target, np.arange(4000) // 100)
    assert shares == pytest.approx([1, 0.5, 0, 0], abs=0.06)


def test_with_nothing_to_learn_the_bed_is_the_prior_and_train_says_so(tmp_path, caplog):
    truth = small_glacier(0, 100, 120)
    x, y, _ = truth.picks.T
    prior = sample(truth.fields["surface"] - truth.fields["prior"], *truth.grid.locate(x, y))
    noisy = np.column_stack([x, y, prior + np.random.default_rng(0).normal(0, 50, len(x))])
    region = make_region(tmp_path, replace(truth, picks=noisy))
    model = bedres.train(region, tmp_path / "model", settings=QUICK_CORRECTION)
    assert "No gain over the prior" in caplog.text
    bed = predicted(model, region, tmp_path / "bed.nc", balance=0)
    assert float(np.sqrt((bed.correction**2).mean())) < 5


def test_unfamiliar_inputs_fall_back_to_the_offset(tmp_path, small_region, caplog):
    small_model = bedres.train(small_region, tmp_path / "model", settings=QUICK_CORRECTION)
    truth = small_glacier()
    rough = np.random.default_rng(0).normal(0, 100, (2, *truth.grid.shape)).astype("f4")
    changed = {
        "surface": truth.fields["surface"] + rough[0],
        "prior": truth.fields["prior"] + rough[1],
    }
    region = make_region(tmp_path, replace(truth, fields=truth.fields | changed))
    bed = predicted(small_model, region, tmp_path / "bed.nc", condition=False, balance=0)
    calibration = json.loads((small_model / "model.json").read_text())["calibration"]
    ice = bed.mask.values == 2
    unwary = shutil.copytree(small_model, tmp_path / "unwary") / "model.json"
    unwary.write_text(unwary.read_text().replace('"wary": true', '"wary": false'))
    wild = predicted(unwary.parent, region, tmp_path / "wild.nc", condition=False, balance=0)
    kept, learned = (
        np.abs(one.correction.values[ice] + calibration["trust"]["offset"]).mean()
        for one in (bed, wild)
    )
    assert kept < 0.1 * learned
    assert np.median(bed.errbed.values[ice]) > calibration["validated"]["prior"]
    assert "unlike those at any training pick" in caplog.text
