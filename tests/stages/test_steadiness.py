"""The same ice gets the same bed, whatever the grid, the prior or its neighbours."""

import shutil
from dataclasses import replace

import netCDF4
import numpy as np
import pytest
import xarray as xr
from pyproj import CRS
from scipy import ndimage
from scipy.interpolate import RBFInterpolator

import bedres
from bedres.geometry import distance_to
from bedres.methods import model_folder
from glaciers import (
    FITTED,
    beside_unlike_ice,
    densely_flown,
    make_region,
    predicted,
    rms,
    scored,
    small_glacier,
    with_fields,
)


def inland(seed):
    """A glacier without its terminal cliff, which resampling would turn into another surface."""
    whole = small_glacier(seed, 100, 140)
    return replace(
        whole,
        grid=replace(whole.grid, cols=120),
        fields={name: field[:, :120] for name, field in whole.fields.items()},
        bed=whole.bed[:, :120],
        picks=whole.picks[whole.picks[:, 0] < 119 * 150],
    )


TRUTH = inland(0)
ICE = TRUTH.fields["mask"] > 0


def trained_bed(folder, truth):
    region = make_region(folder, truth)
    model = bedres.train(region, folder / "model", settings=FITTED)
    return predicted(model, region, folder / "bed.nc")


def finer_region(folder, truth):
    folder.mkdir()
    manifest = truth.write(folder)
    manifest.write_text(f"{manifest.read_text()}\n[grid]\nspacing = {truth.grid.spacing / 3}\n")
    return bedres.prepare(manifest, folder / "region.nc")


def at_coarse_cells(bed):
    return bed.sel(x=TRUTH.grid.x, y=TRUTH.grid.y, method="nearest", tolerance=1.0)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    """The folder of a run without a prior, and its bed."""
    folder = tmp_path_factory.mktemp("plain")
    return folder, trained_bed(folder, with_fields(TRUTH, prior=None))


@pytest.fixture(scope="module")
def fine_region(tmp_path_factory):
    return finer_region(tmp_path_factory.mktemp("fine") / "in", with_fields(TRUTH, prior=None))


def test_one_glacier_at_two_spacings(plain, fine_region, tmp_path):
    model = bedres.train(fine_region, tmp_path / "model", settings=FITTED)
    error, covered = scored(
        at_coarse_cells(predicted(model, fine_region, tmp_path / "b.nc")), TRUTH
    )
    assert error < 1.1 * scored(plain[1], TRUTH)[0]
    assert covered > 0.8


def test_a_model_maps_another_spacing_in_any_blocks(plain, fine_region, tmp_path):
    model = plain[0] / "model"
    bed = predicted(model, fine_region, tmp_path / "bed.nc")
    error, covered = scored(at_coarse_cells(bed), TRUTH)
    assert error < 1.15 * scored(plain[1], TRUTH)[0]
    assert covered > 0.8
    in_blocks = predicted(model, fine_region, tmp_path / "blocks.nc", block=64)
    np.testing.assert_allclose(in_blocks.bed, bed.bed, atol=0.05)

    beds = xr.load_dataset(bedres.simulate(model, fine_region, tmp_path / "beds.nc", count=32))
    ice = bed.mask.values == 2
    spread = beds.bed.std("realization", ddof=1).values[ice] / bed.errbed.values[ice]
    assert 0.8 < np.median(spread) < 1.15
    assert rms((beds.bed.mean("realization") - bed.bed).values[ice] / bed.errbed.values[ice]) < 0.3


def test_two_provinces_together_and_apart(plain, tmp_path):
    both = beside_unlike_ice(with_fields(TRUTH, prior=None), inland(1))
    bed = trained_bed(tmp_path, both)
    error, covered = scored(bed.isel(y=slice(100)), TRUTH)
    assert error < 1.2 * scored(plain[1], TRUTH)[0]
    assert covered > 0.8


