import json
import shutil
from dataclasses import replace

import numpy as np

import bedres
from bedres.grids.grid import sample
from glaciers import QUICK_BANDPASS, make_region, predicted, small_glacier


def test_with_nothing_to_learn_the_bed_is_the_prior_and_train_says_so(tmp_path, caplog):
    truth = small_glacier(0, 100, 120)
    x, y, _ = truth.picks.T
    prior = sample(truth.fields["surface"] - truth.fields["prior"], *truth.grid.locate(x, y))
    noisy = np.column_stack([x, y, prior + np.random.default_rng(0).normal(0, 50, len(x))])
    region = make_region(tmp_path, replace(truth, picks=noisy))
    model = bedres.train(region, tmp_path / "model", settings=QUICK_BANDPASS)
    assert "No gain over the prior" in caplog.text
    bed = predicted(model, region, tmp_path / "bed.nc", balance=0)
    assert float(np.sqrt((bed.correction**2).mean())) < 5


def test_unfamiliar_inputs_fall_back_to_the_offset(tmp_path, small_region, caplog):
    small_model = bedres.train(small_region, tmp_path / "model", settings=QUICK_BANDPASS)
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
