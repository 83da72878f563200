"""Where the map is the prior, errbed is the prior's error: no less, and no more than it need be."""

import json
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from pytest import approx
from scipy.interpolate import RBFInterpolator

import bedres
from bedres.grids.grid import Grid
from bedres.mapping.prior_error import PriorMisfit
from glaciers import (
    QUICK,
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


@pytest.mark.parametrize(
    ("misfit", "stated", "seen", "is_calibrated", "expected"),
    [
        (PriorMisfit(), 20, 0, False, 50),
        (PriorMisfit(), 20, 0, True, 20),
        (PriorMisfit(), np.nan, 0, False, 450),
        (PriorMisfit(80, 1000, 1e9), 20, 0, False, 80),
        (PriorMisfit(80, 250, 1e9), 20, 0, False, 160),
        (PriorMisfit(10, 250, 1e9), np.nan, 0, False, 50),
        (PriorMisfit(10, 250, 72), np.nan, 0, False, 150),
        (PriorMisfit(2, 1000, 1e9), np.nan, 1, False, 451),
    ],
)
def test_the_error_of_a_prior_of_1000_m_by_hand(misfit, stated, seen, is_calibrated, expected):
    given = (np.array([value], float) for value in (1000, stated, seen))
    assert misfit.error(*given, is_calibrated) == approx(expected, abs=0.1)


def test_radar_on_another_glacier_does_not_narrow_the_error(tmp_path):
    one = valley_glacier()
    thickness = one.fields["surface"] - one.bed
    gap = np.zeros((70, 200))
    fields = {name: np.hstack([field, gap, field]) for name, field in one.fields.items()}
    fields["prior"] = fields["surface"] - np.hstack([thickness / 1.1, gap, 2.5 * thickness])
    fields["prior_error"] = np.hstack([0 * thickness + 20, gap, 0 * thickness + 150])
    both = replace(one, grid=replace(one.grid, cols=540), fields={}, bed=fields["prior"])
    bed = mapped(make_region(tmp_path, with_fields(both, **fields), unearthly=True), QUICK)
    other = bed.isel(x=slice(370, None)).where(bed.mask == 2)
    assert abs(other.correction).median() < 150 / 4
    assert other.errbed.min() >= 150 and other.errbed.max() < 310


def test_no_resampling_lowers_a_stated_error(tmp_path):
    """The cells are merged, and the error has a step and a peak one cell wide."""
    grid = Grid(small_glacier().grid.crs, 10.0, 0.0, -2_100_000.0, 120, 200)
    _, col = np.indices(grid.shape)
    stated = np.where((col > 101) | (col == 40), 200.0, 10.0)
    surface = 2000 - col
    fields = {"surface": surface, "prior": surface - 300, "prior_error": stated, "mask": col >= 0}
    truth = with_fields(replace(small_glacier(), grid=grid, fields={}, bed=surface), **fields)
    bed = mapped(without_picks(tmp_path, truth))
    assert (bed.errbed.values > 0.999 * stated).all()
    assert bed.errbed[:, 70:80].max() < 30 and bed.errbed.max() < 410


def test_bare_rock_has_the_error_of_its_own_bed(small_model, tmp_path):
    """The prior is the surface on the rock in the north, and 40 m below it in the south."""
    truth = small_glacier()
    rock, south = truth.fields["mask"] == 0, np.indices(truth.grid.shape)[0] > 36
    surface = np.where(rock, 500, truth.fields["surface"])
    prior = np.where(rock, 500 - 40 * south, truth.fields["prior"])
    region = make_region(tmp_path, with_fields(truth, surface=surface, prior=prior))
    sigma = predicted(small_model, region, tmp_path / "bed.nc").errbed.values
    np.testing.assert_allclose(sigma[rock], np.where(south, 40, 1)[rock], atol=0.01)


@pytest.fixture(scope="module")
def last_year(tmp_path_factory):
    """The folder of a map of all but the east, as NetCDF and GeoTIFF; and the glacier."""
    folder, truth = tmp_path_factory.mktemp("last"), small_glacier(0, 72, 200)
    region = make_region(folder, replace(truth, picks=truth.picks[truth.picks[:, 0] < 150 * 150]))
    mapped(region, QUICK)
    bedres.predict(folder / "model", region, folder / "bed.tif")
    return folder, truth


def on_top_of(bed, folder, truth):
    """Prepare the eastern picks, with a bed of bedres as the prior."""
    new = replace(truth, picks=truth.picks[truth.picks[:, 0] >= 150 * 150])
    manifest = with_fields(new, prior=None).write(folder)
    layers = ('variable = "bed"', 'variable = "errbed"')
    if bed.suffix == ".tif":
        layers = "band = 1", "band = 4"
    sections = zip(("prior", "prior_error"), layers, strict=True)
    more = "".join(f"\n[{name}]\npath = '{bed}'\n{layer}\n" for name, layer in sections)
    manifest.write_text(manifest.read_text() + more)
    return bedres.prepare(manifest, folder / "region.nc")


def test_last_years_bed_keeps_its_error_and_its_lines(last_year, tmp_path):
    folder, truth = last_year
    old = xr.load_dataset(folder / "bed.nc")
    new = mapped(on_top_of(folder / "bed.nc", tmp_path, truth))
    west = (old.mask == 2) & (old.x < 80 * 150)
    on_lines = west & (xr.load_dataset(folder / "region.nc").radar_distance == 0)
    for there in (west, on_lines):
        assert (new.errbed / old.errbed).where(there).median() == approx(1, abs=0.1)
    assert abs(new.correction / old.errbed).where(on_lines).max() < 0.5
    east = (old.mask == 2) & (old.x > 160 * 150)
    assert (new.errbed / old.errbed).where(east).median() < 0.8


def test_a_geotiff_of_bedres_is_known_as_one(last_year, tmp_path):
    folder, truth = last_year
    region = xr.load_dataset(on_top_of(folder / "bed.tif", tmp_path, truth))
    assert region.prior_error_is_calibrated == 1
    assert xr.load_dataset(folder / "region.nc").prior_error_is_calibrated == 0


def test_a_smooth_prior_of_the_picks_is_not_believed_far_from_them(tmp_path):
    """It shows signs of three tenths of the picks, and far from them it is half too thin."""
    truth = small_glacier(0, 60, 330, without=("vx", "vy", "smb", "dhdt"))
    west = truth.picks[truth.picks[:, 0] < 70 * 150]
    thickness = (truth.fields["surface"] - truth.bed) * np.interp(
        np.arange(330), [70, 200], [1, 0.5]
    )
    truth = with_fields(replace(truth, picks=west), prior=truth.fields["surface"] - thickness)
    region = make_region(tmp_path, truth)
    folder = bedres.train(region, tmp_path / "model", settings=QUICK)
    record = json.loads((folder / "model.json").read_text())
    del record["record_sha256"]
    record["calibration"]["prior"]["seen"] = {"usual": 0.3}
    (folder / "model.json").write_text(json.dumps(record))
    far = np.arange(330) > 200
    assert scored(predicted(folder, region, tmp_path / "bed.nc"), truth, far)[1] > 0.8


def test_a_prior_that_was_only_kriged_from_the_next_glacier_gives_way(tmp_path):
    one, other = valley_glacier(profiles=range(20, 160, 10)), valley_glacier(3)
    both = replace(
        one,
        grid=replace(one.grid, rows=140),
        fields={name: np.vstack([one.fields[name], other.fields[name]]) for name in one.fields},
        bed=np.vstack([one.bed, other.bed]),
    )
    cells, south = np.argwhere(np.ones(both.grid.shape)), np.indices(both.grid.shape)[0] >= 70
    points = np.column_stack(both.grid.locate(*both.picks.T[:2]))
    spline = RBFInterpolator(points, both.picks[:, 2], kernel="linear", smoothing=0.2)
    thickness = np.maximum(spline(cells), 20).reshape(south.shape) * both.fields["mask"]
    truth = with_fields(both, prior=both.fields["surface"] - thickness)
    error, covered = scored(mapped(make_region(tmp_path, truth)), truth, south)
    assert error < 0.8 * rms((truth.fields["prior"] - truth.bed)[south & (both.fields["mask"] > 0)])
    assert covered > 0.8