def test_two_large_surveys_of_unlike_ice_are_two_regimes_in_any_blocks(tmp_path):
    own = densely_flown(with_fields(TRUTH, prior=None))
    bed = trained_bed(tmp_path, beside_unlike_ice(own, densely_flown(inland(1))))
    assert len(model_folder.read(tmp_path / "model").features.regimes) == 1
    error, covered = scored(bed.isel(y=slice(100)), TRUTH)
    assert error < 1.2 * scored(trained_bed(tmp_path / "alone", own), TRUTH)[0]
    assert covered > 0.8
    in_blocks = predicted(tmp_path / "model", tmp_path / "region.nc", tmp_path / "b.nc", block=64)
    np.testing.assert_allclose(in_blocks.bed, bed.bed, atol=0.05)

    def moved(crs, rows):
        south, folder = rows * own.grid.spacing, tmp_path / f"{crs == own.grid.crs}-{rows}"
        grid = replace(own.grid, crs=crs, north=own.grid.north - south)
        region = make_region(folder, replace(own, grid=grid, picks=own.picks - [0, south, 0]))
        return predicted(tmp_path / "model", region, folder / "bed.nc").bed.values

    # In another CRS the same coordinates are another place, where no regime has a claim.
    other = CRS.from_epsg(3411).to_wkt()
    assert rms(moved(own.grid.crs, 216) - bed.bed.values[:100]) > 10
    assert rms(moved(other, 216) - moved(other, 0)) < 0.5


@pytest.mark.parametrize("blur", [0, 5])
def test_a_prior_by_another_interpolator_does_no_harm(plain, tmp_path, blur):
    picks = TRUTH.picks[::4]
    points = np.column_stack(TRUTH.grid.locate(picks[:, 0], picks[:, 1]))
    spline = RBFInterpolator(points, picks[:, 2], smoothing=1)
    thickness = spline(np.argwhere(np.ones(ICE.shape))).reshape(ICE.shape)
    prior = TRUTH.fields["surface"] - ndimage.gaussian_filter(np.maximum(thickness, 1), blur)
    bed = trained_bed(tmp_path, with_fields(TRUTH, prior=np.where(ICE, prior, TRUTH.bed)))
    error, covered = scored(bed, TRUTH)
    assert error < 1.05 * scored(plain[1], TRUTH)[0]
    assert covered > 0.8


def test_a_survey_in_one_corner_leaves_the_rest_no_worse_than_the_prior(tmp_path):
    rows, cols = TRUTH.grid.locate(TRUTH.picks[:, 0], TRUTH.picks[:, 1])
    bed = trained_bed(tmp_path, replace(TRUTH, picks=TRUTH.picks[(rows < 35) & (cols < 35)]))
    elsewhere = np.indices(ICE.shape).max(axis=0) > 45
    error, covered = scored(bed, TRUTH, elsewhere)
    assert error < 1.05 * rms((TRUTH.fields["prior"] - TRUTH.bed)[ICE & elsewhere])
    assert covered > 0.8


