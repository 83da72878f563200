"""Traces without an echo, and boreholes that stopped short."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy.stats import truncnorm

import bedres
from bedres import BedresError
from bedres.grids.grid import sample
from bedres.region.file import RegionFile
from bedres.stages.least_thickness import cut_off
from glaciers import QUICK, make_region, predicted, rms, small_glacier, valley_glacier

WHOLE = small_glacier()
TRUTH = replace(WHOLE, picks=WHOLE.picks[WHOLE.picks[:, 0] < 40 * 150])
GAP = 36, 68


def with_bounds(folder, truth, table, more=""):
    folder.mkdir(exist_ok=True)
    np.savetxt(folder / "least.csv", table, "%.2f", ",", header="x,y,thickness", comments="")
    manifest = truth.write(folder)
    section = f'[[picks]]\npath = "least.csv"\ncrs = "EPSG:3413"\nat_least = true\n{more}'
    manifest.write_text(manifest.read_text() + section)
    return bedres.prepare(manifest, folder / "region.nc")


def hole(depth, place=GAP):
    return [[*TRUTH.grid.coordinates(*place), depth]]


@pytest.fixture(scope="module")
def before(small_model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("before")
    return predicted(small_model, make_region(folder, TRUTH), folder / "bed.nc")


@pytest.mark.parametrize("least", [100.0, 480.0, 500.0, 560.0, 2000.0])
def test_a_bound_cuts_off_a_normal_distribution(least):
    change, lost, added = cut_off(np.array(500.0), np.array(40.0), np.array(least))
    size = np.hypot(40, max(least - 500, 0))
    exact = truncnorm((least - 500) / size, np.inf, 500, size)
    assert 500 + change == pytest.approx(exact.mean())
    assert (1 - lost) * 40**2 + added == pytest.approx(exact.var())


def test_a_hole_that_stopped_short_does_not_draw_the_map_down(small_model, before, tmp_path):
    region = with_bounds(tmp_path, TRUTH, hole(20))
    bed = predicted(small_model, region, tmp_path / "bed.nc")
    np.testing.assert_allclose(bed.bed, before.bed, atol=0.01)
    np.testing.assert_allclose(bed.errbed, before.errbed, atol=0.01)


def test_a_hole_deeper_than_the_map_is_passed_in_any_blocks(small_model, before, tmp_path):
    depth = float(before.thickness[GAP]) + 500
    region = with_bounds(tmp_path, TRUTH, hole(depth))
    bed = predicted(small_model, region, tmp_path / "bed.nc")
    assert depth + 100 < bed.thickness[GAP] < depth + 500 and bed.errbed[GAP] > 150
    assert (bed.thickness - before.thickness)[GAP[0], GAP[1] + 1] > 300
    at_picks = TRUTH.grid.locate(*TRUTH.picks[:, :2].T)
    assert rms(sample((bed.bed - before.bed).values, *at_picks)) < 0.01 * 500
    cut = bedres.predict(small_model, region, tmp_path / "cut.nc", settings={"predict.block": 64})
    np.testing.assert_allclose(xr.load_dataset(cut).bed, bed.bed, atol=0.05)


def test_lost_echoes_give_a_deeper_trough_in_the_map_and_every_member(tmp_path):
    truth = valley_glacier()
    # A point on the border of two cells could be looked up in either.
    truth = replace(truth, picks=truth.picks + np.array([0, 3, 0]))
    depth = np.percentile(truth.picks[:, 2], 65).round()
    is_lost = truth.picks[:, 2] > depth
    lost, seen = truth.picks[is_lost], replace(truth, picks=truth.picks[~is_lost])
    region = with_bounds(tmp_path / "b", seen, np.c_[lost[:, :2], np.full(len(lost), depth)])
    with RegionFile(region) as data:
        assert (len(data.picks()), len(data.at_least)) == (len(seen.picks), len(lost))
    model = bedres.train(region, tmp_path / "model", settings=QUICK)
    without = predicted(model, make_region(tmp_path / "a", seen), tmp_path / "without.nc")
    bed = predicted(model, region, tmp_path / "bed.nc")
    beds = xr.load_dataset(bedres.simulate(model, region, tmp_path / "beds.nc", count=40))
    there = {"x": xr.DataArray(lost[:, 0]), "y": xr.DataArray(lost[:, 1]), "method": "nearest"}
    found, blind = (one.thickness.sel(**there) for one in (bed, without))
    assert blind.min() < depth < found.min()
    assert rms(found - lost[:, 2]) < 0.8 * rms(blind - lost[:, 2])
    members = beds.thickness.sel(**there)
    assert members.min() >= depth - 0.01
    assert float(members.mean()) == pytest.approx(float(found.mean()), rel=0.05)
    assert rms(members.std("realization")) == pytest.approx(rms(bed.errbed.sel(**there)), rel=0.3)


def test_a_bound_in_the_test_core_is_withheld(tmp_path):
    region = with_bounds(tmp_path / "b", WHOLE, hole(2500))
    settings = QUICK | {"train.split_buffer": 2}
    model = bedres.train(region, tmp_path / "model", split="vertical", settings=settings)
    assert predicted(model, region, tmp_path / "bed.nc").thickness[GAP] < 2000


def test_boreholes_are_told_apart_by_where_and_may_be_all_there_is(tmp_path):
    truth = valley_glacier()
    x, y = truth.picks[len(truth.picks) // 2, :2]
    manifest = truth.write(tmp_path)
    (tmp_path / "holes.csv").write_text(
        f"x,y,depth,to_bed\n{x},{y},600,false\n{x + 99},{y},9,true\n"
    )
    section = 'path = "holes.csv"\ncrs = "EPSG:3413"\nthickness = "depth"\nat_least = true\n'
    start = manifest.read_text().split("[[picks]]")[0] + "[[picks]]\n"
    for where, expected in (("", [600, 9]), ('where = { to_bed = "false" }', [600])):
        manifest.write_text(start + section + where)
        region = bedres.prepare(manifest, tmp_path / "region.nc", overwrite=True)
        with RegionFile(region) as data:
            assert data.at_least.thickness.tolist() == expected and not len(data.picks())
    bed = predicted(bedres.train(region, tmp_path / "model"), region, tmp_path / "bed.nc")
    assert bed.thickness.sel(x=x, y=y, method="nearest") > 600


def test_only_bounds_that_are_too_thick_are_in_doubt(tmp_path):
    thin = WHOLE.picks * [1, 1, 0.05]
    regions = with_bounds(tmp_path / "thin", TRUTH, thin), make_region(tmp_path / "none", TRUTH)
    with RegionFile(regions[0]) as first, RegionFile(regions[1]) as second:
        assert first.fingerprint != second.fingerprint and not first.provenance.warnings
    with pytest.raises(BedresError, match="units"):
        with_bounds(tmp_path / "feet", TRUTH, WHOLE.picks * [1, 1, 3.28])
