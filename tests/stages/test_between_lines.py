"""The default preset, as shipped, against the true bed of synthetic glaciers."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import bedres
from bedres.geometry import distance_to
from bedres.grids.grid import sample
from bedres.region.file import RegionFile
from bedres.region.picks import LocatedPicks
from bedres.stages.conditioning.leakage import seen_share
from glaciers import (
    QUICK,
    make_region,
    predicted,
    rms,
    scored,
    small_glacier,
    valley_glacier,
    with_fields,
    with_prior_from,
)


def mapped(folder, truth, settings=None):
    region = make_region(folder, truth)
    model = bedres.train(region, folder / "model", settings=settings)
    calibration = json.loads((model / "model.json").read_text())["calibration"]
    return predicted(model, region, folder / "bed.nc"), calibration


def test_a_prior_made_of_the_picks_is_found_out_and_beaten(tmp_path, caplog):
    caplog.set_level("DEBUG", "bedres")
    truth = small_glacier(0, 100, 120)
    truth = with_prior_from(truth, truth.picks)
    bed, calibration = mapped(tmp_path, truth)
    gaps = xr.load_dataset(tmp_path / "region.nc").radar_distance.values > 600
    error, covered = scored(bed, truth, gaps)
    assert error < 0.5 * rms((truth.fields["prior"] - truth.bed)[gaps & (bed.mask == 2)])
    assert 0.85 < covered < 0.995
    assert "The prior has seen nearly all of these picks" in caplog.text
    assert 0.7 * error < calibration["validated"]["conditioned"] < 2.5 * error
    assert re.search(r"\d km +\d+% +\d+ +\d+ m +\d+ m +\d+ m", caplog.text)


def test_with_nothing_to_learn_the_default_does_no_harm_and_says_so(tmp_path, caplog):
    truth = small_glacier(0, 100, 120)
    x, y, _ = truth.picks.T
    exact = sample(truth.fields["surface"] - truth.bed, *truth.grid.locate(x, y))
    noisy = np.column_stack([x, y, exact + np.random.default_rng(0).normal(0, 50, len(x))])
    bed, _ = mapped(tmp_path, with_fields(replace(truth, picks=noisy), prior=truth.bed))
    assert "No gain over the prior" in caplog.text
    assert rms(bed.correction) < 5


def test_a_prior_that_has_seen_half_of_the_picks_is_found_out_there(tmp_path):
    truth = small_glacier(0, 100, 400)
    path = make_region(tmp_path, with_prior_from(truth, truth.picks[truth.picks[:, 0] < 200 * 150]))
    with RegionFile(path) as region:
        cells = LocatedPicks.locate(region, region.picks()).per_cell()
        seen = seen_share(region.grid, cells, 1.0).over(region.grid, region.grid.window)
    assert seen[:, :150].min() > 0.35
    assert seen[:, 280:360].max() < 0.15


def test_a_valley_glacier_is_mapped_from_a_few_cross_profiles(tmp_path):
    truth = valley_glacier()
    bed, _ = mapped(tmp_path, truth)
    ice, thickness = truth.fields["mask"] > 0, truth.fields["surface"] - truth.bed
    error, covered = scored(bed, truth)
    assert error < 0.25 * thickness[ice].mean()
    assert 0.85 < covered < 0.995
    assert float(bed.thickness.sum()) == pytest.approx(thickness.sum(), rel=0.1)
    rim = ice & (distance_to(~ice) < 1.5)
    assert bed.thickness.values[rim].mean() < thickness[rim].mean() + 0.1 * thickness[ice].mean()
    np.testing.assert_array_equal(bed.bed.values[~ice], truth.fields["surface"][~ice])
    assert bed.correction.where(ice).isnull().all()


def test_errors_grow_where_validation_cannot_reach(tmp_path, caplog):
    truth = with_fields(small_glacier(0, 100, 200), prior=None)
    corner = (truth.picks[:, 0] < 50 * 150) & (truth.picks[:, 1] > truth.grid.north - 45 * 150)
    bed, calibration = mapped(tmp_path, replace(truth, picks=truth.picks[corner]), QUICK)
    assert re.search(
        r"WARNING.*[6-9]\d% of the ice lies more than [\d.]+ km from radar", caplog.text
    )
    assert calibration["by_distance"][-1]["bed"] is None
    assert scored(bed, truth)[1] > 0.85
    assert bed.errbed[:, 120:160].median() > 3 * bed.errbed[:40, :45].median()


def test_far_from_a_small_survey_the_prior_is_kept(tmp_path):
    """The prior is 150 m off in the surveyed west, and right everywhere else."""
    truth = small_glacier(0, 60, 330, without=("vx", "vy", "smb", "dhdt"))
    col = np.arange(330)
    west = truth.grid.locate(truth.picks[:, 0], truth.picks[:, 1])[1] < 45
    truth = with_fields(replace(truth, picks=truth.picks[west]), prior=truth.bed + 150 * (col < 60))
    region = make_region(tmp_path, truth)
    model = bedres.train(region, tmp_path / "model", settings=QUICK)
    bed = predicted(model, region, tmp_path / "bed.nc")
    assert scored(bed, truth, col < 45)[0] < 30
    assert rms((bed.bed.values - truth.bed)[(truth.fields["mask"] > 0) & (col > 200)]) < 60