def test_a_prior_is_kept_where_it_marks_radar_that_the_user_lacks(tmp_path):
    """It is true along the user's lines and along one more, and the surface shows nothing."""
    fields = {name: TRUTH.fields[name] for name in ("surface", "mask")}
    fields["surface"] = ndimage.gaussian_filter(fields["surface"], 15, mode="nearest")
    rows, cols = TRUTH.grid.locate(TRUTH.picks[:, 0], TRUTH.picks[:, 1])
    flown = np.zeros(ICE.shape, bool)
    flown[rows.round().astype(int), cols.round().astype(int)] = True
    line = np.zeros(ICE.shape, bool)
    line[50] = True
    trough = 200 * np.exp(-np.square(distance_to(line) / 3)) * (distance_to(flown) > 1)
    bed = TRUTH.bed - trough * np.minimum(distance_to(flown) / 4, 1)
    picks = TRUTH.picks.copy()
    picks[:, 2] = ndimage.map_coordinates(fields["surface"] - bed, [rows, cols], order=1)
    glacier = with_fields(replace(TRUTH, fields=fields, picks=picks[picks[:, 2] > 0]), prior=bed)
    manifest = glacier.write(tmp_path)
    region = bedres.prepare(manifest, tmp_path / "region.nc")
    model = bedres.train(region, tmp_path / "model", settings=FITTED)
    with netCDF4.Dataset(tmp_path / "grids.nc", "a") as file:
        dataid = file.createVariable("dataid", "i1", file["prior"].dimensions)
        dataid.grid_mapping, dataid[:] = "mapping", 2 * (flown | line)
    marked = bedres.prepare(manifest, tmp_path / "marked.nc")
    np.testing.assert_array_equal(xr.load_dataset(marked).prior_radar, flown | line)

    gap = line & ICE & (distance_to(flown) > 4)
    without, kept = (predicted(model, one, one.with_suffix(".bed.nc")) for one in (region, marked))
    assert rms(kept.correction.values[gap]) < 20
    assert np.median(kept.errbed.values[gap]) < 0.5 * np.median(without.errbed.values[gap])


def test_one_pick_fewer_is_not_a_foreign_region(tmp_path, caplog):
    def region_of(name, picks):
        folder = tmp_path / name
        folder.mkdir()
        manifest = replace(TRUTH, picks=picks).write(folder)
        manifest.write_text(f"{manifest.read_text()}\nerror = 40\n")
        return bedres.prepare(manifest, folder / "region.nc")

    whole, fewer = region_of("whole", TRUTH.picks), region_of("fewer", TRUTH.picks[1:])
    model = bedres.train(whole, tmp_path / "model", settings=FITTED)
    caplog.clear()
    first, second = (predicted(model, one, one.with_name("bed.nc")) for one in (whole, fewer))
    assert np.median((second.errbed / first.errbed).values[ICE]) == pytest.approx(1, abs=0.02)
    assert "WARNING" not in caplog.text


def test_crevasses_and_the_edge_do_not_print_through(plain, tmp_path):
    """Subtracting a smooth thickness would pass all of the surface's noise on to the bed."""
    folder, bed = plain
    noise = np.random.default_rng(0).normal(0, 3, ICE.shape)
    noisy = with_fields(TRUTH, prior=None, surface=TRUTH.fields["surface"] + noise)
    model = bedres.train(make_region(tmp_path, noisy), tmp_path / "model", settings=FITTED)
    rough = predicted(model, tmp_path / "region.nc", tmp_path / "bed.nc")
    inner = ndimage.binary_erosion(ICE, iterations=4)

    def roughness(field):
        return rms(ndimage.laplace(field)[inner])

    assert roughness(rough.bed.values) < np.hypot(roughness(bed.bed.values), roughness(noise))
    balanced = (
        bed.bed
        - predicted(folder / "model", folder / "region.nc", tmp_path / "b.nc", balance=0).bed
    )
    steps = np.sqrt(np.square(np.diff(balanced.values[:, :90], axis=0)).mean(axis=1))
    assert max(steps[0], steps[-1]) < 2 * np.r_[steps[1:4], steps[-4:-1]].max()


def test_a_projection_in_other_words_is_the_same_one(small_model, small_region, tmp_path):
    respelt = shutil.copy(small_region, tmp_path / "region.nc")
    with netCDF4.Dataset(respelt, "a") as file:
        wkt = CRS("EPSG:3413").to_wkt("WKT1_ESRI")
        assert wkt != file["mapping"].crs_wkt
        file["mapping"].crs_wkt = wkt
    expected = predicted(small_model, small_region, tmp_path / "a.nc")
    found = predicted(small_model, respelt, tmp_path / "b.nc")
    for name in ("bed", "errbed"):
        np.testing.assert_array_equal(found[name], expected[name])
