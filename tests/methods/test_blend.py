import json
import shutil
from dataclasses import replace

import numpy as np

from glaciers import BANDPASS_MODEL, make_region, predicted, small_glacier


def test_unfamiliar_inputs_fall_back_to_the_offset(tmp_path):
    truth = small_glacier()
    rough = np.random.default_rng(0).normal(0, 300, (2, *truth.grid.shape)).astype("f4")
    changed = {
        "surface": truth.fields["surface"] + rough[0],
        "prior": truth.fields["prior"] + rough[1],
    }
    region = make_region(tmp_path, replace(truth, fields=truth.fields | changed))
    bed = predicted(BANDPASS_MODEL, region, tmp_path / "bed.nc", condition=False, balance=0)
    calibration = json.loads((BANDPASS_MODEL / "model.json").read_text())["calibration"]
    # On thinner ice the correction is also held back by the surface.
    ice = (bed.mask.values == 2) & (changed["surface"] - changed["prior"] > 200)
    unwary = shutil.copytree(BANDPASS_MODEL, tmp_path / "unwary") / "model.json"
    unwary.write_text(unwary.read_text().replace('"wary": true', '"wary": false'))
    wild = predicted(unwary.parent, region, tmp_path / "wild.nc", condition=False, balance=0)
    kept, learned = (
        np.abs(one.correction.values[ice] + calibration["trust"]["offset"]).mean()
        for one in (bed, wild)
    )
    assert kept < 0.1 * learned
    assert np.median(bed.errbed.values[ice]) > calibration["validated"]["prior"]
